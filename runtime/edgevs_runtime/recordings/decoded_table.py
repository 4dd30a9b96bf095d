"""Drives, decoded to a table with a row per tick."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from edgevs_runtime.base.atomic import check_not_an_input, new_file, spreadsheet_text
from edgevs_runtime.base.errors import EdgevsError, require
from edgevs_runtime.base.progress import progress
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings.drives import (
    Paths,
    all_signals,
    as_paths,
    choose_period,
    files_on_disk,
    load_databases,
    open_drives,
)
from edgevs_runtime.recordings.tables.naming import numbered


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
    drives = open_drives(files, databases, missing, as_hints(time, shape, sheet))
    names, step = [signal.name for signal in all_signals(drives, databases)], choose_period(drives, period)
    rows = 0

    def blocks() -> Iterator[np.ndarray]:
        nonlocal rows
        total = sum(drive.expected_ticks(step) for drive in drives)
        with progress("decoding", total) as advance:
            for ticks in (ticks for drive in drives for ticks in drive.ticks(names, step)):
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
