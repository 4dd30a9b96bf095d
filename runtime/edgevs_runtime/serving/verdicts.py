"""What the inputs' symptoms mean for a schedule's jobs and sensors. A verdict holds until one of them changes."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from edgevs_runtime.serving.continuity import Trouble
from edgevs_runtime.serving.cross_checks import suspects
from edgevs_runtime.serving.intervals import least_half_width
from edgevs_runtime.serving.jobs import Job, Source
from edgevs_runtime.serving.memory import KeptState
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE, Faults
from edgevs_runtime.serving.status import ABSENT, AT_FAULT, Condition, Health, Symptoms, judge, message_of


class Verdict(NamedTuple):
    has_inputs: np.ndarray  # by job
    fed: list[KeptState]  # the states that step
    statuses: np.ndarray  # by sensor, as are the next three
    least_half_widths: np.ndarray
    in_doubt: np.ndarray
    faults: list[Faults]
    troubles: list[Trouble | None]  # by carried sensor; None for one that has no inputs


class Jury:
    """`served` has where each sensor's readings come from, and `carried` where each continuity looks."""

    def __init__(self, jobs: Sequence[Job], served: Sequence[Source], carried: Sequence[Source]) -> None:
        self._jobs, self._served, self._carried = jobs, served, carried

    def verdict(self, symptoms: bytes, failures: bytes) -> Verdict:
        """From the bytes of the arrays (symptom, input) and (check,), which a cache can take as its key."""
        by_input = np.frombuffer(symptoms, bool).reshape(len(Symptoms._fields), -1).T
        healths = []
        for job in self._jobs:
            own = [Symptoms(*each) for each in by_input[job.judged].tolist()]
            failed = [check for place, check in job.checks.items() if failures[place]]
            healths.append(judge(job.inputs, own, len(job.columns), suspects(failed)))
        has_inputs = [health.status != "unavailable" for health in healths]
        served = [(source, healths[source.number]) for source in self._served]
        return Verdict(
            np.array(has_inputs, bool),
            [job.state for job in compress(self._jobs, has_inputs) if job.state and job.steps],
            np.array([STATUSES.index(health.status) for _, health in served], np.uint8),
            np.array([_least_half_width(source, health) for source, health in served]),
            np.array([health.is_in_doubt for _, health in served], bool),
            [_faults(source.job, health) for source, health in served],
            [_trouble(source, healths[source.number]) for source in self._carried],
        )

    def without(self, failed: Sequence[int], verdict: Verdict) -> Verdict:
        """For a tick at which these jobs have failed."""
        statuses = verdict.statuses.copy()
        statuses[[source.number in failed for source in self._served]] = UNAVAILABLE
        held = [self._jobs[number].state for number in failed if self._jobs[number].steps]
        carried = zip(self._carried, verdict.troubles, strict=True)
        troubles = [None if source.number in failed else trouble for source, trouble in carried]
        fed = [state for state in verdict.fed if state not in held]
        return verdict._replace(statuses=statuses, fed=fed, troubles=troubles)


def _faults(job: Job, health: Health) -> Faults:
    at_fault = [condition in AT_FAULT for condition in health.conditions]
    names = tuple(entry.signal.name for entry in compress(job.inputs, at_fault))
    return Faults(names, tuple(condition.value for condition in compress(health.conditions, at_fault)))


def _trouble(source: Source, health: Health) -> Trouble | None:
    if health.status == "unavailable":
        return None
    lacks_input = not ABSENT.isdisjoint(health.conditions)
    is_late = lacks_input or Condition.OVERDUE in health.conditions
    return Trouble(_least_half_width(source, health), lacks_input, is_late, health.is_misled)


def _least_half_width(source: Source, health: Health) -> float:
    read = len(source.job.columns)  # the other inputs are operands
    at_fault = [condition in AT_FAULT for condition in health.conditions[:read]]
    return least_half_width(source.interval, at_fault, list(map(message_of, source.job.inputs[:read])))
