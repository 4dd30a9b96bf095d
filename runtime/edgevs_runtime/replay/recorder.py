"""Runs one drive's ticks through a pipeline, and keeps the readings with the truth and the linear model beside them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.by_name import ByName
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.replay.correcting import Corrector
from edgevs_runtime.replay.reading import ReadDrive
from edgevs_runtime.replay.traces import Score, Trace, score
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import Span
from edgevs_runtime.serving.watch import Event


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
    pipeline: Pipeline, drive: ReadDrive, correct: Mapping[str, float | None], advance: Callable[[int], None]
) -> DriveReplay:
    """The pipeline serves every sensor at every tick, and has been told that a drive starts."""
    manifest, recorded = pipeline.bundle.manifest, drive.recorded
    correctors = {name: Corrector(drive, name, seconds) for name, seconds in correct.items()}
    spans, row = [], 0
    while row < len(recorded):
        for corrector in correctors.values():
            if corrector.next_row == row:
                corrector.correct(pipeline)
        stop = min((corrector.next_row for corrector in correctors.values()), default=len(recorded))
        for ticks in recorded.blocks(served_names(pipeline), row, stop):
            spans += pipeline.spans([ticks])
            advance(len(ticks))
        row = stop
    traces = traces_of(spans, drive.truths, drive.linears)
    judged = dict(traces)
    for name, corrector in correctors.items():
        corrector.warn()
        judged[name] = replace(traces[name], truth=np.where(corrector.told, np.nan, traces[name].truth))
    return DriveReplay(
        name=drive.name,
        was_trained_on=not set(drive.fingerprints).isdisjoint(manifest.trained_on),
        times=(recorded.ticks + manifest.lead) * manifest.period_us / SECOND,
        traces=ByName(traces),
        events=pipeline.take_events(),
        rejected=drive.rejected,
        references=drive.references,
        scores=_scores(manifest, judged),
        corrections=ByName(
            {name: {"taken": len(own.taken), "refused": own.refused} for name, own in correctors.items()}
        ),
        _judged=judged,
        _told={name: own.taken for name, own in correctors.items()},
        _read=drive,
    )


def traces_of(
    spans: Sequence[Span], truths: Mapping[str, np.ndarray], linears: Mapping[str, np.ndarray]
) -> dict[str, Trace]:
    lengths = [len(span.values) for span in spans]
    parts = [
        np.concatenate([getattr(span, part) for span in spans]) for part in ("values", "lows", "highs", "statuses")
    ]
    traces = {}
    for index, name in enumerate(spans[0].sensors):
        value, low, high, status = (part[:, index] for part in parts)
        faults = np.fromiter((span.faults[index] for span in spans), object, len(spans)).repeat(lengths)
        traces[name] = Trace(value, low, high, status, truths[name], linears[name], faults)
    return traces


def judged_trace(drives: Sequence[DriveReplay], sensor: str) -> Trace:
    """Of all drives in a row."""
    return Trace.joined([drive._judged[sensor] for drive in drives])


def scores_of(manifest: Manifest, drives: Sequence[DriveReplay]) -> dict[str, Score]:
    return _scores(manifest, {name: judged_trace(drives, name) for name in drives[0].traces})


def _scores(manifest: Manifest, traces: Mapping[str, Trace]) -> dict[str, Score]:
    sensors = manifest.sensors
    return ByName({name: score(trace, sensors[name].mean, sensors[name].signal.unit) for name, trace in traces.items()})
