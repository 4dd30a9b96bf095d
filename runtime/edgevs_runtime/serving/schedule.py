"""One cost level at work: which engines run at which tick, and the readings that their results make."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bundle.manifest import Input, Interval
from edgevs_runtime.engines.base import RUN, RUN_AND_KEEP, SKIP
from edgevs_runtime.serving.carrying import Carrier, Member
from edgevs_runtime.serving.continuity import Continuity, Trouble
from edgevs_runtime.serving.intervals import Curves, least_half_width
from edgevs_runtime.serving.jobs import Job, NotFinite, Runner
from edgevs_runtime.serving.memory import KeptState
from edgevs_runtime.serving.passes import ESTIMATE, NOVELTY, SPREAD
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE, Faults, Span
from edgevs_runtime.serving.status import (
    ABSENT,
    AT_FAULT,
    Condition,
    Health,
    Symptoms,
    best_status,
    is_good_when_corrected,
    judge,
    message_of,
    model_statuses,
)

_REMEMBERED = 256


class _Timetable(NamedTuple):
    due: np.ndarray  # (tick, sensor)
    actions: np.ndarray  # (tick, job), if all have inputs
    phases: np.ndarray  # (tick, job)


class _Verdict(NamedTuple):
    """What the inputs' symptoms mean. It holds until one of them changes."""

    has_inputs: np.ndarray  # by job
    fed: list[KeptState]  # the states that step
    statuses: np.ndarray  # by sensor, as are the rest
    least_half_widths: np.ndarray
    faults: list[Faults]
    in_doubt: np.ndarray
    troubles: list[Trouble | None]  # by member of the carrier


