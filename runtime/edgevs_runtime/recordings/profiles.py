"""What each signal is like: its range, its rate, and its kind. Gathered in one pass, in constant memory."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgevs_runtime.bus.decoding import Samples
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
            self.samples + other.samples, min(ends, default=None), max(ends, default=None), self.steps + other.steps,
            self.rises + other.rises, self.falls + other.falls, self.repeated_steps + other.repeated_steps,
            self.step_squares + other.step_squares, tuple(sorted(bins.values())),
        )  # fmt: skip

    def _interval(self, share: float) -> float:
        seen = np.cumsum([count for _, count, _ in self.intervals])
        _, count, total = self.intervals[int(np.searchsorted(seen, share * seen[-1]))]
        return total / count

    @property
    def cycle(self) -> float | None:
        """The usual time between samples, in microseconds. Loggers stamp in bursts, so it is a mean, less the gaps."""
        if not self.intervals:
            return None
        usual = [(count, total) for _, count, total in self.intervals if total <= 3 * count * self._interval(0.9)]
        return sum(total for _, total in usual) / sum(count for count, _ in usual) or None

    @property
    def gaps(self) -> int:
        """How often it was silent for more than ten cycles."""
        limit = 10 * (self.cycle or math.inf)
        return sum(count for _, count, total in self.intervals if total > limit * count)

    @property
    def is_on_change(self) -> bool:
        """Nearly every sample is a change, and they come at no regular pace: long silences are its normal state."""
        if self.steps < 3 or self.rises + self.falls < 0.95 * self.steps:
            return False
        return self._interval(0.9) > 4 * self._interval(0.25) and self._interval(0.9) > 300_000

    def kind(self, signal: Signal) -> Kind:
        if self.low is None or self.high is None:
            return "absent"
        if self.low == self.high:
            return "constant"
        layout, changes = signal.layout, self.rises + self.falls
        is_raw = layout is not None and layout.scale == 1 and layout.offset == 0 and not signal.unit.strip(" -")
        is_busy = changes > 0.5 * self.steps
        if changes >= 20 and min(self.rises, self.falls) <= 0.002 * changes:
            return "ever-growing"
        wraps = (
            min(self.rises, self.falls) * 2.5 <= max(self.rises, self.falls)
            and layout is not None
            and layout.bits.length <= 16
        )
        if is_raw and is_busy and changes >= 8:
            if CHECKSUM_NAME.search(signal.bare_name):
                return "checksum"
            if wraps and (self.repeated_steps > 0.45 * self.steps or COUNTER_NAME.search(signal.bare_name)):
                return "counter"
        if is_raw and layout is not None and layout.bits.length in (4, 8, 16) and changes > max(30, 0.85 * self.steps):
            # Consecutive draws from a uniform distribution differ by its range over the root of six.
            full = (1 << layout.bits.length) - 1
            if self.high - self.low > 0.8 * full and self.step_squares / self.steps > 0.5 * full**2 / 6:
                return "checksum"
        if layout is not None and (signal.has_states or layout.bits.length <= 4 * is_raw):
            return "state"
        is_switched = self.step_squares == changes and self.high - self.low <= 8 and self.low.is_integer()
        return "state" if is_switched and not signal.unit else "continuous"


class Profiler:
    def __init__(self, count: int) -> None:
        self._count = count
        self._last = np.full((3, count), np.nan)  # time, value and step of each signal's latest sample
        self._low, self._high = np.full(count, np.inf), np.full(count, -np.inf)
        self._sums = np.zeros((6, count))
        self._intervals = np.zeros((2, count * _INTERVAL_BINS))

    def add(self, times: np.ndarray, samples: Samples) -> None:
        if (is_missing := np.isnan(samples.value)).any():
            samples = samples.only(~is_missing)
        if not len(samples.value):
            return
        order = np.argsort(samples.signal.astype(np.uint16), kind="stable")
        time, value = times[samples.frame[order]].astype(float), samples.value[order]
        counts = np.bincount(samples.signal, minlength=self._count)
        seen = np.flatnonzero(counts)
        lasts = np.cumsum(counts[seen]) - 1
        firsts = lasts - counts[seen] + 1

        def before(series: np.ndarray, row: int) -> np.ndarray:
            shifted = np.roll(series, 1)
            shifted[firsts], self._last[row, seen] = self._last[row, seen], series[lasts]
            return shifted

        with np.errstate(over="ignore", invalid="ignore"):
            interval, step = time - before(time, 0), value - before(value, 1)
            paired, repeated = ~np.isnan(step), (step == before(step, 2)) & (step != 0)
            squares = np.minimum(np.where(paired, step * step, 0), 1e200)
        self._sums[0] += counts
        for row, series in enumerate((paired, step > 0, step < 0, repeated, squares), 1):
            self._sums[row, seen] += np.add.reduceat(series, firsts, dtype=float)
        self._low[seen] = np.minimum(self._low[seen], np.minimum.reduceat(value, firsts))
        self._high[seen] = np.maximum(self._high[seen], np.maximum.reduceat(value, firsts))
        timed = interval >= 0
        octaves = np.minimum(4 * np.log2(interval[timed] + 1), _INTERVAL_BINS - 1).astype(np.intp)
        bins = np.repeat(seen * _INTERVAL_BINS, counts[seen])[timed] + octaves
        self._intervals[0] += np.bincount(bins, minlength=self._intervals.shape[1])
        self._intervals[1] += np.bincount(bins, interval[timed], self._intervals.shape[1])

    def profiles(self) -> list[Profile]:
        profiles = []
        for index, (counts, totals) in enumerate(
            zip(*self._intervals.reshape(2, self._count, _INTERVAL_BINS), strict=True)
        ):
            samples, steps, rises, falls, repeated = map(int, self._sums[:5, index])
            low, high = (float(self._low[index]), float(self._high[index])) if samples else (None, None)
            intervals = tuple(
                (octave, int(counts[octave]), int(totals[octave])) for octave in np.flatnonzero(counts).tolist()
            )
            profiles.append(
                Profile(samples, low, high, steps, rises, falls, repeated, float(self._sums[5, index]), intervals)
            )
        return profiles
