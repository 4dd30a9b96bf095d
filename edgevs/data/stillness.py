"""Each signal's longest pause and largest step in training, so that the vehicle can tell when it is stuck or leaps."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from edgevs_runtime.serving.status import REST_TOLERANCE
from edgevs_runtime.ticks.history import ON_CHANGE, Limits
from edgevs_runtime.ticks.outliers import LIMITS_MARGIN
from edgevs_runtime.ticks.stillness import Stillness
from edgevs_runtime.ticks.ticker import NEVER, Ticks

FAR_LONGER = 3  # times the longest in training
_FAR_LARGER = 3.03  # times the largest step in training; uneven, so that it is no step that a signal really takes
_LEAST_LEAP = 0.1303  # of the width of a signal's limits: about a quarter of its training range
_MOST_RESTS = 4
_RETURNS = 3  # a value is one to rest at if so many of the longest pauses were at it
_KEPT = 64  # of each signal's longest pauses
_FEWEST_CHANGES = 200  # with fewer, the longest pause says little of the next


class Pauses:
    """The longest times for which each signal kept one value. Give it one drive after the other."""

    def __init__(self, limits: Sequence[Limits]) -> None:
        self._limits = list(limits)
        self._lengths = [np.zeros(0, np.intp) for _ in limits]  # in ticks, longest first
        self._values = [np.zeros(0) for _ in limits]
        self._counts = np.zeros(len(limits), np.intp)
        self._oldest = np.zeros(len(limits), np.intp)  # the highest age
        self._largest_steps = np.zeros(len(limits))  # from one tick to the next, within the training range
        self._middles = np.array([(x.low + x.high) / 2 for x in limits])
        self._reaches = np.array([(0.5 - LIMITS_MARGIN) * (x.high - x.low) for x in limits])

    def add(self, blocks: Iterable[Ticks]) -> None:
        """Ticks that follow one another."""
        stillness, max_ages = Stillness(self._limits), np.array([x.max_age for x in self._limits])
        lengths, values = np.zeros((1, len(self._limits)), np.intp), np.zeros((1, len(self._limits)))
        for ticks in blocks:
            so_far = (stillness.push(ticks) + 1) * (ticks.ages <= max_ages)
            lengths = np.vstack([lengths[-1:], so_far])
            values = np.vstack([values[-1:], ticks.values])
            self._keep(lengths[:-1] * (lengths[1:] <= 1), values[:-1])
            self._note_steps(np.where(lengths > 0, values, np.nan))
            self._oldest = np.maximum(self._oldest, (ticks.ages * (ticks.ages < NEVER)).max(axis=0))
        self._keep(lengths[-1:], values[-1:])

    def _note_steps(self, values: np.ndarray) -> None:
        usual = np.where(np.abs(values - self._middles) <= self._reaches, values, np.nan)
        self._largest_steps = np.fmax(self._largest_steps, np.fmax.reduce(np.abs(np.diff(usual, axis=0)), axis=0))

    def _keep(self, ended: np.ndarray, values: np.ndarray) -> None:
        """`ended` is (tick, signal): the length of the pause that ends there, or 0."""
        self._counts += np.count_nonzero(ended, axis=0)
        shortest_kept = np.array([own[-1] if len(own) == _KEPT else 0 for own in self._lengths])
        is_long = ended > shortest_kept
        for column in np.flatnonzero(is_long.any(axis=0)):
            rows = is_long[:, column]
            lengths = np.append(self._lengths[column], ended[rows, column])
            longest = np.argsort(-lengths, kind="stable")[:_KEPT]
            self._lengths[column] = lengths[longest]
            self._values[column] = np.append(self._values[column], values[rows, column])[longest]

    def limits(self) -> list[Limits]:
        return [self._limits_of(column) for column in range(len(self._limits))]

    def _limits_of(self, column: int) -> Limits:
        limits, lengths, values = self._limits[column], self._lengths[column], self._values[column]
        if not limits.as_rate:
            least = _LEAST_LEAP * (limits.high - limits.low)
            limits = replace(limits, max_leap=max(_FAR_LARGER * float(self._largest_steps[column]), least))
        if limits.max_age == ON_CHANGE:
            return replace(limits, max_quiet=min(FAR_LONGER * (int(self._oldest[column]) + 1), ON_CHANGE))
        if limits.as_rate or self._counts[column] < _FEWEST_CHANGES:
            return limits
        longest, rests = _without_rests(lengths, values, REST_TOLERANCE * (limits.high - limits.low))
        return replace(limits, max_still=FAR_LONGER * longest, rests=rests)


def _without_rests(lengths: np.ndarray, values: np.ndarray, tolerance: float) -> tuple[int, tuple[float, ...]]:
    """The longest pause, but for those at values that it comes back to for long, such as a pedal's 0; and these."""
    rests: list[float] = []
    shortest = int(lengths[-1])
    while len(lengths) and len(rests) < _MOST_RESTS:
        is_there = np.abs(values - values[0]) <= tolerance
        if is_there.sum() < _RETURNS:
            break
        rests.append(float(values[0]))
        lengths, values = lengths[~is_there], values[~is_there]
    return int(lengths[0]) if len(lengths) else shortest, tuple(rests)
