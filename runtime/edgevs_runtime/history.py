"""Ticks to the windows that a model reads. Training, replay and the daemon all get theirs here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from edgevs_runtime.ticks import NEVER, Ticks

MAX_REACH = 20_000
Count = Annotated[int, Meta(ge=1, le=MAX_REACH)]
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
        self._columns = [(column, x.max_age) for column, x in enumerate(limits) if x.as_rate]
        self.last = np.full((3, len(limits)), np.nan)  # tick, value and rate of each column's last update

    def push(self, ticks: Ticks) -> Ticks:
        if not self._columns:
            return ticks
        if ticks.starts_segment:
            self.last[:] = np.nan
        values, ages = ticks.values.copy(), ticks.ages.copy()
        for column, max_age in self._columns:
            updated = ages[:, column] == 0
            when = np.append(self.last[0, column], ticks.first + np.flatnonzero(updated))
            levels, waits = np.append(self.last[1, column], values[updated, column]), np.diff(when)
            with np.errstate(all="ignore"):
                rates = np.append(self.last[2, column], np.where(waits <= max_age + 1, np.diff(levels) / waits, np.nan))
            self.last[:, column] = when[-1], levels[-1], rates[-1]
            values[:, column] = rates[np.cumsum(updated)]
            ages[np.isnan(values[:, column]), column] = NEVER
        return Ticks(ticks.first, values, ages, ticks.starts_segment)


class History:
    """A signal's history starts anew whenever it goes missing, so no window holds a made-up value or spans a gap.

    Until there is enough of it, older places repeat the oldest value, and means cover what there is.
    """

    def __init__(self, window: Window, limits: Sequence[Limits]) -> None:
        self._window = window
        self._low, self._high = np.array([x.low for x in limits]), np.array([x.high for x in limits])
        self._max_age = np.array([x.max_age for x in limits], np.uint16)
        # Every feature is a mean over the ticks from `_nearest` up to `_farthest` ago: a difference of two sums.
        lags = np.arange(window.ticks)[::-1]
        self._nearest = np.append(lags, np.zeros(len(window.spans), np.intp))
        self._farthest = np.append(lags + 1, np.array(window.spans, np.intp))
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
            self._rates.last[:, kept] = old._rates.last[:, previous[kept]]
            self._run[kept] = old._run[previous[kept]]

    def push(self, ticks: Ticks, rows: np.ndarray | slice = slice(None)) -> Recent:
        """Take these ticks, and give the windows that end at `rows` of them."""
        ticks = self._rates.push(ticks)
        present = ticks.ages <= self._max_age
        clipped = np.minimum(np.maximum(ticks.values, self._low), self._high)
        run = self._extend_runs(present, ticks.starts_segment)[rows]
        ends = self._extend_sums(np.where(present, clipped, 0.0))[rows]
        length = np.maximum(run, 1)[..., None]
        nearest, farthest = np.minimum(self._nearest, length - 1), np.minimum(self._farthest, length)
        count = len(self._run)
        places = ends[:, None, None] * count + self._columns
        windows = np.empty((*run.shape, self._window.features), np.float32)
        totals = self._sums.take(places - nearest * count) - self._sums.take(places - farthest * count)
        windows[..., :AGE] = totals / (farthest - nearest)
        present = present[rows]
        windows[..., AGE] = ticks.ages[rows] * present / (self._max_age + 1.0)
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
        new[1:] = values
        np.cumsum(new, axis=0, out=new)
        self._end += count
        return np.arange(self._end - count + 1, self._end + 1)
