"""Recorded drives through the runtime."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from edgevs_runtime.base.atomic import check_not_an_input
from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.progress import progress
from edgevs_runtime.base.streams import fingerprint
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.by_name import ByName
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.drives import Drive, Paths, files_on_disk
from edgevs_runtime.recordings.references.joined import JoinedDrive
from edgevs_runtime.replay.opening import open_for_replay
from edgevs_runtime.replay.recorded import Recorded
from edgevs_runtime.replay.recorder import DriveReplay, linear_estimates, names_to_read, run, traces_of
from edgevs_runtime.replay.results import Replay
from edgevs_runtime.replay.stress import try_faults
from edgevs_runtime.replay.traces import Score, Trace, corrupt_spikes, score
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import UNAVAILABLE
from edgevs_runtime.ticks.ticker import NEVER

log = logging.getLogger("edgevs")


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
    stress: bool = False,
    with_truth: bool = False,
) -> Replay:
    """Run logs or tables through a bundle, and score each sensor where they hold its true signal."""
    opened = Bundle(bundle)
    pipeline = Pipeline(opened, engine, {}, false_alarms=false_alarms)
    pipeline.request(opened.sensor_names(sensors), watch)
    try:
        check_not_an_input(out, files_on_disk(files) + files_on_disk(reference))
        hints = as_hints(time, shape, sheet)
        drives = open_for_replay(opened.manifest, files, missing, hints, buses or {}, reference, sync)
        replays = _replay_drives(drives, pipeline, buses or {})
    finally:
        pipeline.dispatcher.close()
    effects = try_faults(opened, engine, replays) if stress else []
    joined = {name: Trace.joined([each.traces[name] for each in replays]) for name in pipeline.rates}
    result = Replay(replays, _scores(opened.manifest, joined), opened, effects)
    if out is not None:
        result.write_csv(out, with_truth=with_truth)
    return result


def _replay_drives(drives: Sequence[Drive], pipeline: Pipeline, buses: Mapping[str, str]) -> list[DriveReplay]:
    total = sum(drive.expected_ticks(pipeline.period) for drive in drives)
    with progress("replaying", total) as advance:
        replays = [_replay_drive(drive, pipeline, buses, advance) for drive in drives]
    if not any((trace.status != UNAVAILABLE).any() for each in replays for trace in each.traces.values()):
        raise EdgevsError(
            f"{drives[0].name} holds none of the inputs of {pipeline.bundle.path} "
            f"({listed(pipeline.dispatcher.inputs, 2)}) "
            "for as long as a tick. Replay a longer drive of the vehicle that it was trained on"
        )
    return replays


def _replay_drive(
    drive: Drive, pipeline: Pipeline, buses: Mapping[str, str], advance: Callable[[int], None]
) -> DriveReplay:
    manifest = pipeline.bundle.manifest
    recorded = _read(drive, pipeline, buses)
    sensors = {name: manifest.sensors[name] for name in pipeline.rates}
    truths = {name: _truth(drive, recorded, manifest, name) for name in sensors}
    pipeline.start_drive()
    traces = traces_of(run(pipeline, recorded, advance), truths, linear_estimates(manifest, sensors, recorded))
    was_trained_on = any(fingerprint(source.path) in manifest.trained_on for source in drive.sources)
    if was_trained_on:
        log.warning("%s was in the training set, so its errors are too good to be true", drive.name)
    return DriveReplay(
        name=drive.name,
        was_trained_on=was_trained_on,
        times=(recorded.ticks + manifest.lead) * manifest.period_us / SECOND,
        traces=ByName(traces),
        events=pipeline.take_events(),
        rejected=drive.rejected,
        references=[join.as_dict() for join in drive.joins] if isinstance(drive, JoinedDrive) else [],
        scores=_scores(manifest, traces),
        _recorded=recorded,
    )


def _read(drive: Drive, pipeline: Pipeline, buses: Mapping[str, str]) -> Recorded:
    _check_clock(drive, pipeline.period)
    drive.adopt(pipeline.bundle.manifest.signals, buses)
    names = names_to_read(pipeline)
    if not (blocks := list(drive.ticks(names, pipeline.period))):
        raise EdgevsError(
            f"{drive.name} is shorter than one tick of {pipeline.period / SECOND:g} s. Replay a longer drive"
        )
    recorded, inputs = Recorded.of(names, blocks), pipeline.dispatcher.inputs
    absent = [name for name in inputs if (recorded.ages[:, names.index(name)] == NEVER).all()]
    if 0 < len(absent) < len(inputs):
        log.warning("%s never has %s: %s", drive.name, counted(len(absent), "input"), listed(absent, 3))
    return recorded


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


def _truth(drive: Drive, recorded: Recorded, manifest: Manifest, name: str) -> np.ndarray:
    """A forecast is compared with the truth at the time that it is for."""
    sensor = manifest.sensors[name]
    truth = recorded.later(recorded.series(name, sensor.truth_age), manifest.lead)
    if (spikes := corrupt_spikes(truth, sensor.limits)).any():
        count = counted(int(spikes.sum()), "tick")
        log.warning("%s: %s is a corrupt spike at %s, which the figures leave out", drive.name, name, count)
    return np.where(spikes, np.nan, truth)


def _scores(manifest: Manifest, traces: Mapping[str, Trace]) -> dict[str, Score]:
    sensors = manifest.sensors
    return ByName({name: score(trace, sensors[name].mean, sensors[name].signal.unit) for name, trace in traces.items()})
