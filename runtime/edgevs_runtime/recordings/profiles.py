"""What each signal is like: its range, its rate, and its kind. Gathered in one pass, in constant memory."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np

from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.bus.fields import Lists
from edgevs_runtime.bus.learning.candidates import CHECKSUM_NAME, COUNTER_NAME
from edgevs_runtime.bus.signals import Signal

Kind = Literal["continuous", "state", "constant", "counter", "checksum", "ever-growing", "absent"]
_INTERVAL_BINS = 4 * 46  # quarter octaves of microseconds, up to two years


@dataclass(frozen=True)
class Profile:
    """Sums, so that those of several drives add up."""

    samples: int = 0
    low: float | None = None
    high: float | None = None
    steps: int = 0  # pairs of consecutive samples
    rises: int = 0
    falls: int = 0
    repeated_steps: int = 0  # steps as large as the step before, and not zero
    step_squares: float = 0.0
    intervals: tuple[tuple[int, int, int], ...] = ()  # (quarter octave, count, microseconds in all)

    def __add__(self, other: "Profile") -> "Profile":
        bins: dict[int, tuple[int, int, int]] = {}
        for octave, count, total in self.intervals + other.intervals:
            _, counts, totals = bins.get(octave, (octave, 0, 0))
            bins[octave] = octave, counts + count, totals + total
        ends = [value for value in (self.low, self.high, other.low, other.high) if value is not None]
        return Profile(
            samples=self.samples + other.samples,
            low=min(ends, default=None),
            high=max(ends, default=None),
            steps=self.steps + other.steps,
            rises=self.rises + other.rises,
            falls=self.falls + other.falls,
            repeated_steps=self.repeated_steps + other.repeated_steps,
            step_squares=self.step_squares + other.step_squares,
            intervals=tuple(sorted(bins.values())),
        )

    @property
    def changes(self) -> int:
        return self.rises + self.falls

    def _interval(self, share: float) -> float:
        """The time between samples that this share of them stay within."""
        seen = list(accumulate(count for _, count, _ in self.intervals))
        _, count, total = self.intervals[bisect_left(seen, share * seen[-1])]
        return total / count

    @property
    def cycle(self) -> float | None:
        """The usual time between samples, in microseconds. Loggers stamp in bursts, so it is a mean, less the gaps."""
        if not self.intervals:
            return None
        longest = 3 * self._interval(0.9)
        usual = [(count, total) for _, count, total in self.intervals if total <= count * longest]
        return sum(total for _, total in usual) / sum(count for count, _ in usual) or None

    @property
    def gaps(self) -> int:
        """How often it was silent for more than ten cycles."""
        limit = 10 * (self.cycle or math.inf)
        return sum(count for _, count, total in self.intervals if total > limit * count)

    @property
    def is_on_change(self) -> bool:
        """Nearly every sample is a change, and they come at no regular pace: long silences are its normal state."""
        if self.steps < 3 or self.changes < 0.95 * self.steps:
            return False
        return self._interval(0.9) > 4 * self._interval(0.25) and self._interval(0.9) > 300_000

    def kind(self, signal: Signal) -> Kind:
        if self.low is None or self.high is None:
            return "absent"
        if self.low == self.high:
            return "constant"
        if self.changes >= 20 and min(self.rises, self.falls) <= 0.002 * self.changes:
            return "ever-growing"
        layout = signal.layout
        if layout is not None:
            is_raw = layout.scale == 1 and layout.offset == 0 and not signal.unit.strip(" -")
            if is_raw and (guard := self._guarding_kind(signal.bare_name, layout.bits.length, self.high - self.low)):
                return guard
            if signal.has_states or (is_raw and layout.bits.length <= 4):
                return "state"
        steps_by_one = self.step_squares == self.changes
        has_few_whole_values = self.high - self.low <= 8 and self.low.is_integer()
        return "state" if steps_by_one and has_few_whole_values and not signal.unit else "continuous"

    def _guarding_kind(self, name: str, length: int, span: float) -> Kind | None:
        """Whether a raw field of this many bits, whose values have this span, is a counter or a checksum."""
        if self.changes >= 8 and self.changes > 0.5 * self.steps:
            if CHECKSUM_NAME.search(name):
                return "checksum"
            wraps = length <= 16 and 2.5 * min(self.rises, self.falls) <= max(self.rises, self.falls)
            if wraps and (self.repeated_steps > 0.45 * self.steps or COUNTER_NAME.search(name)):
                return "counter"
        if length in (4, 8, 16) and self.changes > max(30, 0.85 * self.steps):
            # Consecutive draws from a uniform distribution differ by its range over the root of six.
            full = (1 << length) - 1
            if span > 0.8 * full and self.step_squares / self.steps > 0.5 * full**2 / 6:
                return "checksum"
        return None


class _Runs(NamedTuple):
    """Where each signal's samples are, in a batch that is sorted by signal."""

    signals: np.ndarray
    sizes: np.ndarray
    firsts: np.ndarray

    @property
    def lasts(self) -> np.ndarray:
        return self.firsts + self.sizes - 1

    def flagged(self, flags: np.ndarray) -> np.ndarray:
        """How many of each signal's samples are."""
        return np.add.reduceat(flags.view(np.uint8), self.firsts, dtype=np.uint32)


