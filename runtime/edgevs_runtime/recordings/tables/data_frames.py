"""Tables whose columns have types: a DataFrame, or a Parquet file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import require
from edgevs_runtime.recordings.tables.header import Header, one_line

CELLS_AT_ONCE = 2_000_000
_INDEX = "index"


def open_data_frame(table: Any) -> tuple[Header, Iterator[Any]]:
    """Its index comes first, unless that only numbers the rows."""
    import pandas as pd

    index = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    named = [level for level in levels if level.name is not None]
    unnamed = [level for level in levels if level.name is None and not isinstance(level, pd.RangeIndex)][-1:]
    names = [_INDEX] * len(unnamed) + [_name(label) for label in [*(level.name for level in named), *table.columns]]
    columns = [*unnamed, *named, *(cells for _, cells in table.items())]
    return _header(names, has_index=bool(unnamed)), in_blocks(columns)


def _name(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ".".join(filter(None, map(one_line, parts)))


def _header(names: list[str], has_index: bool) -> Header:
    names = [name or f"column{column + 1}" for column, name in enumerate(names)]
    return Header(names, [""] * len(names), has_index=has_index)


def in_blocks(columns: list[Any]) -> Iterator[Any]:
    """Columns of one length as frames, whose columns are numbered from 0 and their rows from 1."""
    import pandas as pd

    series = [pd.Series(cells).reset_index(drop=True) for cells in columns]
    rows = max(1, CELLS_AT_ONCE // max(1, len(series)))
    for start in range(0, len(series[0]) if series else 0, rows):
        frame = pd.DataFrame({column: _plain(cells.iloc[start : start + rows]) for column, cells in enumerate(series)})
        yield frame.set_axis(frame.index + 1)


def _plain(cells: Any) -> Any:
    """Categories and objects as the numbers or dates that they are, or else as text."""
    if cells.dtype.kind in "fiubMm":
        return cells
    inferred = cells.astype(object).infer_objects()
    return inferred if inferred.dtype.kind in "fiubMm" else inferred.map(str, na_action="ignore")


def open_parquet(path: Path) -> tuple[Header, Iterator[Any]]:
    file = require("pyarrow.parquet", "train", f"reading {path}").ParquetFile(path)
    stored = file.schema_arrow.names
    index = [place for place, name in enumerate(stored) if name.startswith("__index_level")][-1:]
    others = [place for place, name in enumerate(stored) if not name.startswith("__index_level")]
    names = [_INDEX] * len(index) + [one_line(stored[place]) for place in others]
    return _header(names, has_index=bool(index)), _parquet_frames(file, index + others)


def _parquet_frames(file: Any, places: list[int]) -> Iterator[Any]:
    import pandas as pd

    before = 1
    for batch in file.iter_batches(max(1, CELLS_AT_ONCE // max(1, len(places)))):
        frame = pd.DataFrame({column: _plain(batch.column(place).to_pandas()) for column, place in enumerate(places)})
        yield frame.set_axis(frame.index + before)
        before += len(frame)
