"""Small bundles with a state, a spread and a novelty, whose weights are seeded and not trained.

Their estimates have the sensor's scale, but do not follow it. With z as an input's newest value, scaled so that its
usual range is -1 to 1:

- the state is leaky integrators of a mixture of z, and last a number that rises from 0 to 1 with the state's age;
- the estimate is a function of the whole window, plus one of the state as far as `phase` has moved it;
- the spread is 0.2 half-ranges on a cold state, and falls towards 0.05;
- the novelty passes 1 when any z is beyond 1.5. Values are clipped only at 3;
- with `correction`, the state has two more numbers for each sensor, and an offset that takes up 0.9 of what they hold.
"""

import tempfile
import zlib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from edgevs.simulator import bus
from edgevs_runtime.base.atomic import safe_file_name
from edgevs_runtime.bundle.folder import Checks, write_bundle
from edgevs_runtime.bundle.manifest import Accuracy, Graph, Input, Interval, Linear, Manifest, Memory, Output, Sensor
from edgevs_runtime.bus.databases import load_database
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.ticks.history import AGE, PRESENT, Limits, Window
from support.graphs import Builder

MEMORY = Memory(size=6, stride=4, warm_up=40, keeps=100)
WINDOW = Window(4, (8, 32))
NOVEL_BEYOND, CLIPPED_AT = 1.5, 3.0
WIDTH = 16
CORRECTION_GAIN = 0.9
CAR_INPUTS = {
    "Shaft.Torque": ["Chassis.Acceleration", "Inverter.MotorSpeed", "Pedals.Accelerator"],
    "Shunt.BatteryCurrent": ["Pedals.Accelerator", "Inverter.MotorSpeed", "Battery.Voltage"],
    "Winding.MotorTemp": ["Inverter.MotorSpeed", "Cooling.CoolantTemp", "Chassis.Acceleration", "Cooling.AmbientTemp"],
}
CAR_RANGES = {
    "Shaft.Torque": (-150, 300),
    "Shunt.BatteryCurrent": (-150, 350),
    "Winding.MotorTemp": (10, 110),
    "Chassis.Acceleration": (-6, 6),
    "Inverter.MotorSpeed": (0, 10_000),
    "Pedals.Accelerator": (0, 100),
    "Battery.Voltage": (250, 450),
    "Cooling.CoolantTemp": (0, 80),
    "Cooling.AmbientTemp": (-10, 40),
}
CAR_MAX_AGES = {"Winding.MotorTemp": 50, "Cooling.CoolantTemp": 50, "Cooling.AmbientTemp": 50}


@cache
def car_signals():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "car.dbc").write_text(bus.dbc_text())
        signals = load_database(Path(folder, "car.dbc")).signals
    return {signal.name: _on_can0(signal) for signal in signals}


def _on_can0(signal):
    return replace(signal, layout=replace(signal.layout, bus="can0"))


def car_bundle(path, inputs=CAR_INPUTS, **options):
    """For the simulated car's logs, with a cheaper level of two inputs. It takes the options of `write`."""
    options = {"levels": [2], "max_ages": CAR_MAX_AGES, "vehicle_ids": [m.frame_id for m in bus.MESSAGES]} | options
    return write(path, car_signals(), inputs, CAR_RANGES, **options)