class Profiler:
    def __init__(self, count: int) -> None:
        self._count = count
        self._last = np.full((3, count), np.nan)  # time, value and step of each signal's latest sample
        self._low, self._high = np.full(count, np.inf), np.full(count, -np.inf)
        self._sums = np.zeros((6, count))  # samples, steps, rises, falls, repeated steps, step squares
        self._intervals = np.zeros((count, 2, _INTERVAL_BINS))  # counts and totals, by quarter octave

    def add(self, times: np.ndarray, samples: Samples) -> None:
        if (is_missing := np.isnan(samples.value)).any():
            samples = samples.only(~is_missing)
        if not len(samples.value):
            return
        if (samples.signal[1:] < samples.signal[:-1]).any():
            samples = samples.only(np.argsort(samples.signal.astype(np.uint16), kind="stable"))
        bounds = np.searchsorted(samples.signal, np.arange(self._count + 1))
        seen = np.flatnonzero(np.diff(bounds))
        runs = _Runs(seen, bounds[seen + 1] - bounds[seen], bounds[seen])
        self._add_values(runs, samples.value)
        self._add_times(runs, times, samples.frame)

    def _add_values(self, runs: _Runs, values: np.ndarray) -> None:
        seen, firsts = runs.signals, runs.firsts
        last_values, last_steps = self._last[1:, seen]
        steps = np.empty_like(values)
        with np.errstate(over="ignore", invalid="ignore"):
            np.subtract(values[1:], values[:-1], out=steps[1:])
            steps[firsts] = np.where(np.isnan(last_values), 0, values[firsts] - last_values)
            is_repeated = np.empty(len(values), bool)
            np.equal(steps[1:], steps[:-1], out=is_repeated[1:])
            is_repeated[firsts] = steps[firsts] == last_steps
            squares = np.minimum(np.add.reduceat(steps * steps, firsts), 1e200)
        self._last[1:, seen] = values[runs.lasts], steps[runs.lasts]
        rises, falls = steps > 0, steps < 0
        tallies = [runs.flagged(flags) for flags in (rises, falls, is_repeated & (rises | falls))]
        self._sums[:, seen] += [runs.sizes, runs.sizes - np.isnan(last_values), *tallies, squares]
        self._low[seen] = np.minimum(self._low[seen], np.minimum.reduceat(values, firsts))
        self._high[seen] = np.maximum(self._high[seen], np.maximum.reduceat(values, firsts))

    def _add_times(self, runs: _Runs, times: np.ndarray, rows: np.ndarray) -> None:
        """Neighbouring signals mostly come in the same frames, so only the first of such a group is measured."""
        last_times = self._last[0, runs.signals]
        self._last[0, runs.signals] = times[rows[runs.lasts]]
        marks = np.array(
            [runs.sizes, np.add.reduceat(rows, runs.firsts), rows[runs.firsts], rows[runs.lasts], last_times]
        )
        leads = np.flatnonzero(np.append(True, (marks[:, 1:] != marks[:, :-1]).any(axis=0)))
        groups, own_rows = Lists(runs.sizes, rows).expand(np.arange(len(leads)), leads)
        own_times, firsts = times.take(own_rows).astype(float), np.cumsum(runs.sizes[leads]) - runs.sizes[leads]
        intervals = own_times.copy()
        intervals[1:] -= own_times[:-1]
        intervals[firsts] = own_times[firsts] - last_times[leads]
        if not (is_timed := intervals >= 0).all():
            intervals, groups = intervals[is_timed], groups[is_timed]
        bins = groups * _INTERVAL_BINS + np.minimum(4 * np.log2(intervals + 1), _INTERVAL_BINS - 1).astype(np.intp)
        counts, totals = np.bincount(bins), np.bincount(bins, intervals)
        filled = np.flatnonzero(counts)
        filled, members = Lists(np.diff(leads, append=len(last_times))).expand(filled, filled // _INTERVAL_BINS)
        found = np.stack([counts[filled], totals[filled]], axis=1)
        self._intervals[runs.signals[members], :, filled % _INTERVAL_BINS] += found

    def profiles(self) -> list[Profile]:
        return [self._profile(signal) for signal in range(self._count)]

    def _profile(self, signal: int) -> Profile:
        samples, steps, rises, falls, repeated_steps = map(int, self._sums[:5, signal])
        if not samples:
            return Profile()
        counts, totals = self._intervals[signal]
        octaves = np.flatnonzero(counts)
        columns = (column.astype(np.int64).tolist() for column in (octaves, counts[octaves], totals[octaves]))
        return Profile(
            samples=samples,
            low=float(self._low[signal]),
            high=float(self._high[signal]),
            steps=steps,
            rises=rises,
            falls=falls,
            repeated_steps=repeated_steps,
            step_squares=float(self._sums[5, signal]),
            intervals=tuple(zip(*columns, strict=True)),
        )
