"""The usual table: one clock, and a column per signal."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from edgevs_runtime.base.spool import Spool
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.decoding import Samples
from edgevs_runtime.recordings.tables.cells import Cells
from edgevs_runtime.recordings.tables.clock import Clock, read_times
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.naming import column_signals
from edgevs_runtime.recordings.tables.stamps import usual_step
from edgevs_runtime.ticks.ticker import Sampler


class Rows:
    """Its values wait on disk. `times` is None where it has no clock."""

    def __init__(
        self,
        frames: Iterator[Any],
        header: Header,
        clock: Clock | None,
        cells: Cells,
        damage: Damage,
        findings: Findings,
    ) -> None:
        import pandas as pd

        self._spool = Spool()
        time_columns = sorted({*(clock.columns if clock else []), *([0] if header.has_index else [])})
        stamps = []
        for frame in frames:
            stamps.append(frame[time_columns])
            self._spool.append(cells.convert(frame, time_columns))
        self._kept = cells.signal_columns(time_columns)
        self.signals = column_signals(header, self._kept, damage)
        damage.remarks += cells.remarks(self._kept)
        self.times = read_times(pd.concat(stamps), clock, header, damage, findings) if clock else None
        self.period = None if self.times is None else usual_step(self.times)
        self.has_one_raster = True
        if clock and self.times is not None and np.sum(np.diff(self.times) == 0) > (len(self.times) - 1) / 3:
            damage.remarks.append(
                f"many rows share their time in '{header.names[clock.column]}', and a tick takes only the last of "
                "them. If each row is one reading, add --shape long=NAME,VALUE; to keep all rows, --time none"
            )

    def rows(self, period: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Times and values (row, signal), with NaN for an empty cell. Without a clock, rows are `period` apart."""
        start = 0
        for (values,) in self._spool:
            stop = start + len(values)
            times = np.arange(start, stop) * float(period) if self.times is None else self.times[start:stop]
            timed = np.isfinite(times)
            yield times[timed].astype(np.int64), values[timed][:, self._kept]
            start = stop

    def batches(self, names: Sequence[str], period: int) -> Iterator[tuple[np.ndarray, Sampler]]:
        places = {signal.name: column for column, signal in enumerate(self.signals)}
        columns = [places.get(name, -1) for name in names]
        for times, values in self.rows(period):
            with_empty_column = np.column_stack([values, np.full(len(values), np.nan)])
            yield times, partial(_samples, with_empty_column[:, columns])


def _samples(values: np.ndarray, rows: slice, _ticks: np.ndarray | None) -> Samples:
    row, column = np.nonzero(~np.isnan(values[rows]))
    return Samples(row, column, values[rows][row, column])
