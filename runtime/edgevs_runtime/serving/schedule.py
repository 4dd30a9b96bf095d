"""One cost level at work: which engines run at which tick, and the readings that their results make."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edgevs_runtime.engines.base import RUN, RUN_AND_KEEP, SKIP
from edgevs_runtime.serving.carrying import Carrier, Member
from edgevs_runtime.serving.continuity import Continuity
from edgevs_runtime.serving.intervals import Curves
from edgevs_runtime.serving.jobs import Job, NotFinite, Runner, sources_of
from edgevs_runtime.serving.memory import phase_at
from edgevs_runtime.serving.passes import ESTIMATE, NOVELTY, SPREAD
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE, Span
from edgevs_runtime.serving.status import best_status, is_good_when_corrected, model_statuses
from edgevs_runtime.serving.verdicts import Jury, Verdict

_REMEMBERED = 256


class _Timetable(NamedTuple):
    due: np.ndarray  # (tick, sensor)
    actions: np.ndarray  # (tick, job), if all have inputs
    phases: np.ndarray  # (tick, job)


class _Rhythm(NamedTuple):
    every: np.ndarray  # by sensor
    job_of: np.ndarray
    strides: np.ndarray  # by job
    steps: np.ndarray

    def timetable(self, first: int, count: int, with_readings: bool) -> _Timetable:
        ticks = np.arange(first, first + count)[:, None]
        due = (ticks % self.every == 0) & with_readings
        actions = np.full((count, len(self.strides)), SKIP, np.uint8)
        rows, sensors = np.nonzero(due)
        actions[rows, self.job_of[sensors]] = RUN
        actions[(ticks % self.strides == 0) & self.steps] = RUN_AND_KEEP
        return _Timetable(due, actions, phase_at(ticks, self.strides).astype(np.float32))


class _Weak(NamedTuple):
    """A sensor that is never `ok`."""

    column: int
    best_status: int
    unless_corrected: Continuity | None


class Schedule:
    """`every` has the sensors in the order of their readings, each with the ticks between those."""

    def __init__(self, jobs: Sequence[Job], every: Mapping[str, int], continuities: Mapping[str, Continuity]) -> None:
        # A cheaper graph reads the kept state before the full one steps it.
        self._jobs = sorted(jobs, key=lambda job: job.steps)
        self._sensors = list(every)
        self._states = [job.state for job in self._jobs if job.state and job.steps]
        self._runner = Runner(self._jobs)
        self.failures = 0  # runs of engines

        sources = sources_of(self._jobs)
        of_readings = {sensor: source for sensor, source in sources if sensor in source.job.sensors}
        of_states = of_readings | {sensor: source for sensor, source in sources if source.job.steps}
        served = [of_readings[sensor] for sensor in every]
        self._slot_of = np.array([source.slot for source in served], np.intp)
        self._state_of = [source.job.state for source in served]
        self._curves = Curves([source.interval for source in served])

        members, self._weak = [], []
        for column, sensor in enumerate(every):
            entry, continuity = served[column].job.loaded.bundle.manifest.sensors[sensor], continuities.get(sensor)
            if continuity:
                members.append(Member(continuity, column, of_states[sensor]))
            if best := STATUSES.index(best_status(entry)):
                self._weak.append(_Weak(column, best, continuity if is_good_when_corrected(entry) else None))
        members.sort(key=lambda member: member.source.slot)  # corrections of one state depend on their order
        self._carrier = Carrier(members, len(every))
        self._jury = Jury(self._jobs, served, [member.source for member in members])

        memories = [job.loaded.graph.memory for job in self._jobs]
        strides = [memory.stride if memory else 1 for memory in memories]
        self._cycle = math.lcm(*strides, *every.values())
        rhythm = _Rhythm(
            np.array(list(every.values()), np.int64),
            np.array([source.number for source in served], np.intp),
            np.array(strides, np.int64),
            np.array([job.steps for job in self._jobs], bool),
        )
        # Neither cache refers to the schedule, so one that is replaced frees its engines and its bundle at once.
        self._timetable = lru_cache(_REMEMBERED)(rhythm.timetable)
        self._verdict = lru_cache(_REMEMBERED)(self._jury.verdict)

    def run(
        self, first: int, windows: np.ndarray, symptoms: np.ndarray, failures: np.ndarray, skipped: int
    ) -> list[Span]:
        """Takes what `Inputs.examine` gives. The first `skipped` ticks only move the states on."""
        spans = []
        for start, stop in _alike(symptoms, failures, skipped):
            own = windows[start:stop]
            spans += self._run_alike(first + start, own, symptoms[start], failures[start], start >= skipped)
        return spans

    def _run_alike(
        self, first: int, windows: np.ndarray, symptoms: np.ndarray, failures: np.ndarray, with_readings: bool
    ) -> list[Span]:
        """Ticks that all have these symptoms and failed checks. Without readings, only the states move on."""
        verdict, spans, may_hurry = self._verdict(symptoms.tobytes(), failures.tobytes()), list[Span](), True
        for row, tick in enumerate(range(first, first + len(windows))):
            for state in self._states:
                state.begin(tick)
            if may_hurry and row < len(windows) - 1 and self._carrier.is_steady(tick, verdict.troubles):
                if span := self._run_at_once(tick, windows[row:], verdict, with_readings):
                    return [*spans, span]
                may_hurry = False
            spans.append(self._run_one(tick, windows[row : row + 1], verdict, with_readings))
        return spans

    def _run_at_once(self, first: int, windows: np.ndarray, verdict: Verdict, with_readings: bool) -> Span | None:
        """None, with nothing changed, if something happens in between that only single ticks can deal with."""
        if self._runner.has_failures or not all(state.lasts_until_its_step(first) for state in verdict.fed):
            return None
        before = [state.values.copy() for state in verdict.fed]
        due, actions, phases = self._timetable(first % self._cycle, len(windows), with_readings)
        results, went_well, _ = self._runner.run(windows, actions * verdict.has_inputs, phases)
        if not went_well:
            for state, values in zip(verdict.fed, before, strict=True):
                state.values[:] = values
            return None
        span = self._span(first, windows, due, results, verdict)
        for state in verdict.fed:
            state.has_seen(first, len(windows))
        return span

    def _run_one(self, tick: int, windows: np.ndarray, verdict: Verdict, with_readings: bool) -> Span:
        early_errors = self._carrier.begin(tick, windows[0], verdict.troubles)
        due, actions, phases = self._timetable(tick % self._cycle, 1, with_readings)
        actions = actions * verdict.has_inputs
        for number in early_errors:
            actions[0, number] = SKIP
        results, _, errors = self._runner.run(windows, actions, phases)
        errors |= early_errors
        if errors:
            verdict = self._jury.without(list(errors), verdict)
        span = self._span(tick, windows, due, results, verdict)
        for state in verdict.fed:
            state.has_seen(tick, 1)
        if errors or self._runner.has_failures:
            self._note_failures(actions[0].tolist(), errors)
        return span

    def _note_failures(self, actions: list[int], errors: Mapping[int, Exception]) -> None:
        """An engine that fails leaves the state as it was. What is not finite may have come from the state."""
        self.failures += len(errors)
        for number, (job, action) in enumerate(zip(self._jobs, actions, strict=True)):
            if error := errors.get(number):
                job.loaded.failed(error)
                if job.state and isinstance(error, NotFinite):
                    job.state.start_cold()
            elif action != SKIP:
                job.loaded.worked()

    def _span(self, first: int, windows: np.ndarray, due: np.ndarray, results: np.ndarray, verdict: Verdict) -> Span:
        own = results.take(self._slot_of, axis=2)
        margins, is_young = self._carrier.end(first, windows, results, verdict.troubles), self._is_young(len(results))
        if margins is not None:
            is_young = (margins > self._carrier.young_above) | (False if is_young is None else is_young)
        of_model = model_statuses(is_young, own[:, NOVELTY])
        statuses = np.maximum(of_model, verdict.statuses)
        for column, best, continuity in self._weak:
            weak = statuses[continuity.stays_corrected_for(first) if continuity else 0 :, column]
            np.maximum(weak, best, out=weak)
        values = own[:, ESTIMATE].astype(float)
        values[statuses == UNAVAILABLE] = np.nan
        half_widths = np.maximum(np.maximum(self._curves.at(values), own[:, SPREAD]), verdict.least_half_widths)
        if margins is not None:
            half_widths = np.hypot(half_widths, margins)
        in_doubt = np.logical_or(of_model, verdict.in_doubt)
        return Span(first, self._sensors, verdict.faults, due, values, half_widths, statuses, in_doubt)

    def _is_young(self, count: int) -> np.ndarray | None:
        """(tick, sensor), or None once no state is."""
        young_for = [state.young_for if state else 0 for state in self._state_of]
        return np.arange(count)[:, None] < young_for if any(young_for) else None


def _alike(symptoms: np.ndarray, failed: np.ndarray, skipped: int) -> Iterable[tuple[int, int]]:
    """Where each row of ticks with the same symptoms starts and stops. The skipped ones are kept apart."""
    if len(symptoms) == 1:
        return [(0, 1)]
    differs = (symptoms[1:] != symptoms[:-1]).any(axis=(1, 2)) | (failed[1:] != failed[:-1]).any(axis=1)
    changes = np.flatnonzero(differs) + 1
    edges = {0, *changes.tolist(), min(max(skipped, 0), len(symptoms)), len(symptoms)}
    return pairwise(sorted(edges))
