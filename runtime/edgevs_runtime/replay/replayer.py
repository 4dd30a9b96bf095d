"""Recorded drives through the runtime."""

import csv
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgevs_runtime.base.atomic import check_not_an_input, new_file, spreadsheet_text
from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.progress import progress
from edgevs_runtime.base.streams import fingerprint
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.drives import Drive, Paths, list_files, open_drives
from edgevs_runtime.replay.traces import Score, Trace, corrupt_spikes, score
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE, Reading
from edgevs_runtime.serving.watch import Event
from edgevs_runtime.ticks.history import PRESENT, History
from edgevs_runtime.ticks.ticker import NEVER, Ticks

log = logging.getLogger("edgevs")
_TICKS_AT_ONCE = 256
_STATUS_INDEX = {status: index for index, status in enumerate(STATUSES)}


@dataclass(frozen=True)
class DriveReplay:
    name: str
    was_trained_on: bool
    times: np.ndarray
    traces: dict[str, Trace]
    events: list[Event]


@dataclass(frozen=True)
class Replay:
    drives: list[DriveReplay]
    scores: dict[str, Score]
    _bundle: Bundle

    def as_dict(self) -> dict[str, object]:
        return {
            "sensors": {name: figures.as_dict() for name, figures in self.scores.items()},
            "drives": [
                {"name": d.name, "ticks": len(d.times), "was_trained_on": d.was_trained_on} for d in self.drives
            ],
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
) -> Replay:
    """Run logs or tables through a bundle, and score each sensor where they hold its true signal."""
    opened = Bundle(bundle)
    pipeline = Pipeline(opened, engine, {})
    pipeline.request(opened.sensor_names(sensors), watch)
    try:
        check_not_an_input(out, list_files(files))
        drives = open_drives(files, [], [*opened.manifest.missing, *missing])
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
            recorder = _Recorder(pipeline)
            for block in drive.ticks(recorder.names, manifest.period_us):
                for ticks in block.parts(_TICKS_AT_ONCE):
                    recorder.add(ticks, pipeline.step([ticks]))
                    advance(len(ticks))
            replays.append(recorder.finish(drive))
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
    if survey.period and survey.period > 1.5 * period:
        log.warning(
            "%s has a row every %g s, but the bundle ticks every %g s",
            drive.name,
            survey.period / SECOND,
            period / SECOND,
        )


class _Recorder:
    """Keeps one drive's readings, with the truth and the linear model beside them."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._manifest = pipeline, pipeline.bundle.manifest
        self._sensors = {name: self._manifest.sensors[name] for name in pipeline.rates}
        self._inputs = pipeline.dispatcher.inputs
        linear = list(dict.fromkeys(name for sensor in self._sensors.values() for name in sensor.linear.inputs))
        self.names = [signal.name for signal in pipeline.signals] + linear + list(self._sensors)
        self._linear_columns = slice(len(pipeline.signals), len(pipeline.signals) + len(linear))
        self._history = History(self._manifest.window, [self._manifest.inputs[name].limits for name in linear])
        self._weights = np.zeros((len(linear), self._manifest.window.features, len(self._sensors)))
        for index, sensor in enumerate(self._sensors.values()):
            self._weights[[linear.index(name) for name in sensor.linear.inputs], :, index] = sensor.linear.weights
        self._offsets = np.array([sensor.linear.offset for sensor in self._sensors.values()])
        self._truth_ages = np.array([sensor.truth_age for sensor in self._sensors.values()])
        self._seen = np.zeros(len(self._inputs), bool)
        self._parts: list[tuple[np.ndarray, ...]] = []
        pipeline.forget_watches()

    def add(self, ticks: Ticks, readings: list[Reading]) -> None:
        count = len(self._sensors)
        order = [[reading.sensor for reading in readings[:count]].index(name) for name in self._sensors]
        numbers = np.array([r[2:5] for r in readings], float).reshape(-1, count, 3)[:, order]
        status = np.array([_STATUS_INDEX[r.status] for r in readings], np.uint8).reshape(-1, count)[:, order]
        truth = np.where(ticks.ages[:, -count:] <= self._truth_ages, ticks.values[:, -count:], np.nan)
        columns = self._linear_columns
        windows = self._history.push(
            replace(ticks, values=ticks.values[:, columns], ages=ticks.ages[:, columns])
        ).windows
        linear = np.tensordot(windows * windows[..., PRESENT:], self._weights, 2) + self._offsets
        self._seen |= (ticks.ages[:, : len(self._inputs)] < NEVER).any(axis=0)
        self._parts.append((ticks.first + np.arange(len(ticks)), numbers, status, truth, linear))

    def finish(self, drive: Drive) -> DriveReplay:
        if not self._parts:
            raise EdgevsError(
                f"{drive.name} is shorter than one tick of {self._manifest.period_us / SECOND:g} s. "
                f"Replay a longer drive"
            )
        tick, numbers, status, truth, linear = map(np.concatenate, zip(*self._parts, strict=True))
        if lead := self._manifest.lead:  # a forecast is compared with the truth at the time that it is for
            later = np.minimum(np.arange(len(tick)) + lead, len(tick) - 1)
            truth = np.where((tick[later] == tick + lead)[:, None], truth[later], np.nan)
        traces = {}
        for index, (name, sensor) in enumerate(self._sensors.items()):
            if (spikes := corrupt_spikes(truth[:, index], sensor.limits)).any():
                log.warning(
                    "%s: %s is a corrupt spike at %s, which the figures leave out",
                    drive.name,
                    name,
                    counted(int(spikes.sum()), "tick"),
                )
            value, low, high = numbers[:, index].T
            traces[name] = Trace(
                value, low, high, status[:, index], np.where(spikes, np.nan, truth[:, index]), linear[:, index]
            )
        if self._seen.any() and (absent := [n for n, seen in zip(self._inputs, self._seen, strict=True) if not seen]):
            log.warning("%s never has %s: %s", drive.name, counted(len(absent), "input"), listed(absent, 3))
        was_trained_on = any(fingerprint(source.path) in self._manifest.trained_on for source in drive.sources)
        if was_trained_on:
            log.warning("%s was in the training set, so its errors are too good to be true", drive.name)
        times = (tick + lead) * self._manifest.period_us / SECOND
        return DriveReplay(drive.name, was_trained_on, times, traces, self._pipeline.take_events())
