"""Ticks to the windows that a model reads. Training, replay and the daemon all get theirs here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from edgevs_runtime.ticks.ticker import NEVER, Ticks

MAX_REACH = 20_000
Count = Annotated[int, Meta(ge=1, le=MAX_REACH)]
ON_CHANGE = NEVER - 1  # the age limit of a signal that never goes stale
AGE, PRESENT = -2, -1  # the last two features of a window


@dataclass(frozen=True)
class Window:
    """A signal's features: its last `ticks` values, its mean over each span, its age, and whether it is there."""

    ticks: Count
    spans: tuple[Count, ...] = ()

    @property
    def features(self) -> int:
        return self.ticks + len(self.spans) + 2

    @property
    def reach(self) -> int:
        return max((self.ticks, *self.spans))


@dataclass(frozen=True)
class Limits:
    """Values are clipped to `low` and `high`, and are stale after `max_age` ticks.

    With `as_rate`, the value is the signal's change per tick: an odometer's level only tells drives apart, but its
    rate is a speed.
    """

    low: float
    high: float
    max_age: Annotated[int, Meta(ge=0, lt=NEVER)]
    as_rate: bool = False


@dataclass(frozen=True)
class Recent:
    windows: np.ndarray  # (tick, signal, feature) float32
    run: np.ndarray  # (tick, signal): for how many ticks it has been there; 0 when it is missing or stale
    out_of_range: np.ndarray  # (tick, signal)


class Rates:
    """Replaces some columns by their change per tick between their last two updates."""

    def __init__(self, limits: Sequence[Limits]) -> None:
        self._max_ages = {column: x.max_age for column, x in enumerate(limits) if x.as_rate}
        self.last: dict[int, tuple[float, float, float]] = {}  # tick, value and rate of a column's last update

    def push(self, ticks: Ticks) -> Ticks:
        if not self._max_ages:
            return ticks
        if ticks.starts_segment:
            self.last.clear()
        values, ages = ticks.values.copy(), ticks.ages.copy()
        for column, max_age in self._max_ages.items():
            when, level, rate = self.last.get(column, (-math.inf, math.nan, math.nan))
            for row, (value, age) in enumerate(zip(values[:, column].tolist(), ages[:, column].tolist(), strict=True)):
                if age == 0:
                    wait = ticks.first + row - when
                    when, level, rate = (
                        ticks.first + row,
                        value,
                        (value - level) / wait if 0 < wait <= max_age + 1 else math.nan,
                    )
                values[row, column] = rate
                if math.isnan(rate):
                    ages[row, column] = NEVER
            self.last[column] = when, level, rate
        return Ticks(ticks.first, values, ages, ticks.starts_segment)


class History:
    """A signal's history starts anew whenever it goes missing, so no window holds a made-up value or spans a gap.

    Until there is enough of it, older places repeat the oldest value, and means cover what there is.
    """

    def __init__(self, window: Window, limits: Sequence[Limits]) -> None:
        self._window = window
        self._low, self._high = np.array([x.low for x in limits]), np.array([x.high for x in limits])
        self._max_age = np.array([x.max_age for x in limits], np.uint16)
        # The age of a signal that is only sent on change means nothing.
        self._per_age = (self._max_age < ON_CHANGE) / (self._max_age + 1.0)
        # Every feature is a mean over some ticks, so a difference of two running sums. These tables say, for each
        # length of history, how far back in the flat array of sums those two lie, and how many ticks are between.
        length, lags = np.maximum(np.arange(window.reach + 1), 1)[:, None], np.arange(window.ticks)[::-1]
        nearest = np.minimum(np.append(lags, np.zeros(len(window.spans), np.intp)), length - 1)
        farthest = np.minimum(np.append(lags + 1, np.array(window.spans, np.intp)), length)
        self._back, self._widths = -len(limits) * np.stack([nearest, farthest]), (farthest - nearest).astype(float)
        self._sums = np.zeros((2 * window.reach + 256, len(limits)))
        self._end = window.reach
        self._run = np.zeros(len(limits), np.intp)
        self._rates = Rates(limits)
        self._columns = np.arange(len(limits))[:, None]

    def inherit(self, old: "History", previous: np.ndarray) -> None:
        """Go on from `old`. `previous` has each signal's index there, or -1."""
        if old._window == self._window:
            kept, reach = np.flatnonzero(previous >= 0), self._window.reach
            self._sums[self._end - reach : self._end + 1, kept] = old._sums[
                old._end - reach : old._end + 1, previous[kept]
            ]
            self._rates.last = {
                new: old._rates.last[was] for new, was in enumerate(previous.tolist()) if was in old._rates.last
            }
            self._run[kept] = old._run[previous[kept]]

    def push(self, ticks: Ticks, rows: np.ndarray | slice = slice(None)) -> Recent:
        """Take these ticks, and give the windows that end at `rows` of them."""
        ticks = self._rates.push(ticks)
        present = ticks.ages <= self._max_age
        clipped = np.minimum(np.maximum(ticks.values, self._low), self._high)
        run = self._extend_runs(present, ticks.starts_segment)[rows]
        ends = self._extend_sums(np.where(present, clipped, 0.0))[rows]
        places = self._back.take(run, 1, mode="clip")
        places += ends[:, None, None] * len(self._run) + self._columns
        near, far = self._sums.take(places)
        windows = np.empty((*run.shape, self._window.features), np.float32)
        windows[..., :AGE] = (near - far) / self._widths.take(run, 0, mode="clip")
        present = present[rows]
        windows[..., AGE] = ticks.ages[rows] * present * self._per_age
        windows[..., PRESENT] = present
        return Recent(windows, run, present & (clipped[rows] != ticks.values[rows]))

    def _extend_runs(self, present: np.ndarray, starts_segment: bool) -> np.ndarray:
        before = self._run * (not starts_segment)
        if len(present) == 1:
            run = (before + 1) * present
        else:
            tick = np.arange(1, len(present) + 1)[:, None]
            run = tick - np.maximum.accumulate(np.where(present, -before, tick), axis=0)
        self._run = run[-1].copy()
        return run

    def _extend_sums(self, values: np.ndarray) -> np.ndarray:
        reach, count = self._window.reach, len(values)
        if self._end + count >= len(self._sums):
            kept = self._sums[self._end - reach : self._end + 1] - self._sums[self._end]  # so that sums stay small
            self._sums = np.zeros((max(len(self._sums), reach + count + 1), len(self._run)))
            self._sums[: reach + 1], self._end = kept, reach
        new = self._sums[self._end : self._end + count + 1]
        if count == 1:
            np.add(new[0], values[0], out=new[1])
        else:
            new[1:] = values
            np.cumsum(new, axis=0, out=new)
        self._end += count
        return np.arange(self._end - count + 1, self._end + 1)