def write(
    path,
    signals,
    inputs,
    ranges=None,
    *,
    memory=MEMORY,
    has_doubt=True,
    levels=(),
    window=WINDOW,
    period_us=100_000,
    lead=0,
    max_ages=None,
    vehicle_ids=(),
    seed=0,
    correction=None,
    recovery=None,
    parking=None,
    max_leaps=None,
):
    """Write a bundle, and give its path.

    `signals` maps names to `Signal`s. `inputs` maps each sensor, or a tuple of sensors that share a pass, to its
    inputs. `ranges` has each signal's usual (low, high), or else -1 to 1; `max_ages` its age limit, or else 5 ticks.
    `memory` is one for all passes, None, or a dict by the keys of `inputs`. `levels` are counts of inputs.
    Each sensor gets `recovery` and `parking`, and with a memory `correction`, at a slot of its own.
    """
    ranges = dict.fromkeys(signals, (-1, 1)) | (ranges or {})

    def limits(name):
        center, half = _center_and_half(ranges[name])
        max_age, max_leap = (max_ages or {}).get(name, 5), (max_leaps or {}).get(name)
        return Limits(center - CLIPPED_AT * half, center + CLIPPED_AT * half, max_age, max_leap=max_leap)

    graphs, files, checks, sensors = [], {}, {}, {}
    for key, names in inputs.items():
        served = [key] if isinstance(key, str) else list(key)
        own_memory = memory.get(key) if isinstance(memory, dict) else memory
        counts = [len(names), *sorted((count for count in levels if count < len(names)), reverse=True)]
        for level, count in enumerate(counts):
            model = Model(served, names[:count], ranges, window, own_memory, has_doubt, seed, correction)
            file = safe_file_name("+".join(served)) + (f".level{level}" if level else "") + ".onnx"
            outputs = [_output(sensor, ranges[sensor], count, level) for sensor in served]
            if model.corrections:
                outputs = [replace(one, correction=own) for one, own in zip(outputs, model.corrections, strict=True)]
            whole_memory = own_memory and replace(own_memory, size=model.shapes.state)
            graphs.append(Graph(file, level, names[:count], outputs, memory=whole_memory, has_doubt=has_doubt))
            files[file], checks[file] = model.onnx(), model.checks()
        for sensor in served:
            center, half = _center_and_half(ranges[sensor])
            accuracy = Accuracy(0.02 * half, 0.015 * half, 0.99, 0.5 * half, 0.1 * half, 1000)
            linear = Linear(names[:1], [[0.0] * window.features], center)
            sensors[sensor] = Sensor(signals[sensor], limits(sensor), 4, center, names, accuracy, linear)
            sensors[sensor] = replace(sensors[sensor], recovery=recovery, parking=parking)
    entries = {name: Input(signals[name], limits(name)) for names in inputs.values() for name in names}
    manifest = Manifest(period_us, lead, window, 0.9, sensors, entries, graphs, {}, vehicle_ids=list(vehicle_ids))
    write_bundle(Path(path), manifest, files, checks)
    return Path(path)


def _center_and_half(usual):
    low, high = usual
    return (low + high) / 2, (high - low) / 2


def _output(sensor, usual, inputs, level):
    center, half = _center_and_half(usual)
    interval = Interval(
        [center - half, center + half], [0.03 * half, 0.08 * half], [0.3 * half] * inputs, [0.3 * half, 0.6 * half]
    )
    return Output(sensor, 0.02 * half * (1 + level), interval)


