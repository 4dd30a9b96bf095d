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


class Profiler:
    def __init__(self, count: int) -> None:
        self._count = count
        self._last = np.full((3, count), np.nan)  # time, value and step of each signal's latest sample
        self._low, self._high = np.full(count, np.inf), np.full(count, -np.inf)
        self._sums = np.zeros((6, count))  # samples, steps, rises, falls, repeated steps, step squares
        self._intervals = np.zeros((2, count * _INTERVAL_BINS))  # counts and totals, by signal and quarter octave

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
            """Each sample's predecessor, from an earlier batch for a signal's first."""
            shifted = np.roll(series, 1)
            shifted[firsts] = self._last[row, seen]
            self._last[row, seen] = series[lasts]
            return shifted

        with np.errstate(over="ignore", invalid="ignore"):
            interval = time - before(time, 0)
            step = value - before(value, 1)
            paired = ~np.isnan(step)
            repeated = (step == before(step, 2)) & (step != 0)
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
        return [self._profile(signal) for signal in range(self._count)]

    def _profile(self, signal: int) -> Profile:
        samples, steps, rises, falls, repeated_steps = map(int, self._sums[:5, signal])
        if not samples:
            return Profile()
        counts, totals = self._intervals.reshape(2, self._count, _INTERVAL_BINS)[:, signal]
        octaves = np.flatnonzero(counts).tolist()
        return Profile(
            samples=samples,
            low=float(self._low[signal]),
            high=float(self._high[signal]),
            steps=steps,
            rises=rises,
            falls=falls,
            repeated_steps=repeated_steps,
            step_squares=float(self._sums[5, signal]),
            intervals=tuple((octave, int(counts[octave]), int(totals[octave])) for octave in octaves),
        )
