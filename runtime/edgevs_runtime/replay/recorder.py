"""Keeps one drive's readings, with the truth and the linear model beside them."""

from dataclasses import replace

import numpy as np

from edgevs_runtime.bundle.manifest import Manifest, Sensor
from edgevs_runtime.replay.traces import Trace
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import Span
from edgevs_runtime.ticks.history import History
from edgevs_runtime.ticks.ticker import NEVER, Ticks

_TICKS_AT_ONCE = 256


class _LinearModels:
    """The baselines of several sensors."""

    def __init__(self, manifest: Manifest, sensors: list[Sensor]) -> None:
        self.inputs = list(dict.fromkeys(name for sensor in sensors for name in sensor.linear.inputs))
        self._history = History(manifest.window, [manifest.inputs[name].limits for name in self.inputs])
        weights = np.zeros((len(self.inputs), manifest.window.features, len(sensors)))
        for index, sensor in enumerate(sensors):
            for name, row in zip(sensor.linear.inputs, sensor.linear.weights, strict=True):
                weights[self.inputs.index(name), :, index] = row
        self._weights = weights.reshape(-1, len(sensors))
        self._offsets = np.array([sensor.linear.offset for sensor in sensors])

    def estimate(self, ticks: Ticks) -> np.ndarray:
        """(tick, sensor)."""
        windows = self._history.push(ticks).windows
        return windows.reshape(len(ticks), -1) @ self._weights + self._offsets


class Recorder:
    """Runs a drive through a pipeline that serves every sensor at every tick. It takes the ticks of `names`."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._manifest = pipeline, pipeline.bundle.manifest
        self._sensors = list(pipeline.dispatcher.every)
        entries = [self._manifest.sensors[name] for name in self._sensors]
        self._linear = _LinearModels(self._manifest, entries)
        self._truth_ages = np.array([entry.truth_age for entry in entries])

        served = [signal.name for signal in pipeline.signals]
        self.names = served + self._linear.inputs + self._sensors
        self._linear_columns = slice(len(served), len(served) + len(self._linear.inputs))
        self._truth_columns = slice(self._linear_columns.stop, None)

        self._seen = np.zeros(len(pipeline.dispatcher.inputs), bool)
        self._spans: list[Span] = []
        self._truths: list[np.ndarray] = []
        self._linears: list[np.ndarray] = []
        pipeline.start_drive()

    def add(self, block: Ticks) -> None:
        truths = block.values[:, self._truth_columns]
        self._truths.append(np.where(block.ages[:, self._truth_columns] <= self._truth_ages, truths, np.nan))
        self._seen |= (block.ages[:, : len(self._seen)] < NEVER).any(axis=0)
        self._spans += self._pipeline.spans([block])
        columns = self._linear_columns
        inputs = replace(block, values=block.values[:, columns], ages=block.ages[:, columns])
        self._linears += map(self._linear.estimate, inputs.parts(_TICKS_AT_ONCE))

    @property
    def is_empty(self) -> bool:
        return not self._spans

    @property
    def absent_inputs(self) -> list[str]:
        """Those that never came, if any did."""
        inputs = zip(self._pipeline.dispatcher.inputs, self._seen, strict=True)
        return [name for name, was_seen in inputs if not was_seen] if self._seen.any() else []

    def finish(self) -> tuple[np.ndarray, dict[str, Trace]]:
        """The tick that each reading is for, and each sensor's trace, with any corrupt spikes still in its truth."""
        spans, lead = self._spans, self._manifest.lead
        lengths = [len(span.values) for span in spans]
        ticks = np.concatenate([np.arange(span.first, span.first + len(span.values)) for span in spans])
        values = np.concatenate([span.values for span in spans])
        half_widths = np.concatenate([span.half_widths for span in spans])
        statuses = np.concatenate([span.statuses for span in spans])
        truths, linears = np.concatenate(self._truths), np.concatenate(self._linears)
        if lead:  # a forecast is compared with the truth at the time that it is for
            later = np.minimum(np.arange(len(ticks)) + lead, len(ticks) - 1)
            truths = np.where((ticks[later] == ticks + lead)[:, None], truths[later], np.nan)
        traces = {}
        for index, name in enumerate(self._sensors):
            value, half = values[:, index], half_widths[:, index]
            faults = np.fromiter((span.faults[index] for span in spans), object, len(spans)).repeat(lengths)
            traces[name] = Trace(
                value, value - half, value + half, statuses[:, index], truths[:, index], linears[:, index], faults
            )
        return ticks + lead, traces
