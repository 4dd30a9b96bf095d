"""Samples to ticks: the last value at or before each whole multiple of the period, and its age."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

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

Time = TypeVar("Time", int, np.ndarray)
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

    def part(self, start: int, stop: int | None = None) -> "Ticks":
        rows = slice(start, stop)
        return Ticks(self.first + start, self.values[rows], self.ages[rows], self.starts_segment and not start)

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


def _tick_of(time: Time, period: int) -> Time:
    """The first tick at or after it."""
    return -(-time // period)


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
        for start, stop, follows_jump in self._between_jumps(times):
            if follows_jump:
                yield from self.finish()
                self._start_segment(int(times[start]))
            assert self.clock is not None
            clock = np.maximum.accumulate(np.maximum(times[start:stop], self.clock))
            ticks = np.maximum(_tick_of(clock, self.period), self._open)
            yield from self._feed_segment(ticks, start, sampler)
            self.clock = int(clock[-1])
        self._last_time = int(times[-1])

    def _between_jumps(self, times: np.ndarray) -> Iterator[tuple[int, int, bool]]:
        """The start and stop of each stretch without a jump of the clock, and whether one comes before it."""
        steps = times[1:] - times[:-1]
        jumps = (((steps < -MAX_STEP_BACK) | (steps > self.max_gap)).nonzero()[0] + 1).tolist()
        runs_on = self.clock is not None and -MAX_STEP_BACK <= int(times[0]) - self._last_time <= self.max_gap
        for start, stop in zip([0, *jumps], [*jumps, len(times)], strict=True):
            yield start, stop, start > 0 or not runs_on

    def advance(self, now: int) -> Iterator[Ticks]:
        """Let time pass with no frame."""
        return self.feed(np.array([now]), _no_samples)

    def finish(self) -> Iterator[Ticks]:
        """The open tick, if the clock has reached it. A table's last row is whole, so it always gets its tick."""
        if self.clock is not None and (self._is_table or self.clock == self.next_time):
            yield from self._fill(np.array([1]), _no_samples())

    def _start_segment(self, time: int) -> None:
        self.clock = time
        self._open = _tick_of(time, self.period)
        self._starts_segment = True
        self._updated[:] = _LONG_AGO
        self.segments += 1

    def _feed_segment(self, ticks: np.ndarray, offset: int, sampler: Sampler) -> Iterator[Ticks]:
        most_ticks = max(1, _CELLS_AT_ONCE // max(1, len(self._values)))
        start = 0
        while start < len(ticks):
            stop = min(start + _SAMPLES_AT_ONCE, int(ticks.searchsorted(self._open + most_ticks, "right")))
            if stop <= start:
                yield from self._fill(np.array([most_ticks]), _no_samples())
                continue
            rows = ticks[start:stop] - self._open
            yield from self._fill(rows, sampler(slice(offset + start, offset + stop), rows))
            start = stop

    def _fill(self, rows: np.ndarray, samples: Samples) -> Iterator[Ticks]:
        """`rows` has each frame's tick, counted from the open one. All before the last frame's are closed."""
        count, closed = len(self._values), int(rows[-1])
        sample_rows = rows.take(samples.frame)
        cells = sample_rows * count + samples.signal
        numbers = np.arange(count, count + len(cells))
        sample_ticks = sample_rows + self._open
        newest = newest_good = self._newest(closed + 1, cells, numbers)
        if np.count_nonzero(is_missing := np.isnan(samples.value)):
            sample_ticks[is_missing] = _LONG_AGO
            newest_good = self._newest(closed + 1, cells[~is_missing], numbers[~is_missing])
        values = np.concatenate([self._values, samples.value]).take(newest_good)
        updated = np.concatenate([self._updated, sample_ticks]).take(newest)
        self._values, self._updated = values[-1].copy(), updated[-1].copy()
        if closed:
            ticks = Ticks(self._open, values[:-1], _ages(self._open, updated[:-1]), self._starts_segment)
            self._open += closed
            self._starts_segment = False
            yield ticks

    def _newest(self, ticks: int, cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """(tick, signal): the number of the newest sample. The values held from before are numbered first."""
        newest = np.zeros((ticks, len(self._values)), np.intp)
        newest[0] = np.arange(len(self._values))
        newest.ravel()[cells] = numbers
        return np.maximum.accumulate(newest, axis=0, out=newest)


def _ages(first: int, updated: np.ndarray) -> np.ndarray:
    now = np.arange(first, first + len(updated))[:, None]
    ages = np.minimum(now - updated, NEVER - 1).astype(np.uint16)
    ages[updated == _LONG_AGO] = NEVER
    return ages


def _no_samples(*_: object) -> Samples:
    return Samples(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
