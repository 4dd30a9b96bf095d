"""Runs one drive's ticks through a pipeline, and keeps the readings with the truth and the linear model beside them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from edgevs_runtime.bundle.manifest import Manifest, Sensor
from edgevs_runtime.replay.recorded import Recorded
from edgevs_runtime.replay.traces import Score, Trace
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import Span
from edgevs_runtime.serving.watch import Event
from edgevs_runtime.ticks.history import History

_TICKS_AT_ONCE = 256


@dataclass(frozen=True)
class DriveReplay:
    name: str
    was_trained_on: bool
    times: np.ndarray
    traces: dict[str, Trace]
    events: list[Event]
    rejected: dict[str, dict[str, int]]  # message -> reason -> count
    references: list[dict[str, object]]  # each with its clock's offset and drift
    scores: dict[str, Score]
    _recorded: Recorded = field(repr=False)

    def as_dict(self) -> dict[str, object]:
        return {
            "name": self.name,
            "ticks": len(self.times),
            "was_trained_on": self.was_trained_on,
            "rejected": self.rejected,
            "references": self.references,
            "sensors": {name: figures.as_dict() for name, figures in self.scores.items()},
        }


def served_names(pipeline: Pipeline) -> list[str]:
    """The columns of the ticks that it takes."""
    return [signal.name for signal in pipeline.signals]


def names_to_read(pipeline: Pipeline) -> list[str]:
    sensors = pipeline.bundle.manifest.sensors
    linear_inputs = [name for sensor in pipeline.rates for name in sensors[sensor].linear.inputs]
    return list(dict.fromkeys([*served_names(pipeline), *linear_inputs, *pipeline.rates]))


def run(pipeline: Pipeline, recorded: Recorded, advance: Callable[[int], None]) -> list[Span]:
    spans = []
    for ticks in recorded.blocks(served_names(pipeline)):
        spans += pipeline.spans([ticks])
        advance(len(ticks))
    return spans


def traces_of(
    spans: Sequence[Span], truths: Mapping[str, np.ndarray], linears: Mapping[str, np.ndarray]
) -> dict[str, Trace]:
    """From a pipeline that serves every sensor at every tick."""
    lengths = [len(span.values) for span in spans]
    values = np.concatenate([span.values for span in spans])
    half_widths = np.concatenate([span.half_widths for span in spans])
    statuses = np.concatenate([span.statuses for span in spans])
    traces = {}
    for index, name in enumerate(spans[0].sensors):
        value, half = values[:, index], half_widths[:, index]
        faults = np.fromiter((span.faults[index] for span in spans), object, len(spans)).repeat(lengths)
        traces[name] = Trace(value, value - half, value + half, statuses[:, index], truths[name], linears[name], faults)
    return traces


def linear_estimates(manifest: Manifest, sensors: Mapping[str, Sensor], recorded: Recorded) -> dict[str, np.ndarray]:
    inputs = list(dict.fromkeys(name for sensor in sensors.values() for name in sensor.linear.inputs))
    weights = np.zeros((len(inputs), manifest.window.features, len(sensors)))
    for index, sensor in enumerate(sensors.values()):
        for name, row in zip(sensor.linear.inputs, sensor.linear.weights, strict=True):
            weights[inputs.index(name), :, index] = row
    history = History(manifest.window, [manifest.inputs[name].limits for name in inputs])
    parts = (ticks for block in recorded.blocks(inputs) for ticks in block.parts(_TICKS_AT_ONCE))
    flat_weights = weights.reshape(-1, len(sensors))
    sums = np.concatenate([history.push(ticks).windows.reshape(len(ticks), -1) @ flat_weights for ticks in parts])
    return {name: sums[:, index] + sensor.linear.offset for index, (name, sensor) in enumerate(sensors.items())}
