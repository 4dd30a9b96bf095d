"""Drives, decoded to a table with a row per tick."""

import csv
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgevs_runtime.base.atomic import check_not_an_input, new_file, spreadsheet_text, warn_unless_named_as_csv
from edgevs_runtime.base.errors import EdgevsError, require
from edgevs_runtime.base.progress import progress
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings.drives import Drive, all_signals, choose_period, load_databases, open_drives
from edgevs_runtime.recordings.paths import Paths, as_paths, files_on_disk
from edgevs_runtime.recordings.tables.naming import numbered
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK, NEVER, Ticker, Ticks

log = logging.getLogger("edgevs")


def decode(
    files: Paths,
    dbc: Paths = (),
    *,
    out: str | Path,
    period: float | None = None,
    missing: Sequence[float] = (),
    time: Iterable[str] = (),
    shape: str | None = None,
    sheet: str | None = None,
) -> int:
    """Write the ticks as CSV, or as Parquet if `out` ends in .parquet. Gives the number of rows."""
    files, out = as_paths(files), Path(out)
    databases = load_databases(dbc, files)
    check_not_an_input(out, [*files_on_disk(files), *(database.path for database in databases)])
    write = _write_parquet if out.suffix.lower() in (".parquet", ".pq") else _write_csv
    if write is _write_csv:
        warn_unless_named_as_csv(out)
    drives = open_drives(files, databases, missing, as_hints(time, shape, sheet))
    names, step = [signal.name for signal in all_signals(drives, databases)], choose_period(drives, period)
    rows = 0

    def blocks() -> Iterator[np.ndarray]:
        nonlocal rows
        total = sum(drive.expected_ticks(step) for drive in drives)
        with progress("decoding", total) as advance:
            for ticks in _in_turn(drives, names, step):
                yield np.column_stack([ticks.times(step), ticks.values])
                rows += len(ticks)
                advance(len(ticks))

    with new_file(out) as scratch:
        write(scratch, [column.name for column in numbered([Signal(name) for name in ["time", *names]])], blocks())
        if not rows:
            raise EdgevsError(
                f"{drives[0].name} is shorter than one tick of {step / SECOND:g} s. Give a shorter --period"
            )
    return rows


def _in_turn(drives: Sequence[Drive], names: list[str], period: int) -> Iterator[Ticks]:
    """Only a jump of the clock tells a reader of the output where a drive ends."""
    longest_step, last_tick = Ticker(0, period).max_gap, None
    for drive in drives:
        pieces = drive.ticks(names, period)
        for place, ticks in enumerate(_without_leftovers(pieces) if drive.is_table else pieces):
            if place == 0 and last_tick is not None:
                step = (ticks.first - last_tick) * period
                runs_on = step == period and not np.isnan(ticks.values[0]).any()
                if -MAX_STEP_BACK <= step <= longest_step and not runs_on:
                    log.warning(
                        "%s begins about when the drive before it ends, so the output reads back as one run, in which "
                        "an empty cell holds the value before it. To keep them apart, decode each by itself",
                        drive.name,
                    )
            last_tick = ticks.first + len(ticks) - 1
            yield ticks


def _without_leftovers(pieces: Iterator[Ticks]) -> Iterator[Ticks]:
    """A table's empty cell holds the value before it only within a segment, since the next may be another drive."""
    return (replace(ticks, values=np.where(ticks.ages == NEVER, np.nan, ticks.values)) for ticks in pieces)


def _write_csv(path: Path, names: list[str], blocks: Iterator[np.ndarray]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(map(spreadsheet_text, names))
        cells = ",%.15g" * (len(names) - 1) + "\n"  # fewer digits than a float has, so that 0.1 * 3 is 0.3
        for block in blocks:
            file.writelines(repr(row[0]) + (cells % tuple(row[1:])).replace("nan", "") for row in block.tolist())


def _write_parquet(path: Path, names: list[str], blocks: Iterator[np.ndarray]) -> None:
    arrow, parquet = (require(module, "train", "writing Parquet") for module in ("pyarrow", "pyarrow.parquet"))
    schema = arrow.schema([(name, arrow.float64()) for name in names])
    with parquet.ParquetWriter(path, schema) as writer:
        for block in blocks:
            writer.write_table(
                arrow.table([arrow.array(column, from_pandas=True) for column in block.T.copy()], schema=schema)
            )
