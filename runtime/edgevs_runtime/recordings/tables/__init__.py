"""Tables (CSV, TSV, space-separated, Parquet, Excel), through pandas."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bus.signals import MAX_SIGNALS
from edgevs_runtime.recordings.tables.blocks import open_blocks
from edgevs_runtime.recordings.tables.cells import Cells
from edgevs_runtime.recordings.tables.clock import find_clock
from edgevs_runtime.recordings.tables.dialect import Unclear
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.series import Series, read_long, read_paired
from edgevs_runtime.recordings.tables.shapes import Long, Paired, find_shape
from edgevs_runtime.recordings.tables.wide import Rows

MAX_ROWS = 50_000_000


class Table:
    """A table of any shape, read once."""

    def __init__(self, path: Path, missing: Sequence[float] = (), hints: Hints | None = None) -> None:
        self.damage, self.findings, self.row_count = Damage(), Findings(), 0
        hints = hints or Hints()
        try:
            with open_blocks(path, hints.sheet, self.damage, self.findings) as (header, frames):
                self.content = self._read(header, self._counted(frames), missing, hints)
        except Unclear as error:
            raise EdgevsError(f"{path}: {error}") from error
        except (ValueError, OverflowError, OSError) as error:
            raise EdgevsError(f"{path} cannot be read as a table: {first_line(error)}. Save it again as CSV") from error

    @property
    def span(self) -> tuple[int, int, int]:
        """The first time, the last, and the duration, in microseconds."""
        content = self.content
        if content.times is None:
            return 0, 0, 0
        times = content.times[np.isfinite(content.times)]
        if isinstance(content, Rows):
            duration = (content.period or 0) * self.row_count
        else:
            steps = np.diff(times)
            duration = int(steps[(steps > 0) & (steps <= 100 * content.period)].sum())
        return int(times[0]), int(times[-1]), duration

    def _counted(self, frames: Iterator[Any]) -> Iterator[Any]:
        for frame in frames:
            if len(frame := frame.dropna(how="all")):
                self.row_count += len(frame)
                if self.row_count > MAX_ROWS:
                    raise Unclear(f"it has more than the limit of {MAX_ROWS:,} rows. Split it into several files")
                yield frame

    def _read(self, header: Header, frames: Iterator[Any], missing: Sequence[float], hints: Hints) -> Rows | Series:
        if len(header.names) > MAX_SIGNALS:
            raise Unclear(f"it has {len(header.names):,} columns, past the limit of {MAX_SIGNALS:,}. Is it transposed?")
        if (first := next(frames, None)) is None:
            raise Unclear("it has no rows of numbers. Check that the export finished")
        frames, cells = chain([first], frames), Cells(header, missing)
        shape = find_shape(first, header, hints.shape, self.findings)
        if isinstance(shape, Paired):
            return read_paired(frames, header, shape, hints.time, cells, self.damage, self.findings)
        clock = find_clock(first, header, hints.time, self.findings, is_long=shape is not None)
        if isinstance(shape, Long):
            return read_long(frames, header, shape, clock, cells, self.damage, self.findings)
        return Rows(frames, header, clock, cells, self.damage, self.findings)
