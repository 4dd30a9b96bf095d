"""Tables (CSV, TSV, space-separated, Parquet, Excel, DataFrames) and instruments' files, through pandas."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, counted, first_line, listed
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import MAX_SIGNALS
from edgevs_runtime.recordings.tables.blocks import open_blocks
from edgevs_runtime.recordings.tables.cells import Cells
from edgevs_runtime.recordings.tables.clock import find_clocks, is_index_of_times
from edgevs_runtime.recordings.tables.cyclers import warn_of_unsigned_current
from edgevs_runtime.recordings.tables.dialect import Unclear
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.pace import Pace
from edgevs_runtime.recordings.tables.series import Series, joined, read_long, read_paired
from edgevs_runtime.recordings.tables.shapes import Long, Paired, find_shape
from edgevs_runtime.recordings.tables.wide import Rows, read_wide
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK

MAX_ROWS = 50_000_000
MANY_SEGMENTS = 4


class Table:
    """A table of any shape, read once."""

    def __init__(self, path: Path, missing: Sequence[float] = (), hints: Hints | None = None) -> None:
        self.damage, self.findings, self.row_count = Damage(), Findings(), 0
        hints = hints or Hints()
        try:
            with open_blocks(path, hints.sheet, self.damage, self.findings) as groups:
                parts = [self._read(header, self._counted(frames), missing, hints) for header, frames in groups]
            self.content = parts[0] if len(parts) == 1 else self._joined(parts)
        except Unclear as error:
            raise EdgevsError(f"{path}: {error}") from error
        except (ValueError, OverflowError, OSError) as error:
            raise EdgevsError(f"{path} cannot be read as a table: {first_line(error)}. Save it again as CSV") from error
        if isinstance(self.content, Series) and self.content.faster:
            names = listed([f"'{name}'" for name in self.content.faster])
            self.findings.warn(
                f"its signals have different rates, and at its period of {self.content.period / SECOND:g} s a tick "
                f"takes only the last of several values of {names}. A shorter --period keeps more"
            )
        self.span = self._span()  # the first time, the last, and the duration, in microseconds

    def _span(self) -> tuple[int, int, int]:
        content = self.content
        if content.times is None:
            return 0, 0, 0
        period = content.period or 0
        pace = (content.pace if isinstance(content, Rows) else None) or Pace(period, period)
        steps, breaks = np.diff(content.times), pace.breaks(content.times)
        if breaks.sum() + 1 >= MANY_SEGMENTS:
            back = int(np.sum(steps < -MAX_STEP_BACK))
            self.findings.warn(
                f"its clock cuts it into {breaks.sum() + 1:,} segments, by {counted(back, 'step')} back and "
                f"{counted(int(breaks.sum()) - back, 'gap')} of over {pace.longest_step / SECOND:g} s, and a sensor "
                "starts anew in each. If it is one run, choose another clock with --time, or a longer --period"
            )
        duration = int(steps[~breaks].clip(0).sum()) + (period if isinstance(content, Rows) else 0)
        return int(content.times[0]), int(content.times[-1]), duration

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
        header = _with_index_judged(header, first)
        if "none" in hints.time:
            header = replace(header, step=None)
        frames, cells = chain([first], frames), Cells(header, missing)
        shape = None if header.is_timed else find_shape(first, header, hints.shape, self.findings)
        if isinstance(shape, Paired):
            return read_paired(frames, header, shape, hints.time, cells, self.damage, self.findings)
        clocks = find_clocks(first, header, hints.time, self.findings, is_long=shape is not None)
        if isinstance(shape, Long):
            return read_long(frames, header, shape, clocks, cells, self.damage, self.findings)
        warn_of_unsigned_current(first, header, self.findings)
        return read_wide(frames, header, clocks, cells, self.damage, self.findings)

    def _joined(self, parts: list[Rows | Series]) -> Rows | Series:
        """The groups that have a clock; or if none has, the largest."""
        kept = [part for part in parts if part.times is not None] or parts[:1]
        if left_out := [f"'{signal.name}'" for part in parts if part not in kept for signal in part.signals]:
            self.findings.guesses = [
                g for g in self.findings.guesses if kept[0].times is None or "no clock" not in g.text
            ]
            self.findings.warn(
                f"left out {listed(left_out)}, for which it has no times. Save each signal with a clock of its length"
            )
        return kept[0] if len(kept) == 1 else joined(kept, self.findings)


def _with_index_judged(header: Header, frame: Any) -> Header:
    """A first column that alone has no name is a data frame's index, which may hold the times."""
    is_unnamed = header.names[0] in ("column1", "Unnamed: 0")  # the latter, once pandas has read and saved it again
    if header.has_index or (is_unnamed and any(map(header.is_named, header.columns[1:2]))):
        return replace(header, index_has_times=is_index_of_times(frame[0], header.decimal))
    return header