class Schedule:
    """`every` has the sensors in the order of their readings, each with the ticks between those."""

    def __init__(self, jobs: Sequence[Job], every: Mapping[str, int], continuities: Mapping[str, Continuity]) -> None:
        # A cheaper graph reads the kept state before the full one steps it.
        self._jobs = sorted(jobs, key=lambda job: job.steps)
        self._sensors = list(every)
        self._states = [job.state for job in self._jobs if job.state and job.steps]
        self._runner = Runner(self._jobs)
        self.failures = 0  # runs of engines

        # By sensor: its job, its place in the results, its state and its interval.
        job_of = {sensor: number for number, job in enumerate(self._jobs) for sensor in job.sensors}
        outputs = [(number, output) for number, job in enumerate(self._jobs) for output in job.loaded.graph.outputs]
        slot_of = {(number, output.sensor): slot for slot, (number, output) in enumerate(outputs)}
        slots = [slot_of[job_of[sensor], sensor] for sensor in every]
        self._job_of = np.array([job_of[sensor] for sensor in every], np.intp)
        self._slot_of = np.array(slots, np.intp)
        self._state_of = [self._jobs[job_of[sensor]].state for sensor in every]
        self._intervals = [outputs[slot][1].interval for slot in slots]
        self._curves = Curves(self._intervals)
        # Those that are never ok: the column, the best status, and the continuity if a correction lifts that.
        entries = {sensor: self._jobs[job_of[sensor]].loaded.bundle.manifest.sensors[sensor] for sensor in every}
        self._weak = [
            (
                column,
                STATUSES.index(best_status(entry)),
                continuities.get(name) if is_good_when_corrected(entry) else None,
            )
            for column, (name, entry) in enumerate(entries.items())
            if best_status(entry) != "ok"
        ]

        stepping = {job.loaded.graph.file: number for number, job in enumerate(self._jobs) if job.steps}
        members = []
        for column, sensor in enumerate(every):
            if continuity := continuities.get(sensor):
                number = stepping.get(continuity.graph.file, job_of[sensor])
                job = self._jobs[number]
                place = [output.sensor for output in job.loaded.graph.outputs].index(sensor)
                members.append(Member(continuity, column, number, job, place, slot_of[number, sensor]))
        self._carrier = Carrier(members, len(every))

        memories = [job.loaded.graph.memory for job in self._jobs]
        self._strides = np.array([memory.stride if memory else 1 for memory in memories], np.int64)
        self._every = np.array(list(every.values()), np.int64)
        self._cycle = math.lcm(*self._strides.tolist(), *every.values())
        self._timetable = lru_cache(_REMEMBERED)(self._make_timetable)
        self._verdict = lru_cache(_REMEMBERED)(self._make_verdict)

    def run(self, first: int, windows: np.ndarray, symptoms: np.ndarray, with_readings: bool) -> list[Span]:
        """Ticks that all have these symptoms (symptom, input). Without readings, only the states move on."""
        verdict, spans, may_hurry = self._verdict(symptoms.tobytes()), [], True
        for row, tick in enumerate(range(first, first + len(windows))):
            for state in self._states:
                state.begin(tick)
            if may_hurry and row < len(windows) - 1 and self._carrier.is_steady(tick, verdict.troubles):
                if span := self._run_at_once(tick, windows[row:], verdict, with_readings):
                    return [*spans, span]
                may_hurry = False
            spans.append(self._run_one(tick, windows[row : row + 1], verdict, with_readings))
        return spans

    def _run_at_once(self, first: int, windows: np.ndarray, verdict: _Verdict, with_readings: bool) -> Span | None:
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

    def _run_one(self, tick: int, windows: np.ndarray, verdict: _Verdict, with_readings: bool) -> Span:
        early_errors = self._carrier.begin(tick, windows[0], verdict.troubles)
        due, actions, phases = self._timetable(tick % self._cycle, 1, with_readings)
        actions = actions * verdict.has_inputs
        for number in early_errors:
            actions[0, number] = SKIP
        results, _, errors = self._runner.run(windows, actions, phases)
        errors |= early_errors
        if errors:
            verdict = self._without(list(errors), verdict)
        span = self._span(tick, windows, due, results, verdict)
        for state in verdict.fed:
            state.has_seen(tick, 1)
        if errors or self._runner.has_failures:
            self._note_failures(actions[0].tolist(), errors)
        return span

    def _without(self, failed: list[int], verdict: _Verdict) -> _Verdict:
        statuses = verdict.statuses.copy()
        statuses[np.isin(self._job_of, failed)] = UNAVAILABLE
        held = [self._jobs[number].state for number in failed if self._jobs[number].steps]
        members = zip(self._carrier.members, verdict.troubles, strict=True)
        troubles = [None if member.job_number in failed else trouble for member, trouble in members]
        fed = [state for state in verdict.fed if state not in held]
        return verdict._replace(statuses=statuses, fed=fed, troubles=troubles)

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

    def _span(self, first: int, windows: np.ndarray, due: np.ndarray, results: np.ndarray, verdict: _Verdict) -> Span:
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
        if not any(state.young_for for state in self._states):
            return None
        young_for = [state.young_for if state else 0 for state in self._state_of]
        return np.arange(count)[:, None] < young_for

    def _make_timetable(self, first: int, count: int, with_readings: bool) -> _Timetable:
        ticks = np.arange(first, first + count)[:, None]
        due = (ticks % self._every == 0) & with_readings
        actions = np.full((count, len(self._jobs)), SKIP, np.uint8)
        rows, sensors = np.nonzero(due)
        actions[rows, self._job_of[sensors]] = RUN
        actions[(ticks % self._strides == 0) & np.array([job.steps for job in self._jobs], bool)] = RUN_AND_KEEP
        phases = ((ticks - 1) % self._strides + 1) / self._strides
        return _Timetable(due, actions, phases.astype(np.float32))

    def _make_verdict(self, packed: bytes) -> _Verdict:
        by_input = np.frombuffer(packed, bool).reshape(len(Symptoms._fields), -1).T
        healths = [
            judge(job.inputs, [Symptoms(*each) for each in by_input[job.judged].tolist()], len(job.columns))
            for job in self._jobs
        ]
        has_inputs = [health.status != "unavailable" for health in healths]
        fed = [job.state for job, has in zip(self._jobs, has_inputs, strict=True) if has and job.state and job.steps]
        statuses, least_half_widths, faults = [], [], []
        for number, interval in zip(self._job_of.tolist(), self._intervals, strict=True):
            inputs, (status, conditions, _) = self._jobs[number].inputs, healths[number]
            at_fault = [condition in AT_FAULT for condition in conditions]
            names = tuple(entry.signal.name for entry in compress(inputs, at_fault))
            statuses.append(STATUSES.index(status))
            least_half_widths.append(_least_half_width(inputs, interval, conditions))
            faults.append(Faults(names, tuple(condition.value for condition in compress(conditions, at_fault))))
        in_doubt = np.array([healths[number].is_in_doubt for number in self._job_of.tolist()], bool)
        troubles = [
            _trouble(
                member.job.inputs, member.job.loaded.graph.outputs[member.place].interval, healths[member.job_number]
            )
            for member in self._carrier.members
        ]
        by_sensor = (
            np.array(statuses, np.uint8),
            np.array(least_half_widths),
            faults,
            in_doubt,
        )
        return _Verdict(np.array(has_inputs, bool), fed, *by_sensor, troubles)


def _trouble(inputs: Sequence[Input], interval: Interval, health: Health) -> Trouble | None:
    if health.status == "unavailable":
        return None
    lacks_input = not ABSENT.isdisjoint(health.conditions)
    is_late = lacks_input or Condition.OVERDUE in health.conditions
    return Trouble(_least_half_width(inputs, interval, health.conditions), lacks_input, is_late)


def _least_half_width(inputs: Sequence[Input], interval: Interval, conditions: Sequence[Condition]) -> float:
    read = len(interval.if_silent)  # the other inputs are operands
    at_fault = [condition in AT_FAULT for condition in conditions[:read]]
    return least_half_width(interval, at_fault, list(map(message_of, inputs[:read])))
