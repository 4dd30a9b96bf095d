"""What each fault of each input does to a sensor's error, and whether its readings show it.

A sensor runs undisturbed up to a few moments of the drives. From each, a copy of it runs on with every fault in turn.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.base.progress import progress
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.engines import candidates
from edgevs_runtime.replay.faults import Fault, faults_of, with_fault
from edgevs_runtime.replay.recorder import DriveReplay, served_names, traces_of
from edgevs_runtime.replay.traces import Trace, rms
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import Span
from edgevs_runtime.ticks.ticker import Ticks

log = logging.getLogger("edgevs")
GRACE_SECONDS = 10  # in which a fault has to show
SERIOUS = 3.0  # times the undisturbed error
_FEWEST_GRACE_TICKS = 3
_FAULT_SECONDS, _FAULT_TICKS = 30, (200, 2000)
_TRIALS, _TRIAL_TICKS = (2, 6), 2400  # a fault is tried so often, for so many ticks in all
_TOLERANCE = 0.1  # of the readings: so many more may mislead than do without the fault


@dataclass(frozen=True)
class FaultEffect:
    """Over all trials of one fault. Shares are of the readings after the grace that are `ok` without the fault."""

    sensor: str
    input: str
    fault: str  # offset, gain, drift, delay, noise, stuck or silence
    size: str
    seconds: float  # that it lasts
    trials: int
    rmse: float | None  # None if no estimate is left
    undisturbed_rmse: float
    ratio: float | None  # of the two
    outcome: Literal["unseen", "flagged", "covered"]
    flagged: float  # share that is not `ok`
    misleading: float  # share that is `ok` and outside its interval
    undisturbed_misleading: float
    flagged_after: float | None  # seconds to the first flag, in the median trial; None if that has none

    @property
    def is_serious(self) -> bool:
        return (self.ratio or 0) >= SERIOUS

    def as_dict(self) -> dict[str, object]:
        return asdict(self)


class _Plan(NamedTuple):
    onsets: list[tuple[int, int]]  # the drive and the row of each, in their order
    length: int  # of a fault, in ticks
    grace: int


def try_faults(bundle: Bundle, engine: str, drives: Sequence[DriveReplay], same_vehicle: bool) -> list[FaultEffect]:
    """The worst unseen fault first. The sensors get the same corrections as in the undisturbed `drives`."""
    plans = {name: _plan(bundle, name, drives) for name in drives[0].traces}
    if untried := [name for name, plan in plans.items() if not plan.onsets]:
        reason = f"{listed(untried)}: no drive has readings that are ok for long enough with the physical sensor beside"
        if len(untried) == len(plans):
            raise EdgevsError(f"--stress cannot judge {reason}. Replay longer drives that hold it")
        log.warning("--stress leaves out %s", reason)
    if engine == "auto" and "native" not in candidates(bundle):
        log.info("--stress is several times as quick after: edgevs build --target cpu")
    effects = []
    with progress("trying faults", sum(len(plan.onsets) for plan in plans.values())) as advance:
        for name in (name for name in plans if name not in untried):
            with _serving(bundle, engine, name) as main, _serving(bundle, engine, name) as twin:
                onsets = _run_to_each(main, name, plans[name], drives, same_vehicle)
                effects += _try_each(name, plans[name], main, twin, onsets, _faults(main, drives), advance)
    return sorted(effects, key=lambda effect: (effect.outcome != "unseen", -(effect.ratio or 0)))


@contextmanager
def _serving(bundle: Bundle, engine: str, sensor: str) -> Iterator[Pipeline]:
    pipeline = Pipeline(bundle, engine, {})
    try:
        pipeline.request([sensor])
        yield pipeline
    finally:
        pipeline.dispatcher.close()


def summary(effects: Sequence[FaultEffect]) -> str:
    serious = [effect for effect in effects if effect.is_serious]
    if not serious:
        return f"None of {len(effects)} faults triples a sensor's error."
    shown = sum(effect.outcome != "unseen" for effect in serious)
    return (
        f"Of {len(effects)} faults, {len(serious)} at least triple a sensor's error. "
        f"Flagged or covered within {GRACE_SECONDS} s: {shown} of those ({shown / len(serious):.0%})."
    )


def _plan(bundle: Bundle, sensor: str, drives: Sequence[DriveReplay]) -> _Plan:
    """Moments at which the sensor is `ok`, and after which it can be judged, spread evenly over all drives."""
    per_second, memory = SECOND / bundle.manifest.period_us, bundle.levels(sensor)[0].memory
    wanted = max(round(_FAULT_SECONDS * per_second), 2 * memory.warm_up if memory else 0)  # a state is slow to go wrong
    traces = [drive._judged[sensor] for drive in drives]
    rooms = [(drive._read.recorded.rows_left() - 1) * trace.is_ok for drive, trace in zip(drives, traces, strict=True)]
    length = min(int(np.clip(wanted, *_FAULT_TICKS)), max(int(room.max()) for room in rooms) * 3 // 4)
    grace = min(max(round(GRACE_SECONDS * per_second), _FEWEST_GRACE_TICKS), length // 2)
    if grace < _FEWEST_GRACE_TICKS:
        return _Plan([], length, grace)
    possible = []
    for number, (trace, room) in enumerate(zip(traces, rooms, strict=True)):
        rows = np.flatnonzero(room >= length)
        judged_so_far = np.cumsum(trace.is_ok & ~np.isnan(trace.truth))
        judged = judged_so_far[rows + length] - judged_so_far[rows + grace]
        possible.append(np.column_stack([np.full(len(rows), number), rows, judged]))
    found = np.concatenate(possible)
    found = found[found[:, 2] > found[:, 2].max() / 2]
    trials = min(2 * int(np.clip(_TRIAL_TICKS // length, *_TRIALS) // 2), len(found))  # as many of each sign
    chosen = found[(2 * np.arange(trials) + 1) * len(found) // max(2 * trials, 1)]
    return _Plan([(number, row) for number, row, _ in chosen.tolist()], length, grace)


def _faults(pipeline: Pipeline, drives: Sequence[DriveReplay]) -> list[Fault]:
    faults = []
    for name in served_names(pipeline):
        entry = pipeline.bundle.manifest.inputs[name]
        if not entry.formula:  # a derived input goes wrong by way of its operands
            series = [drive._read.recorded.series(name, entry.limits.max_age) for drive in drives]
            faults += faults_of(entry, np.concatenate(series))
    return faults


def _spans(pipeline: Pipeline, sensor: str, drive: DriveReplay, row: int, ticks: Ticks) -> list[Span]:
    """Of ticks that start at this row of the drive."""
    told, spans = drive._told.get(sensor, {}), []
    edges = [0, *(place for place in range(1, len(ticks)) if row + place in told), len(ticks)]
    for start, stop in pairwise(edges):
        if row + start in told:
            pipeline.correct(sensor, told[row + start])
        spans += pipeline.spans([ticks.part(start, stop)])
    return spans


def _run_to_each(
    pipeline: Pipeline, sensor: str, plan: _Plan, drives: Sequence[DriveReplay], same_vehicle: bool
) -> Iterator[tuple[DriveReplay, int]]:
    """Gives each onset's drive and row, when the pipeline has run up to it."""
    for number, drive in enumerate(drives[: plan.onsets[-1][0] + 1]):
        pipeline.start_drive(same_vehicle=same_vehicle and number > 0)
        recorded, row = drive._read.recorded, 0
        onsets = [onset for own, onset in plan.onsets if own == number]
        for stop in onsets + [len(recorded)] * same_vehicle:
            for ticks in recorded.blocks(served_names(pipeline), row, stop):
                _spans(pipeline, sensor, drive, row, ticks)
                row += len(ticks)
            if stop in onsets:
                yield drive, stop


