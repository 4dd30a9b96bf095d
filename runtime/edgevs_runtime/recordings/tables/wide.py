"""The usual table: one clock, and a column per signal."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from edgevs_runtime.base.spool import Spool
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings.tables.cells import Cells
from edgevs_runtime.recordings.tables.clock import Clock, columns_of
from edgevs_runtime.recordings.tables.clock_choice import choose_clock
from edgevs_runtime.recordings.tables.clock_repair import repaired
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.naming import column_signals
from edgevs_runtime.ticks.ticker import Sampler

_TICKS_AT_ONCE = 2_000_000
_ROWS_TO_JUDGE = 2000


class Rows:
    """Its values wait on disk. `times` is None where it has no clock, and leaves out rows that have no time."""

    has_one_raster = True

    def __init__(
        self, signals: list[Signal], spool: Spool, columns: list[int], times: np.ndarray | None, findings: Findings
    ) -> None:
        self.signals, self._spool, self._columns = signals, spool, columns
        self.times, self.pace = None, None
        if times is not None:
            self._is_timed = np.isfinite(times)
            self.times, self.pace = repaired(times[self._is_timed], self._is_dense(), findings)
        self.period = self.pace.period if self.pace else None

    def _is_dense(self) -> bool:
        """Whether a row mostly fills the cells that the row before it filled."""
        (values,) = next(iter(self._spool))
        filled = np.isfinite(values[:_ROWS_TO_JUDGE, self._columns])
        return bool(np.sum(filled[1:] & filled[:-1]) > 0.5 * filled[1:].sum())

    def _values(self) -> Iterator[tuple[slice, np.ndarray]]:
        read = given = 0
        for (block,) in self._spool:
            values = block if self.times is None else block[self._is_timed[read : read + len(block)]]
            yield slice(given, given + len(values)), values[:, self._columns]
            read, given = read + len(block), given + len(values)

    def rows(self, period: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Times and values (row, signal), with NaN for an empty cell. Without a clock, rows are `period` apart."""
        for part, values in self._values():
            times = np.arange(part.start, part.stop) * period if self.times is None else self.times[part]
            yield times.astype(np.int64), values

    def batches(self, names: Sequence[str], period: int | None) -> Iterator[tuple[np.ndarray, Sampler]]:
        """For ticks of this period; or with None, the rows as they were recorded."""
        places = {signal.name: column for column, signal in enumerate(self.signals)}
        columns = [places.get(name, -1) for name in names]
        for times, rows, values in self._for_ticks(period):
            with_empty_column = np.column_stack([values, np.full(len(values), np.nan)])
            yield times, partial(_samples, with_empty_column[:, columns], rows)

    def _for_ticks(self, period: int | None) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some times, the row of each, and the values of those rows."""
        if period is None or self.pace is None or self.times is None:
            for times, values in self.rows(period or SECOND):
                yield times, np.arange(len(times)), values
            return
        fits = self.pace.fits(period)
        every = (self.pace.on_ticks(self.times, period) if fits else self.times).astype(np.int64)
        stride = period if fits else max(period, self.pace.period)
        repeats = self.pace.repeats(every, stride)
        for part, values in self._values():
            ends = np.cumsum(repeats[part])
            for start in range(0, ends[-1] if len(ends) else 0, _TICKS_AT_ONCE):
                places = np.arange(start, min(start + _TICKS_AT_ONCE, ends[-1]))
                rows = np.searchsorted(ends, places, "right")
                held_for = places - (ends - repeats[part])[rows]
                yield every[part][rows] + stride * held_for, rows, values

    def on_tick_clock(self, times: np.ndarray, period: int) -> np.ndarray:
        if self.pace is None or self.times is None or not self.pace.fits(period):
            return times
        return times + np.interp(times, self.times, self.pace.drift(self.times, period)).astype(np.int64)


def _samples(values: np.ndarray, rows: np.ndarray, part: slice, _ticks: np.ndarray | None) -> Samples:
    wanted = values[rows[part]]
    row, column = np.nonzero(~np.isnan(wanted))
    return Samples(row, column, wanted[row, column])


def read_wide(
    frames: Iterable[Any], header: Header, clocks: list[Clock], cells: Cells, damage: Damage, findings: Findings
) -> Rows:
    """A column of numbers that might have been the clock, and is not, is a signal."""
    import pandas as pd

    spool, stamps = Spool(), []
    passed_over = columns_of([clock for clock in clocks if clock.is_written_out or len(clocks) == 1])
    for frame in frames:
        stamps.append(frame[columns_of(clocks)])
        spool.append(cells.convert(frame, passed_over))
    times, no_signals = None, {*passed_over, *([0] if header.has_index else [])}
    if clocks:
        clock, times = choose_clock(pd.concat(stamps), clocks, header, damage, findings)
        no_signals.update(clock.columns)
    elif header.step:
        times = np.round(np.arange(sum(map(len, stamps))) * header.step * SECOND)
    cells.forget(sorted(no_signals))
    kept = cells.signal_columns(sorted(no_signals))
    signals = column_signals(header, kept, damage)
    damage.remarks += cells.remarks(kept)
    return Rows(signals, spool, kept, times, findings)
