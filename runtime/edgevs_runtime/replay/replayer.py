"""Recorded drives through the runtime."""

import csv
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edgevs_runtime.base.atomic import check_not_an_input, new_file, spreadsheet_text
from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.progress import progress
from edgevs_runtime.base.streams import fingerprint
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.drives import Drive, Paths, files_on_disk
from edgevs_runtime.recordings.references.joined import JoinedDrive
from edgevs_runtime.replay.opening import open_for_replay
from edgevs_runtime.replay.recorder import Recorder
from edgevs_runtime.replay.traces import Score, Trace, corrupt_spikes, score
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE
from edgevs_runtime.serving.watch import Event

log = logging.getLogger("edgevs")
_TICKS_AT_ONCE = 2048


@dataclass(frozen=True)
class DriveReplay:
    name: str
    was_trained_on: bool
    times: np.ndarray
    traces: dict[str, Trace]
    events: list[Event]
    rejected: dict[str, dict[str, int]] = field(default_factory=dict)  # message -> reason -> count
    references: list[dict[str, object]] = field(default_factory=list)  # each with its clock's offset and drift

    def as_dict(self) -> dict[str, object]:
        return {
            "name": self.name,
            "ticks": len(self.times),
            "was_trained_on": self.was_trained_on,
            "rejected": self.rejected,
            "references": self.references,
        }


@dataclass(frozen=True)
class Replay:
    drives: list[DriveReplay]
    scores: dict[str, Score]
    _bundle: Bundle

    def as_dict(self) -> dict[str, object]:
        return {
            "sensors": {name: figures.as_dict() for name, figures in self.scores.items()},
            "drives": [drive.as_dict() for drive in self.drives],
            "events": [event.as_dict() | {"drive": drive.name} for drive in self.drives for event in drive.events],
        }

    def write_csv(self, path: str | Path) -> None:
        with new_file(Path(path)) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            parts = ("", ":low", ":high", ":status")
            csv.writer(file, lineterminator="\n").writerow(
                ["time", *(spreadsheet_text(n + p) for n in self.scores for p in parts)]
            )
            for drive in self.drives:
                for start in range(0, len(drive.times), 4096):
                    rows = slice(start, start + 4096)
                    columns = [list(map(repr, drive.times[rows].tolist()))]
                    columns += [_cells(trace, rows) for trace in drive.traces.values()]
                    file.writelines(",".join(cells) + "\n" for cells in zip(*columns, strict=True))


def _cells(trace: Trace, rows: slice) -> list[str]:
    columns = (part[rows].tolist() for part in (trace.value, trace.low, trace.high, trace.status))
    return [
        ",,,unavailable" if status == UNAVAILABLE else f"{value:.9g},{low:.9g},{high:.9g},{STATUSES[status]}"
        for value, low, high, status in zip(*columns, strict=True)
    ]


def replay(
    files: Paths,
    bundle: str | Path = "bundle",
    *,
    sensors: Iterable[str] | None = None,
    out: str | Path | None = None,
    engine: str = "auto",
    watch: Iterable[str] = (),
    buses: Mapping[str, str] | None = None,
    missing: Sequence[float] = (),
    time: Iterable[str] = (),
    shape: str | None = None,
    sheet: str | None = None,
    reference: Paths = (),
    sync: Mapping[str, str] | None = None,
    false_alarms: float = 1.0,
) -> Replay:
    """Run logs or tables through a bundle, and score each sensor where they hold its true signal."""
    opened = Bundle(bundle)
    pipeline = Pipeline(opened, engine, {}, false_alarms=false_alarms)
    pipeline.request(opened.sensor_names(sensors), watch)
    try:
        check_not_an_input(out, files_on_disk(files) + files_on_disk(reference))
        hints = as_hints(time, shape, sheet)
        drives = open_for_replay(opened.manifest, files, missing, hints, buses or {}, reference, sync)
        result = replay_drives(drives, pipeline, buses or {})
    finally:
        pipeline.dispatcher.close()
    if out is not None:
        result.write_csv(out)
    return result


def replay_drives(drives: Sequence[Drive], pipeline: Pipeline, buses: Mapping[str, str]) -> Replay:
    manifest = pipeline.bundle.manifest
    total = sum(drive.expected_ticks(manifest.period_us) for drive in drives)
    replays = []
    with progress("replaying", total) as advance:
        for drive in drives:
            _check_clock(drive, manifest.period_us)
            drive.adopt(manifest.signals, buses)
            recorder = Recorder(pipeline)
            for block in drive.ticks(recorder.names, manifest.period_us):
                for ticks in block.parts(_TICKS_AT_ONCE):
                    recorder.add(ticks)
                    advance(len(ticks))
            references = [join.as_dict() for join in drive.joins] if isinstance(drive, JoinedDrive) else []
            replays.append(replace(_finish(drive, recorder, pipeline), rejected=drive.rejected, references=references))
    if not any((trace.status != UNAVAILABLE).any() for each in replays for trace in each.traces.values()):
        raise EdgevsError(
            f"{drives[0].name} holds none of the inputs of {pipeline.bundle.path} "
            f"({listed(pipeline.dispatcher.inputs, 2)}) "
            "for as long as a tick. Replay a longer drive of the vehicle that it was trained on"
        )
    scores = {}
    for name in pipeline.rates:
        sensor = manifest.sensors[name]
        scores[name] = score(Trace.joined([each.traces[name] for each in replays]), sensor.mean, sensor.signal.unit)
    return Replay(replays, scores, pipeline.bundle)


def _check_clock(drive: Drive, period: int) -> None:
    survey = drive.sources[0].survey
    if not survey.has_clock and not survey.is_table:
        raise EdgevsError(f"{drive.name} has no timestamps, so it cannot be replayed. Record with candump -l (or -ta)")
    if survey.has_one_raster and survey.period and survey.period > 1.5 * period:
        log.warning(
            "%s has a row every %g s, but the bundle ticks every %g s",
            drive.name,
            survey.period / SECOND,
            period / SECOND,
        )


def _finish(drive: Drive, recorder: Recorder, pipeline: Pipeline) -> DriveReplay:
    manifest = pipeline.bundle.manifest
    if recorder.is_empty:
        raise EdgevsError(
            f"{drive.name} is shorter than one tick of {manifest.period_us / SECOND:g} s. Replay a longer drive"
        )
    ticks, traces = recorder.finish()
    for name, trace in traces.items():
        if (spikes := corrupt_spikes(trace.truth, manifest.sensors[name].limits)).any():
            count = counted(int(spikes.sum()), "tick")
            log.warning("%s: %s is a corrupt spike at %s, which the figures leave out", drive.name, name, count)
            traces[name] = replace(trace, truth=np.where(spikes, np.nan, trace.truth))
    if absent := recorder.absent_inputs:
        log.warning("%s never has %s: %s", drive.name, counted(len(absent), "input"), listed(absent, 3))
    was_trained_on = any(fingerprint(source.path) in manifest.trained_on for source in drive.sources)
    if was_trained_on:
        log.warning("%s was in the training set, so its errors are too good to be true", drive.name)
    return DriveReplay(drive.name, was_trained_on, ticks * manifest.period_us / SECOND, traces, pipeline.take_events())
