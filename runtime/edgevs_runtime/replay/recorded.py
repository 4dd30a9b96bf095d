"""A drive's ticks, read once and kept, so that they can be run several times and shown beside the readings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from edgevs_runtime.ticks.ticker import Ticks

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
    def of(cls, names: Sequence[str], blocks: Sequence[Ticks]) -> "Recorded":
        first_rows = np.cumsum([0, *map(len, blocks)])[:-1]
        return cls(
            list(names),
            np.concatenate([np.arange(block.first, block.first + len(block)) for block in blocks]),
            np.concatenate([block.values for block in blocks]),
            np.concatenate([block.ages for block in blocks]),
            first_rows[[block.starts_segment for block in blocks]],
        )

    def blocks(self, names: Sequence[str], start: int = 0, stop: int | None = None) -> Iterator[Ticks]:
        """These rows and signals, in pieces."""
        stop = len(self) if stop is None else stop
        new_segments = [row for row in self.segment_starts.tolist() if start < row < stop]
        for first, end in pairwise(sorted({*range(start, stop, _TICKS_AT_ONCE), *new_segments, stop})):
            yield self.stretch(names, first, end)

    def stretch(self, names: Sequence[str], start: int, stop: int) -> Ticks:
        """A copy of some rows of one segment."""
        columns = [self.names.index(name) for name in names]
        values, ages = (array[start:stop].take(columns, 1) for array in (self.values, self.ages))
        return Ticks(int(self.ticks[start]), values, ages, start in self.segment_starts)

    def series(self, name: str, max_age: int) -> np.ndarray:
        """(row,), with NaN where the signal is older than that."""
        column = self.names.index(name)
        return np.where(self.ages[:, column] <= max_age, self.values[:, column], np.nan)

    def rows_left(self) -> np.ndarray:
        """(row,): how many rows its segment has from each one on."""
        rows, ends = np.arange(len(self)), np.append(self.segment_starts, len(self))
        return ends[ends.searchsorted(rows, "right")] - rows

    def later(self, series: np.ndarray, ticks: int) -> np.ndarray:
        """What a series is so many ticks after each row; NaN where the drive lacks that tick."""
        rows = np.minimum(np.arange(len(self)) + ticks, len(self) - 1)
        return np.where(self.ticks[rows] == self.ticks + ticks, series[rows], np.nan)
