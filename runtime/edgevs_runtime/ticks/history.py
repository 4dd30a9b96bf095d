"""Ticks to the windows that a model reads. Training, replay and the daemon all get theirs here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from edgevs_runtime.ticks.outliers import Outliers
from edgevs_runtime.ticks.ticker import NEVER, Ticks

MAX_REACH = 20_000
Count = Annotated[int, Meta(ge=1, le=MAX_REACH)]
Duration = Annotated[int, Meta(ge=0, le=1 << 40)]  # in ticks
ON_CHANGE = NEVER - 1  # the age limit of a signal that never goes stale
AGE, PRESENT = -2, -1  # the last two features of a window


@dataclass(frozen=True)
class Window:
    """A signal's features: its last `ticks` values, its mean over each span, its age, and whether it is there.

    A signal keeps its history while it is missing for at most `coast` ticks.
    """

    ticks: Count
    spans: tuple[Count, ...] = ()
    coast: Annotated[int, Meta(ge=0, le=MAX_REACH)] = 0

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
    max_still: Duration | None = None  # ticks that it may keep exactly one value; None for any
    rests: Annotated[tuple[float, ...], Meta(max_length=16)] = ()  # values that it may keep for any time
    max_quiet: Annotated[int, Meta(ge=0, lt=NEVER)] = ON_CHANGE  # ticks for which it shows that its bus is alive
    max_leap: Annotated[float, Meta(gt=0)] | None = None  # a longer one out of the training range is an outlier
    overdue_share: Annotated[float, Meta(gt=0, le=1)] = 0.66  # of `max_age`: an older value is used, but is at fault


@dataclass(frozen=True)
class Recent:
    windows: np.ndarray  # (tick, signal, feature) float32
    run: np.ndarray  # (tick, signal): for how many ticks it has been there; 0 when it is missing or stale
    out_of_range: np.ndarray  # (tick, signal). An outlier is both missing and out of range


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
            cells = zip(values[:, column].tolist(), ages[:, column].tolist(), strict=True)
            for row, (value, age) in enumerate(cells):
                if age == 0:
                    wait = ticks.first + row - when
                    rate = (value - level) / wait if 0 < wait <= max_age + 1 else math.nan
                    when, level = ticks.first + row, value
                values[row, column] = rate
                if math.isnan(rate):
                    ages[row, column] = NEVER
            self.last[column] = when, level, rate
        return Ticks(ticks.first, values, ages, ticks.starts_segment)


def streaks(holds: np.ndarray, before: np.ndarray) -> np.ndarray:
    """(tick, signal): for how many ticks in a row it has held, going on from the counts in `before`."""
    if len(holds) == 1:
        return (before + 1) * holds
    tick = np.arange(1, len(holds) + 1)[:, None]
    last_break = np.maximum.accumulate(np.where(holds, -before, tick), axis=0)
    return tick - last_break


class _Means:
    """Every feature is a mean over some ticks, so a difference of two running sums."""

    def __init__(self, window: Window, signals: int) -> None:
        self._reach, self._signals = window.reach, signals
        # For each length of history: how many ticks back a feature's two sums lie.
        length = np.maximum(np.arange(window.reach + 1), 1)[:, None]
        lags, spans = np.arange(window.ticks)[::-1], np.array(window.spans, np.intp)
        nearest = np.minimum(np.append(lags, np.zeros_like(spans)), length - 1)
        farthest = np.minimum(np.append(lags + 1, spans), length)
        self._offsets = -signals * np.stack([nearest, farthest])  # in the flat array of sums
        self._widths = (farthest - nearest).astype(float)
        self._columns = np.arange(signals)[:, None]
        self.table = np.zeros((2 * window.reach + 256, signals))
        self.end = window.reach

    @property
    def sums(self) -> np.ndarray:
        """A view of those that a window can still reach."""
        return self.table[self.end - self._reach : self.end + 1]

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Gives the row of the sums that each of these ticks ends at."""
        count = len(values)
        if self.end + count >= len(self.table):
            kept = self.sums - self.sums[-1]  # so that sums stay small
            self.table = np.zeros((max(len(self.table), len(kept) + count), self._signals))
            self.end = self._reach
            self.sums[:] = kept
        new = self.table[self.end : self.end + count + 1]
        if count == 1:
            np.add(new[0], values[0], out=new[1])
        else:
            new[1:] = values
            np.cumsum(new, axis=0, out=new)
        self.end += count
        return np.arange(self.end - count + 1, self.end + 1)

    def at(self, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """(tick, signal, mean), from histories of these lengths (tick, signal)."""
        places = self._offsets.take(lengths, 1, mode="clip")
        places += ends[:, None, None] * self._signals + self._columns
        near, far = self.table.take(places)
        near -= far
        near /= self._widths.take(lengths, 0, mode="clip")
        return near


class History:
    """A missing signal's window is all zeros. Its last value is held through a gap of up to `coast` ticks; after a
    longer one, its history starts anew.

    Until there is enough of it, older places repeat the oldest value, and means cover what there is.
    """

    def __init__(self, window: Window, limits: Sequence[Limits]) -> None:
        self.window = window
        self._low = np.array([x.low for x in limits])
        self._high = np.array([x.high for x in limits])
        self._max_age = np.array([x.max_age for x in limits], np.uint16)
        # The age of a signal that is only sent on change means nothing.
        self._per_age = (self._max_age < ON_CHANGE) / (self._max_age + 1.0)
        self.means = _Means(window, len(limits))
        self.rates = Rates(limits)
        self.outliers = Outliers(limits)
        self._has_outliers = any(x.max_leap for x in limits)
        self.run = np.zeros(len(limits), np.intp)  # ticks in a row that each signal has been there
        self.length = np.zeros(len(limits), np.intp)  # of its history, with the gaps that it coasted through
        self.spare = np.zeros(len(limits), np.intp)  # for how many more ticks it may be missing
        self.held = np.zeros(len(limits))
        self.next_tick: int | None = None  # None after a restart, whose length does not count

    def inherit(self, old: "History", previous: np.ndarray) -> None:
        """Go on from `old`. `previous` has each signal's index there, or -1."""
        if (old.window.ticks, old.window.spans) != (self.window.ticks, self.window.spans):
            return
        kept = np.flatnonzero(previous >= 0)
        was = previous[kept]
        self.means.sums[:, kept] = old.means.sums[:, was]
        self.run[kept] = old.run[was]
        self.length[kept] = old.length[was]
        self.spare[kept] = old.spare[was]
        self.held[kept] = old.held[was]
        self.outliers.last_good[kept] = old.outliers.last_good[was]
        self.next_tick = old.next_tick
        for column, former in enumerate(previous.tolist()):
            if former in old.rates.last:
                self.rates.last[column] = old.rates.last[former]

    def snapshot(self) -> dict[str, np.ndarray]:
        """Copies, with the signals along the last axis."""
        return {"sums": self.means.sums.copy(), "length": self.length.copy(), "held": self.held.copy()}

    def restore(self, saved: Mapping[str, np.ndarray], previous: np.ndarray) -> None:
        """Go on after a restart as if no time had passed. `previous` has each signal's index in the snapshot, or -1."""
        kept = np.flatnonzero(previous >= 0)
        was = previous[kept]
        self.means.sums[:, kept] = saved["sums"][:, was]
        self.length[kept] = saved["length"][was]
        self.held[kept] = saved["held"][was]
        # A slow signal needs a cycle to come again, and a rate needs two.
        patience = self.window.coast + np.minimum(self._max_age.astype(np.intp), self.window.reach)
        self.spare = np.where(self.length > 0, patience, 0)
        self.next_tick = None

    def push(self, ticks: Ticks, rows: np.ndarray | slice | None = None) -> Recent:
        """Take these ticks, and give the windows that end at them, or at `rows` of them."""
        if ticks.starts_segment:
            self._start_segment(ticks.first)
        self.next_tick = ticks.first + len(ticks)
        ticks = self.rates.push(ticks)
        present = (ticks.ages <= self._max_age) & ~np.isnan(ticks.values)
        clipped = np.minimum(np.maximum(ticks.values, self._low), self._high)
        out_of_range = present & (clipped != ticks.values)
        if self._has_outliers and (found := self.outliers.find(np.where(present, ticks.values, np.nan))) is not None:
            present &= ~found
            out_of_range |= found
        run = streaks(present, self.run)
        self.run = run[-1].copy()
        all_present = np.count_nonzero(present) == present.size  # quicker than all()
        ends, lengths = self._extend(clipped, None if all_present else present)
        ages = ticks.ages
        if rows is not None:
            ends, lengths, run, ages = ends[rows], lengths[rows], run[rows], ages[rows]
            present, out_of_range = present[rows], out_of_range[rows]

        windows = np.empty((*run.shape, self.window.features), np.float32)
        windows[..., :AGE] = self.means.at(ends, lengths)
        windows[..., AGE] = ages * self._per_age
        windows[..., PRESENT] = 1
        if not all_present:
            windows[~present] = 0
        return Recent(windows, run, out_of_range)

    def _start_segment(self, first: int) -> None:
        """A short jump of the clock is a gap like any other."""
        self.run[:] = 0
        self.outliers.forget()
        if self.next_tick is None:
            return
        gap = first - self.next_tick
        if 0 < gap <= self.window.coast:
            nothing = np.zeros((gap, len(self.run)))
            self._extend(nothing, nothing.astype(bool))
        else:
            self.length[:] = self.spare[:] = 0

    def _extend(self, values: np.ndarray, present: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Gives where each tick's sums end, and (tick, signal) the length of the history. None is all present."""
        if present is None:
            lengths = self.length + np.arange(1, len(values) + 1)[:, None]
            self.spare.fill(self.window.coast)
        else:
            values, alive = self._coast(values, present)
            lengths = streaks(alive, self.length)
        self.length = lengths[-1].copy()
        self.held = values[-1].copy()
        return self.means.extend(values), lengths

    def _coast(self, values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values with their gaps filled, and where a signal still has its history."""
        if len(values) == 1:  # the live bus: the same as below, in half the time
            alive = present | (self.spare > 0)
            self.spare = np.where(present[0], self.window.coast, self.spare - alive[0])
            return np.where(present, values, self.held * alive), alive
        tick = np.arange(1, len(values) + 1)[:, None]
        last_there = np.maximum.accumulate(tick * present, axis=0)  # 0 if that was before these ticks
        held = np.take_along_axis(np.vstack([self.held, values]), last_there, axis=0)
        lasts_until = np.where(last_there > 0, last_there + self.window.coast, self.spare)
        alive = tick <= lasts_until
        self.spare = np.maximum(lasts_until[-1] - len(values), 0)
        return held * alive, alive
