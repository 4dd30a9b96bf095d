"""For how long each signal has kept exactly one value. Training measures it as the vehicle does."""

from collections.abc import Sequence

import numpy as np

from edgevs_runtime.ticks.history import Limits, streaks
from edgevs_runtime.ticks.ticker import Ticks


class Stillness:
    def __init__(self, limits: Sequence[Limits]) -> None:
        self._max_age = np.array([x.max_age for x in limits], np.uint16)
        self.values = np.full(len(limits), np.nan)
        self.counts = np.zeros(len(limits), np.intp)

    def inherit(self, old: "Stillness", previous: np.ndarray) -> None:
        """`previous` has each signal's index in `old`, or -1."""
        self.values = np.append(old.values, np.nan)[previous]
        self.counts = np.append(old.counts, 0)[previous]

    def push(self, ticks: Ticks) -> np.ndarray:
        """(tick, signal): the ticks since its value changed, or since it was missing."""
        if ticks.starts_segment:
            self.values[:] = np.nan
        values = np.where(ticks.ages <= self._max_age, ticks.values, np.nan)
        before = self.values if len(values) == 1 else np.vstack([self.values, values[:-1]])
        counts = streaks(values == before, self.counts)
        self.values, self.counts = values[-1], counts[-1]
        return counts
