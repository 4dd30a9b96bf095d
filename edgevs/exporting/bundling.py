"""`export`: from a model to a bundle, with a pruned graph for each sensor."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from edgevs.evaluation.explanation import useless_sensor_warning
from edgevs.exporting.folding import cheapest_pass
from edgevs.model.card import Card, Level
from edgevs.model.stored import Trained
from edgevs.model.transformer import Pass
from edgevs_exporters.onnx_graph import to_onnx
from edgevs_exporters.precision import with_int8_weights
from edgevs_runtime.base.atomic import safe_file_name
from edgevs_runtime.base.errors import CheckFailed, EdgevsError
from edgevs_runtime.base.names import as_names
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.bundle.folder import Checks, check_bundle_folder, write_bundle
from edgevs_runtime.bundle.manifest import Graph, Manifest, Output, Sensor
from edgevs_runtime.engines import checking as engines
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine
from edgevs_runtime.recordings.binding import on_the_bus
from edgevs_runtime.recordings.drives import Paths
from edgevs_runtime.ticks.history import PRESENT

log = logging.getLogger("edgevs")
_AGREEMENT = 1e-3  # between a graph and the model, in standard deviations of the sensor


@dataclass(frozen=True)
class ExportedGraph:
    file: str
    sensors: dict[str, float]  # with their validation errors
    level: int
    inputs: list[str]
    weights: str
    bytes: int
    deviation: float  # the largest from the trained model, in standard deviations of the sensor


def export(
    model: str | Path = "model",
    *,
    sensors: Iterable[str] = ("all",),
    out: str | Path = "bundle",
    max_inputs: int | None = None,
    threshold: float | None = None,
    levels: Sequence[int] = (),
    int8: bool = False,
    dbc: Paths = (),
    map: Mapping[str, str] | None = None,
) -> list[ExportedGraph]:
    """Write a bundle. Inputs can be cut by count or by relevance, and `levels` adds cheaper graphs with so many."""
    if min([max_inputs if max_inputs is not None else 1, *levels]) < 1 or not 0 <= (threshold or 0) <= 1:
        raise EdgevsError("a number of inputs is at least 1, and a threshold lies between 0 and 1")
    trained = Trained.load(model)
    card, asked = trained.card, as_names(sensors)
    names = list(card.sensors) if asked == ["all"] else [card.sensor_name(name, model) for name in asked]
    if not names:
        raise EdgevsError("no sensors were named. Add --sensors all")
    check_bundle_folder(Path(out))
    passes = [own for own in card.wiring.passes if set(own) & set(names)]
    exporter = _Exporter(trained, int8)
    for own in tracked(passes, "exporting"):
        relevant = max(
            sum(card.sensors[s].relevance[n] >= (threshold or 0) for n in card.wiring.inputs[s]) for s in own
        )
        top = min(max(relevant, 1), max_inputs or relevant or 1)
        counts = {_level(card, own[0], count).inputs for count in (top, *levels) if count <= top}
        for level, count in enumerate(sorted(counts, reverse=True)):
            exporter.add(own, level, count)
    manifest = on_the_bus(_manifest(card, exporter.graphs, exporter.sensors), dbc, map or {})
    for name, sensor in manifest.sensors.items():
        if name not in names:
            log.info("%s is exported too, since it shares a pass with a sensor that was asked for", name)
        if not sensor.validation.beats_mean:
            log.warning("%s", useless_sensor_warning(name, sensor.validation, sensor.signal.unit))
    write_bundle(Path(out), manifest, exporter.files, exporter.checks)
    return exporter.summaries


def _level(card: Card, sensor: str, count: int) -> Level:
    """The largest that was measured with at most so many inputs."""
    return [level for level in card.sensors[sensor].levels if level.inputs <= count][-1]


class _Exporter:
    def __init__(self, trained: Trained, int8: bool) -> None:
        self._trained, self._int8 = trained, int8
        self.graphs: list[Graph] = []
        self.sensors: dict[str, Sensor] = {}
        self.files: dict[str, bytes] = {}
        self.checks: dict[str, Checks] = {}
        self.summaries: list[ExportedGraph] = []

    def add(self, sensors: list[str], level: int, count: int) -> None:
        card, model, wiring = self._trained.card, self._trained.model, self._trained.model.wiring
        inputs, all_inputs = wiring.inputs_of(sensors, count), wiring.inputs_of(sensors)
        windows, expected = self._reference(sensors, all_inputs, inputs)
        pruned = model.rewired(wiring.with_inputs({s: [n for n in wiring.inputs[s] if n in inputs] for s in sensors}))
        content = to_onnx(cheapest_pass(pruned, sensors, inputs), windows[0])
        outputs = [Output(s, found.rmse, found.interval) for s in sensors for found in [_level(card, s, count)]]
        graph = Graph(self._file_name(sensors, level), level, inputs, outputs)
        scale = model.scaler.scale[model.indices("sensor", sensors), 0].numpy() + 4e-3 * np.abs(expected).max(axis=0)
        checks = Checks(windows, expected)
        found = _run(content, windows, len(sensors))
        deviation = float(np.max(np.abs(found.expected - expected) / scale))
        if not (deviation <= _AGREEMENT and engines.excess(found, checks, graph).max() <= 1):
            raise CheckFailed(
                f"the graph of {sensors[0]} differs from the trained model by {deviation:.2g} standard deviations, "
                f"so no "
                "bundle was written. Install the tested versions of torch and onnxruntime (constraints.txt)"
            )
        if self._int8:
            found = _run(smaller := with_int8_weights(content), windows, len(sensors))
            if engines.excess(found, checks, graph).max() <= 0.8:  # with room for another processor's rounding
                content, graph = smaller, replace(graph, weights="int8")
                deviation = float(np.max(np.abs(found.expected - expected) / scale))
            else:
                log.info("%s stays in FP32: INT8 would add too much to its validation error", sensors[0])
        self.graphs.append(graph)
        if level == 0:
            self.sensors |= {s: _as_exported(card.sensors[s].sensor, inputs, _level(card, s, count)) for s in sensors}
        self.files[graph.file], self.checks[graph.file] = content, checks
        errors = {output.sensor: output.rmse for output in outputs}
        self.summaries.append(ExportedGraph(graph.file, errors, level, inputs, graph.weights, len(content), deviation))

    def _reference(self, sensors: list[str], all_inputs: list[str], inputs: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Validation windows of `inputs`, and what the whole model makes of them with its other inputs masked."""
        windows, columns = self._trained.windows[sensors[0]].copy(), [all_inputs.index(name) for name in inputs]
        windows[:, [name not in inputs for name in all_inputs], PRESENT] = 0
        with torch.no_grad():
            expected = Pass(self._trained.model, sensors, all_inputs)(torch.from_numpy(windows))
        return np.ascontiguousarray(windows[:, columns]), expected.numpy()

    def _file_name(self, sensors: list[str], level: int) -> str:
        stem = safe_file_name("+".join(sensors)) + (f".level{level}" if level else "")
        taken = {file.lower() for file in self.files}  # some file systems ignore case
        return next(
            name for n in range(len(taken) + 1) if (name := f"{stem}{f'-{n + 1}' * (n > 0)}.onnx").lower() not in taken
        )


def _run(content: bytes, windows: np.ndarray, outputs: int) -> Checks:
    with closing(OnnxRuntimeEngine(content, Shapes(windows.shape[1], windows.shape[2], outputs))) as engine:
        return engines.run_checks(engine, windows)


def _as_exported(sensor: Sensor, inputs: list[str], level: Level) -> Sensor:
    """With the figures of the level that is exported."""
    whole = sensor.validation
    r2 = 1 - (1 - whole.r2) * (level.rmse / whole.rmse) ** 2 if whole.rmse else whole.r2
    return replace(sensor, inputs=inputs, validation=replace(whole, rmse=level.rmse, mae=level.mae, r2=r2))


def _manifest(card: Card, graphs: list[Graph], sensors: dict[str, Sensor]) -> Manifest:
    needed = [name for graph in graphs for name in graph.inputs] + [
        n for s in sensors.values() for n in s.linear.inputs
    ]
    settings = card.settings
    return Manifest(
        card.period_us,
        settings.lead,
        settings.window,
        settings.coverage,
        sensors,
        {name: card.inputs[name] for name in needed},
        graphs,
        {},
        card.missing,
        card.trained_on,
        card.vehicle_ids,
        hints=card.hints,
    )
