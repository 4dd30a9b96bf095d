"""Tables (CSV, TSV, space-separated, Parquet), through pandas."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, first_line, listed
from edgevs_runtime.base.spool import Spool
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.signals import MAX_SIGNALS, Signal
from edgevs_runtime.recordings.tables import clock
from edgevs_runtime.recordings.tables.blocks import Blocks, open_blocks
from edgevs_runtime.recordings.tables.cells import Cells
from edgevs_runtime.recordings.tables.dialect import Unclear
from edgevs_runtime.recordings.tables.naming import numbered, unit_in

MAX_ROWS = 50_000_000


class Table:
    """A table, read once. `times` is None where it has no time column."""

    def __init__(self, path: Path, missing: Sequence[float] = ()) -> None:
        self.path, self.damage, self._spool = path, Damage(), Spool()
        try:
            self._read(open_blocks(path, self.damage), missing)
        except Unclear as error:
            raise EdgevsError(f"{path}: {error}") from error
        except (ValueError, OSError) as error:
            raise EdgevsError(f"{path} cannot be read as a table: {first_line(error)}. Save it again as CSV") from error

    def rows(self, period: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Times and values (row, signal), with NaN for an empty cell."""
        start = 0
        for (values,) in self._spool:
            stop = start + len(values)
            times = np.arange(start, stop) * float(period) if self.times is None else self.times[start:stop]
            timed = np.isfinite(times)
            yield times[timed].astype(np.int64), values[timed][:, self._kept]
            start = stop

    def _read(self, blocks: Blocks, missing: Sequence[float]) -> None:
        names, units = blocks.names, blocks.units
        if len(names) > MAX_SIGNALS:
            raise Unclear(f"it has {len(names):,} columns, past the limit of {MAX_SIGNALS:,}. Is it transposed?")
        cells, stamps, timed = Cells(names, blocks.decimal, missing), [], list[int]()
        self.row_count = 0
        for frame in (frame.dropna(how="all") for frame in blocks.frames):
            if len(frame):
                timed = timed if self.row_count else clock.find_time_columns(frame, names)
                stamps.append(frame[timed])
                self._spool.append(cells.convert(frame, timed))
                self.row_count += len(frame)
            if self.row_count > MAX_ROWS:
                raise Unclear(f"it has more than the limit of {MAX_ROWS:,} rows. Split it into several files")
        if not cells.numbers.any():
            raise Unclear("it has no rows of numbers. Check that the export finished")
        # An empty column is a signal only if it has a name of its own.
        named = [c not in timed and not re.fullmatch(r"column\d+", name) for c, name in enumerate(names)]
        self._kept = np.flatnonzero((cells.numbers > cells.words) | ((cells.words == 0) & named)).tolist()
        written = [Signal(names[column], units[column] or unit_in(names[column])) for column in self._kept]
        self.signals = numbered(written)
        if renamed := [f"'{new.name}'" for new, old in zip(self.signals, written, strict=True) if new != old]:
            self.damage.remarks.append(f"a column's name is repeated, so the later one is read as {listed(renamed)}")
        self.damage.remarks += cells.remarks(self._kept)
        self.times = (
            clock.read_times(stamps, names[timed[0]], units[timed[0]], blocks.decimal, self.damage) if timed else None
        )
        self.period = None if self.times is None else clock.usual_step(self.times)
