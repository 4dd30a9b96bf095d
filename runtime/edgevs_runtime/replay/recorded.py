"""A drive's ticks, read once and kept, so that they can be run several times and shown beside the readings."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from edgevs_runtime.base.spool import Spool
from edgevs_runtime.replay.spill import Spill, page_out
from edgevs_runtime.ticks.ticker import NEVER, Ticks

_TICKS_AT_ONCE = 2048


@dataclass(frozen=True)
class Recorded:
    """All segments in a row. A *row* is a place in these arrays, and a *tick* counts from the clock's zero."""

    names: list[str]
    ticks: np.ndarray  # (row,)
    values: np.ndarray  # (row, signal)
    ages: np.ndarray  # (row, signal)
    segment_starts: np.ndarray  # rows

    def __len__(self) -> int:
        return len(self.ticks)

    @classmethod
    def of(cls, names: Sequence[str], blocks: Iterable[Ticks], spill: Spill) -> "Recorded":
        """A signal's values lie together, so that reading one pages in no other. That takes the length beforehand."""
        spool, segment_starts, length = Spool(), [], 0
        for block in blocks:
            spool.append(block.first + np.arange(len(block)), block.values, block.ages)
            if block.starts_segment:
                segment_starts.append(length)
            length += len(block)
        ticks = spill.empty((length,), np.int64)
        values, ages = (spill.empty((len(names), length), dtype).T for dtype in (float, np.uint16))
        start = 0
        for parts in spool:
            rows = slice(start, start + len(parts[0]))
            ticks[rows], values[rows], ages[rows] = parts
            page_out(ticks, values, ages)
            start = rows.stop
        return cls(list(names), ticks, values, ages, np.array(segment_starts, int))

    def blocks(self, names: Sequence[str], start: int = 0, stop: int | None = None) -> Iterator[Ticks]:
        """These rows and signals, in pieces."""
        stop = len(self) if stop is None else stop
        new_segments = [row for row in self.segment_starts.tolist() if start < row < stop]
        for first, end in pairwise(sorted({*range(start, stop, _TICKS_AT_ONCE), *new_segments, stop})):
            yield self.stretch(names, first, end)

    def stretch(self, names: Sequence[str], start: int, stop: int) -> Ticks:
        """A copy of some rows of one segment."""
        columns = [self.names.index(name) for name in names]
        values, ages = (np.ascontiguousarray(array[start:stop, columns]) for array in (self.values, self.ages))
        page_out(self.values, self.ages)
        return Ticks(int(self.ticks[start]), values, ages, start in self.segment_starts)

    def series(self, name: str, max_age: int) -> np.ndarray:
        """(row,), with NaN where the signal is older than that."""
        column = self.names.index(name)
        series = np.where(self.ages[:, column] <= max_age, self.values[:, column], np.nan)
        page_out(self.values, self.ages)
        return series

    def has_come(self, name: str) -> bool:
        youngest = self.ages[:, self.names.index(name)].min()
        page_out(self.ages)
        return bool(youngest != NEVER)

    def rows_left(self) -> np.ndarray:
        """(row,): how many rows its segment has from each one on."""
        rows, ends = np.arange(len(self)), np.append(self.segment_starts, len(self))
        return ends[ends.searchsorted(rows, "right")] - rows

    def later(self, series: np.ndarray, ticks: int) -> np.ndarray:
        """What a series is so many ticks after each row; NaN where the drive lacks that tick."""
        rows = np.minimum(np.arange(len(self)) + ticks, len(self) - 1)
        return np.where(self.ticks[rows] == self.ticks + ticks, series[rows], np.nan)
