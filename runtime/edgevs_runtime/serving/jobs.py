"""Running several passes over several ticks: in one call if their engines can, and else one by one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bundle.manifest import CrossCheck, Input, Interval
from edgevs_runtime.engines import open_batch
from edgevs_runtime.engines.base import RUN_AND_KEEP, SKIP, EngineError
from edgevs_runtime.serving.memory import KeptState
from edgevs_runtime.serving.passes import LoadedPass

_NO_STATE = np.zeros(0, np.float32)
_FAILURES = attrgetter("failures")


@dataclass(frozen=True)
class Job:
    """A pass that gives readings, or that only runs to step its state, or both."""

    loaded: LoadedPass
    inputs: list[Input]  # those of its graph, then the operands of the derived ones
    judged: np.ndarray  # the columns of these, among the dispatcher's
    sensors: list[str]  # that it gives readings of
    state: KeptState | None
    checks: dict[int, CrossCheck]  # by their places among the dispatcher's

    @cached_property
    def columns(self) -> np.ndarray:
        """Those that its graph reads."""
        return self.judged[: len(self.loaded.graph.inputs)]

    @property
    def steps(self) -> bool:
        return self.state is not None and self.loaded.graph.level == 0


class Source(NamedTuple):
    """Where one sensor's results are."""

    job: Job
    number: int  # of that job
    place: int  # among its outputs
    slot: int  # and among those of all jobs

    @property
    def interval(self) -> Interval:
        return self.job.loaded.graph.outputs[self.place].interval


def sources_of(jobs: Sequence[Job]) -> list[tuple[str, Source]]:
    """Every output of every job, with its sensor."""
    sources = list[tuple[str, Source]]()
    for number, job in enumerate(jobs):
        for place, output in enumerate(job.loaded.graph.outputs):
            sources.append((output.sensor, Source(job, number, place, len(sources))))
    return sources


class NotFinite(ArithmeticError):
    def __init__(self) -> None:
        super().__init__("its output is not a finite number")


class Outcome(NamedTuple):
    results: np.ndarray  # (tick, 3, output): estimates, spreads and novelties; zeros where a job did not run
    went_well: bool
    errors: dict[int, Exception]  # by job; only complete for a single tick


class Runner:
    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs = jobs
        self._passes = [job.loaded for job in jobs]
        self._states = [job.state.values if job.state else _NO_STATE for job in jobs]
        edges = list(accumulate((len(each.graph.outputs) for each in self._passes), initial=0))
        self._slots = [slice(start, stop) for start, stop in pairwise(edges)]  # of each job's outputs
        self._outputs = edges[-1]
        by_state: dict[int, list[int]] = {}
        for number, job in enumerate(jobs):
            by_state.setdefault(id(job.state or job), []).append(number)
        self._groups = list(by_state.values())  # only jobs that share a state must take each tick in turn
        self._open_batch()

    def _open_batch(self) -> None:
        self._engines = [each.engine for each in self._passes]
        self._batch = open_batch(self._engines, [job.columns for job in self._jobs], self._states)

    @property
    def has_failures(self) -> bool:
        return any(map(_FAILURES, self._passes))

    def run(self, windows: np.ndarray, actions: np.ndarray, phases: np.ndarray) -> Outcome:
        """`actions` and `phases` are (tick, job)."""
        results = np.zeros((len(windows), 3, self._outputs), np.float32)
        errors: dict[int, Exception] = {}
        if self._engines != [each.engine for each in self._passes]:  # one was reopened
            self._open_batch()
        went_well = None
        if self._batch and not self.has_failures:
            try:
                went_well = self._batch.run(windows, actions, phases, results)
            except EngineError:
                went_well = None  # one by one, it shows whose engine failed
        if went_well is None:
            errors = self._run_one_by_one(windows, actions, phases, results)
            went_well = not errors and bool(np.isfinite(results).all())
        if not went_well:
            errors |= self._drop_what_is_not_finite(results)
        return Outcome(results, went_well, errors)

    def _run_one_by_one(
        self, windows: np.ndarray, actions: np.ndarray, phases: np.ndarray, results: np.ndarray
    ) -> dict[int, Exception]:
        """A job takes all ticks before the next starts, so that its engine stays in the processor's cache."""
        errors: dict[int, Exception] = {}
        ticks = list(enumerate(zip(windows, actions.tolist(), phases.tolist(), strict=True)))
        for group, (row, (window, own_actions, own_phases)) in product(self._groups, ticks):
            for number in group:
                if (action := own_actions[number]) == SKIP:
                    continue
                job, state = self._jobs[number], self._states[number]
                try:
                    job.loaded.run(window, job.columns, state, own_phases[number], results[row, :, self._slots[number]])
                    if action == RUN_AND_KEEP:
                        keep(job.loaded.engine.next_state, state)
                except Exception as error:  # whatever an engine does, the other sensors go on
                    errors[number] = error
        return errors

    def _drop_what_is_not_finite(self, results: np.ndarray) -> dict[int, Exception]:
        errors: dict[int, Exception] = {}
        for number, (job, slots) in enumerate(zip(self._jobs, self._slots, strict=True)):
            kept = self._states[number] if job.steps else _NO_STATE
            if not (np.isfinite(results[..., slots]).all() and np.isfinite(kept).all()):
                errors[number] = NotFinite()
                results[..., slots] = 0
        return errors


def keep(next_state: np.ndarray, state: np.ndarray) -> None:
    if not np.isfinite(next_state).all():
        raise NotFinite
    state[:] = next_state