def _try_each(
    sensor: str,
    plan: _Plan,
    main: Pipeline,
    twin: Pipeline,
    onsets: Iterator[tuple[DriveReplay, int]],
    faults: Sequence[Fault],
    advance: Callable[[int], None],
) -> list[FaultEffect]:
    manifest, names = main.bundle.manifest, served_names(main)
    inputs = [manifest.inputs[name] for name in names]
    undisturbed: list[Trace] = []
    disturbed: list[list[Trace]] = [[] for _ in faults]
    for trial, (drive, onset) in enumerate(onsets):
        ticks = drive._read.recorded.stretch(names, onset, onset + plan.length + 1)
        usual = drive._judged[sensor].at(np.arange(onset, onset + len(ticks)))
        undisturbed.append(usual)
        for fault, traces in zip(faults, disturbed, strict=True):
            twin.start_drive()
            twin.inherit(main)
            spans = _spans(twin, sensor, drive, onset, with_fault(ticks, inputs, fault, trial))
            traces.append(traces_of(spans, {sensor: usual.truth}, {sensor: usual.linear})[sensor])
        advance(1)
    tried = zip(faults, disturbed, strict=True)
    return [_effect(manifest, sensor, fault, plan, undisturbed, traces) for fault, traces in tried]


def _effect(
    manifest: Manifest, sensor: str, fault: Fault, plan: _Plan, undisturbed: Sequence[Trace], disturbed: Sequence[Trace]
) -> FaultEffect:
    period_us = manifest.period_us
    usual, faulty = Trace.joined(undisturbed), Trace.joined(disturbed)
    ticks_in = np.tile(np.arange(plan.length + 1), len(disturbed))
    has_truth = usual.is_ok & ~np.isnan(usual.truth)
    estimated = has_truth & ~np.isnan(faulty.value)
    rmse = rms(faulty.error[estimated]) if estimated.any() else None
    usual_rmse = rms(usual.error[estimated if estimated.any() else has_truth])

    judged = has_truth & (ticks_in > plan.grace)
    flagged = float(np.mean(~faulty.is_ok[judged]))
    misleading, usually = (float(np.mean(trace.misleads[judged])) for trace in (faulty, usual))
    is_unseen = misleading > max(usually, 1 - manifest.coverage) + _TOLERANCE

    first_flags = np.where(usual.is_ok & ~faulty.is_ok, ticks_in, np.inf).reshape(len(disturbed), -1).min(axis=1)
    first_flag = float(np.sort(first_flags)[len(first_flags) // 2])
    return FaultEffect(
        sensor=sensor,
        input=fault.entry.signal.name,
        fault=fault.kind,
        size=fault.size_text(period_us),
        seconds=plan.length * period_us / SECOND,
        trials=len(disturbed),
        rmse=rmse,
        undisturbed_rmse=usual_rmse,
        ratio=None if rmse is None else rmse / (usual_rmse or manifest.sensors[sensor].validation.rmse or 1.0),
        outcome="unseen" if is_unseen else "flagged" if flagged >= 0.5 else "covered",
        flagged=flagged,
        misleading=misleading,
        undisturbed_misleading=usually,
        flagged_after=first_flag * period_us / SECOND if np.isfinite(first_flag) else None,
    )
