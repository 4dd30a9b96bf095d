"""Values that leap out of the training range, as those of a loose wire do. They count as missing.

A real value that leaves the range passes through those on its way, so it is kept.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from edgevs_runtime.ticks.history import Limits

# A quarter of a signal's limits lies beyond the training range on each side. This is a little less, so that rounding
# never decides about the ends of that range, such as a pedal's 0.
LIMITS_MARGIN = 0.249


class Outliers:
    def __init__(self, limits: Sequence["Limits"]) -> None:
        self._low = np.array([x.low + LIMITS_MARGIN * (x.high - x.low) for x in limits])
        self._high = np.array([x.high - LIMITS_MARGIN * (x.high - x.low) for x in limits])
        self._max_leaps = np.array([x.max_leap or np.inf for x in limits])
        self.last_good = np.full(len(limits), np.nan)

    def forget(self) -> None:
        self.last_good = np.full(len(self._low), np.nan)

    def find(self, values: np.ndarray) -> np.ndarray | None:
        """(tick, signal), from values that are NaN where missing. None if there is none."""
        before = self.last_good
        self.last_good = values[-1].copy()
        previous = before if len(values) == 1 else np.vstack([before, values[:-1]])
        leaps = np.abs(values - previous) > self._max_leaps
        if not np.count_nonzero(leaps):
            return None
        is_beyond = (values < self._low) | (values > self._high)
        found = np.zeros(values.shape, bool)
        for column in np.flatnonzero((leaps & is_beyond).any(axis=0)).tolist():
            found[:, column] = self._follow(column, float(before[column]), values[:, column], is_beyond[:, column])
        return found if found.any() else None

    def _follow(self, column: int, last_good: float, values: np.ndarray, is_beyond: np.ndarray) -> list[bool]:
        found, max_leap = [], float(self._max_leaps[column])
        for value, beyond in zip(values.tolist(), is_beyond.tolist(), strict=True):
            found.append(beyond and math.fabs(value - last_good) > max_leap)
            if not found[-1]:
                last_good = value
        self.last_good[column] = last_good
        return found