class Model:
    """One graph, in NumPy (`run`) and in ONNX (`onnx`)."""

    def __init__(self, sensors, inputs, ranges, window=WINDOW, memory=MEMORY, has_doubt=True, seed=0, correction=None):
        self._core = memory.size if memory else 0
        slots = range(self._core, self._core + 3 * len(sensors), 3) if memory and correction else []
        self.corrections = [replace(correction, slot=slot) for slot in slots]
        self.shapes = Shapes(len(inputs), window.features, len(sensors), self._core + 3 * len(slots), has_doubt)
        self._newest = window.ticks - 1
        shared = np.random.default_rng(seed)
        own = np.random.default_rng([seed, zlib.crc32("+".join(sensors).encode())])
        center, half = np.array([_center_and_half(ranges[name]) for name in inputs]).T[:, :, None]
        mean, unit = np.array([_center_and_half(ranges[name]) for name in sensors]).T[:, None]
        weights = {
            "center": center,
            "half": half,
            "embed": shared.normal(size=(window.features - 2, WIDTH)) * 0.4,
            "embed_bias": shared.normal(size=WIDTH) * 0.2,
            "head": own.normal(size=(WIDTH, len(sensors))) * 0.2,
            "mean": mean,
            "unit": unit,
        }
        if memory:
            size = memory.size
            rates = np.append(np.geomspace(0.3, 0.01, size - 1), min(1, 3 * memory.stride / max(memory.warm_up, 1)))
            is_age = np.arange(size) == size - 1
            weights |= {
                "drive": shared.normal(size=(WIDTH, size)) * ~is_age,
                "drive_bias": 20.0 * is_age,
                "rates": rates[None],
                "read": own.uniform(0.5, 1.5, (size, len(sensors))) * ~is_age[:, None] / size,
            }
        if self.corrections:
            fading = np.exp(-memory.stride / correction.lasts)
            weights["offsets"] = np.kron(np.eye(len(sensors)), [[CORRECTION_GAIN], [0], [1]])
            weights["absorb"] = np.kron(np.eye(len(sensors)), [[0, 0, fading]])
        self.weights = {name: np.asarray(array, np.float32) for name, array in weights.items()}

    def run(self, window, state=None, phase=1.0):
        """The estimate, the spread, the novelty and the next state, in double precision."""
        w = {name: array.astype(float) for name, array in self.weights.items()}
        scaled = (window[:, :AGE] - w["center"]) / w["half"] * window[:, PRESENT:]
        mixed = np.tanh(scaled @ w["embed"] + w["embed_bias"]).mean(axis=0)
        level, youth = mixed @ w["head"], 0.0
        offsets = state[self._core :] @ w["offsets"] if self.corrections else 0
        if self.shapes.state:
            state = state[: self._core]
            state = state + phase * w["rates"][0] * (np.tanh(mixed @ w["drive"] + w["drive_bias"]) - state)
            level, youth = level + state @ w["read"], 1 - state[-1]
        if self.corrections:
            state = np.append(state, offsets @ w["absorb"])
        novelty = np.abs(scaled[:, self._newest]).max() / NOVEL_BEYOND
        unit = w["unit"][0]
        return w["mean"][0] + unit * level + offsets, unit * (0.05 + 0.15 * youth), np.full(len(unit), novelty), state

    def checks(self, count=24):
        shapes, random = self.shapes, np.random.default_rng(1)
        windows = random.uniform(-1.2, 1.2, (count, shapes.inputs, shapes.features))
        windows[..., :AGE] = self.weights["center"] + self.weights["half"] * windows[..., :AGE]
        windows[..., AGE], windows[..., PRESENT] = 0, random.random((count, shapes.inputs)) < 0.9
        windows[-1] = windows[-2]
        windows = windows.astype(np.float32)
        rows, state = [], np.zeros(shapes.state)
        for row, window in enumerate(windows):
            *results, state = self.run(window, state, 0.5 if row == count - 1 else 1.0)
            rows.append(results[: 3 if shapes.has_doubt else 1])
        return Checks(windows, *np.array(rows).transpose(1, 0, 2))

    def onnx(self):
        shapes, builder = self.shapes, Builder()
        op = builder.op

        def columns(tensor, start, end):
            return op("Slice", tensor, [start], [end], [1])

        w = self.weights
        rows = op("Squeeze", "window", [0])
        scaled = op("Div", op("Sub", columns(rows, 0, AGE), w["center"]), w["half"])
        scaled = op("Mul", scaled, columns(rows, PRESENT, shapes.features))
        mixed = op("ReduceMean", op("Tanh", op("Gemm", scaled, w["embed"], w["embed_bias"])), axes=[0])
        level, width, mean = op("MatMul", mixed, w["head"]), None, w["mean"]
        if shapes.state:
            target = op("Tanh", op("Gemm", mixed, w["drive"], w["drive_bias"]))
            core = columns("state", 0, self._core) if self.corrections else "state"
            change = op("Mul", op("Mul", "phase", w["rates"]), op("Sub", target, core))
            core = op("Add", core, change, out="next_core" if self.corrections else "next_state")
            level = op("Add", level, op("MatMul", core, w["read"]))
            width = op("Sub", 0.2, op("Mul", columns(core, -1, self._core), 0.15))
        if self.corrections:
            offsets = op("MatMul", columns("state", self._core, shapes.state), w["offsets"])
            op("Concat", core, op("MatMul", offsets, w["absorb"]), axis=1, out="next_state")
            mean = op("Add", mean, offsets)
        op("Add", op("Mul", level, w["unit"]), mean, out="estimate")
        if shapes.has_doubt:
            farthest = op("ReduceMax", op("Abs", columns(scaled, self._newest, self._newest + 1)), axes=[0])
            op("Div", farthest, np.full((1, shapes.sensors), NOVEL_BEYOND), out="novelty")
            op("Mul", width or op("Add", op("Mul", farthest, 0.0), 0.05), w["unit"], out="spread")
        return builder.onnx(shapes)
