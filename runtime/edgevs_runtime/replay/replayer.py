"""Recorded drives through the runtime."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from edgevs_runtime.base.atomic import check_not_an_input
from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.base.names import as_names
from edgevs_runtime.base.progress import progress, tracked
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bundle.spec import Spec
from edgevs_runtime.bundle.spec_file import read_spec
from edgevs_runtime.bus.by_name import ByName
from edgevs_runtime.recordings.paths import Paths, files_on_disk
from edgevs_runtime.recordings.succession import in_order_of_time
from edgevs_runtime.replay.comparison import confusion_of
from edgevs_runtime.replay.correcting import Corrections, correction_times
from edgevs_runtime.replay.gate import OF_A_COMPARISON, Limit, compare, judged, parse_limit
from edgevs_runtime.replay.opening import open_for_replay
from edgevs_runtime.replay.reading import ReadDrive, read_drive
from edgevs_runtime.replay.recorder import DriveReplay, judged_trace, run_drive, scores_of
from edgevs_runtime.replay.requirements import check_requirement
from edgevs_runtime.replay.results import Replay
from edgevs_runtime.replay.specs import spec_for_replay
from edgevs_runtime.replay.spill import Spill
from edgevs_runtime.replay.stress import try_faults
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import UNAVAILABLE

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
    spec: str | Path | None = None,
    limits: Iterable[str] = (),
    correct: Corrections = (),
    same_vehicle: bool = False,
    stress: bool = False,
    against_bundle: str | Path | None = None,
    against_engine: str | None = None,
    with_truth: bool = False,
) -> Replay:
    """Run logs or tables through a bundle, score each sensor where they hold its true signal, and judge it.

    A requirement or a limit that is broken raises nothing: `broken` has a line for each.
    """
    opened, given_spec = Bundle(bundle), None if spec is None else read_spec(spec)
    chosen = opened.sensor_names(sensors)
    pipeline = Pipeline(opened, engine, {}, false_alarms=false_alarms)
    try:
        pipeline.request(chosen, watch)
        served, times = list(pipeline.rates), correction_times(pipeline, correct)
        checked_limits = _checked_limits(limits, opened, served, bool(against_bundle or against_engine))
        check_not_an_input(out, files_on_disk(files) + files_on_disk(reference) + ([Path(spec)] if spec else []))
        hints = as_hints(time, shape, sheet)
        drives = open_for_replay(opened.manifest, files, missing, hints, buses or {}, reference, sync)
        if same_vehicle:
            drives = in_order_of_time(drives)
        used_spec = spec_for_replay(opened, given_spec, drives, None if sensors is None else served)
        spill = Spill()
        read = [read_drive(drive, pipeline, used_spec, buses or {}, spill) for drive in tracked(drives, "decoding")]
        result = _run(pipeline, read, used_spec, times, same_vehicle, spill)
    finally:
        pipeline.dispatcher.close()
    if against_bundle or against_engine:
        reading: dict[str, Any] = {"missing": missing, "time": hints.time, "shape": shape, "sheet": sheet}
        reading |= {"buses": buses, "reference": reference, "sync": sync}
        other = replay(
            files,
            against_bundle or bundle,
            sensors=None if sensors is None else chosen,
            engine=against_engine or engine,
            correct=times,
            same_vehicle=same_vehicle,
            **reading,
        )
        against = " on ".join(str(part) for part in (against_bundle or bundle, against_engine) if part)
        result = replace(result, comparison=compare(result, other), _against=against, _other=other.drives)
    if stress:
        result = replace(result, stress=try_faults(opened, engine, result.drives, same_vehicle))
    if out is not None:
        result.write_csv(out, with_truth=with_truth)
    return judged(result, checked_limits)


def _checked_limits(texts: Iterable[str], bundle: Bundle, sensors: Sequence[str], compares: bool) -> list[Limit]:
    """Mistakes are found before the long part."""
    limits = list(map(parse_limit, as_names(texts)))
    for limit in limits:
        limit.sensors_among([bundle.manifest.sensors[name].signal for name in sensors])
        if limit.figure in OF_A_COMPARISON and not compares:
            raise EdgevsError(f"--limit {limit.figure} compares two replays. Add --against-bundle or --against-engine")
    return limits


def _run(
    pipeline: Pipeline,
    read: Sequence[ReadDrive],
    spec: Spec,
    correct: dict[str, float | None],
    same_vehicle: bool,
    spill: Spill,
) -> Replay:
    """Cold, and then again if a sensor is to be corrected or carried over parking."""
    bundle, sensors = pipeline.bundle, {name: pipeline.bundle.manifest.sensors[name] for name in pipeline.rates}
    drives, cold = _run_drives(pipeline, read, {}, spill, same_vehicle=False), []
    if all((trace.status == UNAVAILABLE).all() for drive in drives for trace in drive.traces.values()):
        raise EdgevsError(
            f"{read[0].name} holds none of the inputs of {bundle.path} ({listed(pipeline.dispatcher.inputs, 2)}) "
            "for as long as a tick. Replay a longer drive of the vehicle that it was trained on"
        )
    for drive in drives:
        if drive.was_trained_on:
            log.warning("%s was in the training set, so its errors are too good to be true", drive.name)
    if same_vehicle and not any(sensor.parking for sensor in sensors.values()):
        log.warning("no sensor of %s has learnt what parking does to it. Train with --same-vehicle", bundle.path)
    if correct or same_vehicle:
        drives, cold = _run_drives(pipeline, read, correct, spill, same_vehicle), drives
    classes = {name: sensor.classes for name, sensor in sensors.items() if sensor.classes}
    return Replay(
        drives,
        scores_of(bundle.manifest, drives),
        bundle,
        requirements=[check_requirement(name, each, drives) for name in sensors for each in spec.of(name).require],
        confusion=ByName({name: confusion_of(judged_trace(drives, name), own) for name, own in classes.items()}),
        corrected=ByName(correct),
        same_vehicle=same_vehicle,
        cold=scores_of(bundle.manifest, cold) if cold else {},
        _cold=cold,
    )


def _run_drives(
    pipeline: Pipeline,
    drives: Sequence[ReadDrive],
    correct: Mapping[str, float | None],
    spill: Spill,
    same_vehicle: bool,
) -> list[DriveReplay]:
    replays: list[DriveReplay] = []
    with progress("replaying", sum(len(drive.recorded) for drive in drives)) as advance:
        for drive in drives:
            pipeline.start_drive(same_vehicle=same_vehicle and bool(replays))
            replays.append(run_drive(pipeline, drive, correct, spill, advance))
    return replays
