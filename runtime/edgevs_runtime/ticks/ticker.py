"""Samples to ticks: the last value at or before each whole multiple of the period, and its age."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.bus.frames import SECOND

NEVER = 65_535  # the age of a signal that is missing: not yet seen in this segment, or said to be not available
MAX_STEP_BACK = SECOND  # less than this is loggers' jitter between buses, and counts as no time passing
MAX_GAP = 10 * SECOND  # or five periods, if that is longer
_LONG_AGO = -(1 << 61)
_SAMPLES_AT_ONCE = 16_384  # keeps the working arrays in the processor's cache
_CELLS_AT_ONCE = 500_000

# Gives the samples in a slice of a batch, told the tick (from 0) that each of its frames belongs to.
Sampler = Callable[[slice, np.ndarray | None], Samples]


@dataclass(frozen=True)
class Ticks:
    """Consecutive ticks of one segment."""

    first: int  # in periods since the clock's zero
    values: np.ndarray  # (tick, signal) float64: the last good one, or NaN before the first
    ages: np.ndarray  # (tick, signal) uint16: ticks since the signal was updated; real ages stop one short of NEVER
    starts_segment: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def parts(self, most_ticks: int, signals: int | None = None) -> Iterator["Ticks"]:
        """In pieces, with only the first `signals` columns."""
        for start in range(0, len(self), most_ticks):
            cells = slice(start, start + most_ticks), slice(signals)
            yield Ticks(self.first + start, self.values[cells], self.ages[cells], self.starts_segment and not start)

    def times(self, period: int) -> np.ndarray:
        """In seconds."""
        return (self.first + np.arange(len(self))) * period / SECOND


def period_in_microseconds(seconds: float) -> int:
    if not 1e-4 <= seconds <= 1e8:
        raise EdgevsError(f"a period of {seconds:g} s is outside 0.0001 s to 3 years. Give --period in seconds, as 0.1")
    return round(seconds * SECOND)


class Ticker:
    """A tick is given out once the clock has passed it, so it never depends on what comes later."""

    def __init__(self, signal_count: int, period: int, row_step: int = 0, is_table: bool = False) -> None:
        self.period, self._is_table = period, is_table
        self.max_gap = max(MAX_GAP, 5 * period, 5 * row_step)
        self.clock: int | None = None
        self.segments = 0
        self._last_time = 0  # of the latest frame, which may lie before the clock
        self._open = 0  # the tick that samples now go to
        self._starts_segment = False
        self._values = np.full(signal_count, np.nan)
        self._updated = np.full(signal_count, _LONG_AGO)

    @property
    def next_time(self) -> int:
        """When the next tick falls."""
        return self._open * self.period

    def keep_signals(self, previous: np.ndarray) -> None:
        """Change the signals. `previous` has each one's former index, or -1 if it is new."""
        self._values = np.append(self._values, np.nan)[previous]
        self._updated = np.append(self._updated, _LONG_AGO)[previous]

    def feed(self, times: np.ndarray, sampler: Sampler) -> Iterator[Ticks]:
        """Take a batch of frames (or rows) with these times."""
        if not len(times):
            return
        steps = np.diff(times, prepend=times[0] if self.clock is None else self._last_time)
        self._last_time = int(times[-1])
        breaks = np.flatnonzero((steps < -MAX_STEP_BACK) | (steps > self.max_gap)).tolist()
        starts = sorted({0, *breaks})
        for start, stop in zip(starts, [*starts[1:], len(times)], strict=True):
            if self.clock is None or start > 0 or breaks[:1] == [0]:
                yield from self.finish()
                self._start_segment(int(times[start]))
            assert self.clock is not None
            clock = np.maximum.accumulate(np.maximum(times[start:stop], self.clock))
            yield from self._feed_segment(np.maximum(-(-clock // self.period), self._open), start, sampler)
            self.clock = int(clock[-1])

    def advance(self, now: int) -> Iterator[Ticks]:
        """Let time pass with no frame."""
        return self.feed(np.array([now]), _no_samples)

    def finish(self) -> Iterator[Ticks]:
        """The open tick, if the clock has reached it. A table's last row is whole, so it always gets its tick."""
        if self.clock is not None and (self._is_table or self.clock == self.next_time):
            yield from self._fill(np.array([1]), _no_samples())

    def _start_segment(self, time: int) -> None:
        self.clock, self._open, self._starts_segment = time, -(-time // self.period), True
        self._updated[:] = _LONG_AGO
        self.segments += 1

    def _feed_segment(self, ticks: np.ndarray, offset: int, sampler: Sampler) -> Iterator[Ticks]:
        most_ticks = max(1, _CELLS_AT_ONCE // max(1, len(self._values)))
        start = 0
        while start < len(ticks):
            stop = min(start + _SAMPLES_AT_ONCE, int(np.searchsorted(ticks, self._open + most_ticks, "right")))
            if stop <= start:
                yield from self._fill(np.array([most_ticks]), _no_samples())
                continue
            rows = ticks[start:stop] - self._open
            yield from self._fill(rows, sampler(slice(offset + start, offset + stop), rows))
            start = stop

    def _fill(self, rows: np.ndarray, samples: Samples) -> Iterator[Ticks]:
        count, closed = len(self._values), int(rows[-1])
        sample_rows = rows[samples.frame]
        cells, sample_ticks = sample_rows * count + samples.signal, sample_rows + self._open
        numbers = np.arange(count, count + len(cells))
        newest = newest_good = self._newest(closed + 1, cells, numbers)
        if (is_missing := np.isnan(samples.value)).any():
            sample_ticks[is_missing] = _LONG_AGO
            newest_good = self._newest(closed + 1, cells[~is_missing], numbers[~is_missing])
        values = np.concatenate([self._values, samples.value])[newest_good]
        updated = np.concatenate([self._updated, sample_ticks])[newest]
        first, starts_segment = self._open, self._starts_segment
        self._values, self._updated, self._open = values[-1].copy(), updated[-1].copy(), first + closed
        if closed:
            self._starts_segment = False
            ages = np.minimum(np.arange(first, first + closed)[:, None] - updated[:-1], NEVER - 1).astype(np.uint16)
            ages += updated[:-1] == _LONG_AGO
            yield Ticks(first, values[:-1], ages, starts_segment)

    def _newest(self, ticks: int, cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """(tick, signal): the number of the newest sample. The values held from before are numbered first."""
        newest = np.zeros((ticks, len(self._values)), np.intp)
        newest[0] = np.arange(len(self._values))
        newest.ravel()[cells] = numbers
        return np.maximum.accumulate(newest, axis=0, out=newest)


def _no_samples(*_: object) -> Samples:
    return Samples(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
