"""All that decides a reading's status, and which inputs are at fault."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from edgevs_runtime.serving.readings import STATUSES, Status
from edgevs_runtime.ticks.history import AGE, Recent, Window

OVERDUE_SHARE = 0.66  # of the age limit: a value this old is still used, but the reading is degraded


class Condition(IntEnum):
    """How one input is doing at one tick."""

    GOOD = 0
    NEW = 1  # it has been there for less than a window
    OUT_OF_RANGE = 2
    OVERDUE = 3
    MISSING = 4


STATUS_OF: dict[Condition, Status] = {
    Condition.GOOD: "ok",
    Condition.NEW: "warming_up",
    Condition.OUT_OF_RANGE: "out_of_range",
    Condition.OVERDUE: "degraded",
    Condition.MISSING: "degraded",
}
AT_FAULT = frozenset({Condition.OUT_OF_RANGE, Condition.OVERDUE, Condition.MISSING})


class Health(NamedTuple):
    """What the conditions of a graph's inputs mean for its readings."""

    status: Status
    at_fault: list[bool]  # by input


def conditions_of(recent: Recent, window: Window) -> np.ndarray:
    """(tick, input). Where several hold, the later line wins."""
    conditions = np.full(recent.run.shape, Condition.GOOD, np.uint8)
    conditions[recent.run < window.ticks] = Condition.NEW
    conditions[recent.out_of_range] = Condition.OUT_OF_RANGE
    conditions[recent.windows[..., AGE] > OVERDUE_SHARE] = Condition.OVERDUE
    conditions[recent.run == 0] = Condition.MISSING
    return conditions


def judge(conditions: Sequence[Condition]) -> Health:
    """The worst status among the inputs; `unavailable` once all are missing."""
    at_fault = [condition in AT_FAULT for condition in conditions]
    if all(condition is Condition.MISSING for condition in conditions):
        return Health("unavailable", at_fault)
    statuses = [STATUS_OF[condition] for condition in conditions]
    return Health(max(statuses, key=STATUSES.index), at_fault)
