"""Runs one drive's ticks through a pipeline, and keeps the readings with the truth and the linear model beside them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.by_name import ByName
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.replay.class_scales import as_codes
from edgevs_runtime.replay.correcting import Corrector
from edgevs_runtime.replay.reading import ReadDrive
from edgevs_runtime.replay.spill import Spill, page_out
from edgevs_runtime.replay.traces import Score, Trace, score
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import Faults, Span
from edgevs_runtime.serving.watch import Event

_READINGS_AT_ONCE = 65_536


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
    corrections: dict[str, dict[str, int]]  # sensor -> "taken" or "refused" -> count
    _judged: dict[str, Trace] = field(repr=False)  # without the truth that a sensor was told
    _told: dict[str, dict[int, float]] = field(repr=False)  # sensor -> row -> value
    _read: ReadDrive = field(repr=False)

    def as_dict(self) -> dict[str, object]:
        return {
            "name": self.name,
            "ticks": len(self.times),
            "was_trained_on": self.was_trained_on,
            "rejected": self.rejected,
            "references": self.references,
            "sensors": {name: figures.as_dict() for name, figures in self.scores.items()},
            "corrections": self.corrections,
        }


def served_names(pipeline: Pipeline) -> list[str]:
    """The columns of the ticks that it takes."""
    return [signal.name for signal in pipeline.signals]


def run_drive(
    pipeline: Pipeline,
    drive: ReadDrive,
    correct: Mapping[str, float | None],
    spill: Spill,
    advance: Callable[[int], None],
) -> DriveReplay:
    """The pipeline serves every sensor at every tick, and has been told that a drive starts."""
    manifest, recorded = pipeline.bundle.manifest, drive.recorded
    correctors = {name: Corrector(drive, name, seconds) for name, seconds in correct.items()}
    readings, row = _Readings(len(pipeline.rates), len(recorded), spill), 0
    at_once = max(1, _READINGS_AT_ONCE // len(pipeline.rates))
    while row < len(recorded):
        for corrector in correctors.values():
            if corrector.next_row == row:
                corrector.correct(pipeline)
        stop = min((corrector.next_row for corrector in correctors.values()), default=len(recorded))
        for block in recorded.blocks(served_names(pipeline), row, stop):
            for ticks in block.parts(at_once):
                readings.add(pipeline.spans([ticks]))
                advance(len(ticks))
        row = stop
    traces = readings.traces(drive.truths, drive.linears)
    judged = dict(traces)
    for name, corrector in correctors.items():
        corrector.warn()
        judged[name] = replace(traces[name], truth=np.where(corrector.told, np.nan, traces[name].truth))
    return DriveReplay(
        name=drive.name,
        was_trained_on=not set(drive.fingerprints).isdisjoint(manifest.trained_on),
        times=spill.kept((recorded.ticks + manifest.lead) * manifest.period_us / SECOND),
        traces=ByName(traces),
        events=pipeline.take_events(),
        rejected=drive.rejected,
        references=drive.references,
        scores=ByName({name: _score(manifest, name, trace) for name, trace in judged.items()}),
        corrections=ByName(
            {name: {"taken": len(own.taken), "refused": own.refused} for name, own in correctors.items()}
        ),
        _judged=judged,
        _told={name: own.taken for name, own in correctors.items()},
        _read=drive,
    )


class _Readings:
    """Of all sensors, at so many ticks in a row."""

    def __init__(self, sensors: int, ticks: int, spill: Spill) -> None:
        kinds = {"values": float, "lows": float, "highs": float, "statuses": np.uint8}
        self._parts = {part: spill.empty((sensors, ticks), dtype) for part, dtype in kinds.items()}
        self._fault_numbers = spill.empty((sensors, ticks), np.int32)
        self._fault_tables: list[dict[Faults, int]] = [{} for _ in range(sensors)]
        self._sensors: list[str] = []
        self._filled = 0

    def add(self, spans: Sequence[Span]) -> None:
        lengths = [len(span.values) for span in spans]
        ticks = slice(self._filled, self._filled + sum(lengths))
        for part, array in self._parts.items():
            array[:, ticks] = np.concatenate([getattr(span, part) for span in spans]).T
            page_out(array)
        for index, table in enumerate(self._fault_tables):
            numbers = [table.setdefault(span.faults[index], len(table)) for span in spans]
            self._fault_numbers[index, ticks] = np.repeat(numbers, lengths)
        page_out(self._fault_numbers)
        self._sensors, self._filled = spans[0].sensors, ticks.stop

    def traces(self, truths: Mapping[str, np.ndarray], linears: Mapping[str, np.ndarray]) -> dict[str, Trace]:
        traces = {}
        for index, name in enumerate(self._sensors):
            value, low, high, status = (array[index] for array in self._parts.values())
            faults = self._fault_numbers[index], tuple(self._fault_tables[index])
            traces[name] = Trace(value, low, high, status, truths[name], linears[name], *faults)
        return traces


def traces_of(
    spans: Sequence[Span], truths: Mapping[str, np.ndarray], linears: Mapping[str, np.ndarray]
) -> dict[str, Trace]:
    readings = _Readings(len(spans[0].sensors), sum(len(span.values) for span in spans), Spill())
    readings.add(spans)
    return readings.traces(truths, linears)


def judged_trace(drives: Sequence[DriveReplay], sensor: str) -> Trace:
    """Of all drives in a row."""
    return Trace.joined([drive._judged[sensor] for drive in drives])


def scores_of(manifest: Manifest, drives: Sequence[DriveReplay]) -> dict[str, Score]:
    if len(drives) == 1:
        return ByName(drives[0].scores)
    return ByName({name: _score(manifest, name, judged_trace(drives, name)) for name in drives[0].traces})


def _score(manifest: Manifest, name: str, trace: Trace) -> Score:
    sensor = manifest.sensors[name]
    found = score(trace, float(as_codes(sensor.mean, sensor.classes)), sensor.signal.unit)
    trace._page_out()
    return found
