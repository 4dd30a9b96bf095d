"""Tables (CSV, TSV, space-separated, Parquet), through pandas."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.errors import EdgevsError, counted, first_line, listed, require
from edgevs_runtime.signals import MAX_SIGNALS, Signal
from edgevs_runtime.spool import Spool
from edgevs_runtime.streams import Damage, decode_text, head_of, read_lines
from edgevs_runtime.tables import clock
from edgevs_runtime.tables.dialect import DATE, MISSING_WORDS, Dialect, Unclear, sniff

MAX_ROWS = 50_000_000
_COMMENT = re.compile(rb"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #DIV/0!
_CELLS_AT_ONCE = 2_000_000
_SENTINELS = (-999.0, -999.9, -999.25, -9999.0, -99999.0, -999999.0, -32768.0, 999.9, 9999.0, 99999.0, 65535.0)


class NotATable(EdgevsError):
    pass


class Table:
    """A table, read once. `times` is None where it has no time column."""

    def __init__(self, path: Path, missing: Sequence[float] = ()) -> None:
        self.path, self.damage = path, Damage()
        self._missing, self._spool = list(missing), Spool()
        self._decimal, self._first_line = ".", 1
        self._bad_cells = Damage()
        try:
            self._read(*(self._parquet() if head_of(path).startswith(b"PAR1") else self._text()))
        except Unclear as error:
            raise EdgevsError(f"{path}: {error}") from error
        except (ValueError, OSError) as error:
            raise EdgevsError(f"{path} cannot be read as a table: {first_line(error)}. Save it again as CSV") from error
        self.damage.remarks += self._bad_cells.lines("unreadable cell")

    def rows(self, period: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Times and values (row, signal), with NaN for an empty cell."""
        start = 0
        for (values,) in self._spool:
            stop = start + len(values)
            times = np.arange(start, stop) * float(period) if self.times is None else self.times[start:stop]
            timed = np.isfinite(times)
            yield times[timed].astype(np.int64), values[timed][:, self._kept]
            start = stop

    def _parquet(self) -> tuple[list[str], list[str], Iterator[Any]]:
        parquet = require("pyarrow.parquet", "train", f"reading {self.path}")
        file = parquet.ParquetFile(self.path)
        names = [
            name
            for name in file.schema_arrow.names
            if not name.startswith("__index_level") or "time" in str(file.schema_arrow.field(name).type)
        ]
        batches = file.iter_batches(max(1, _CELLS_AT_ONCE // max(1, len(names))), columns=names)
        return names, [""] * len(names), (batch.to_pandas(ignore_metadata=True) for batch in batches)

    def _text(self) -> tuple[list[str], list[str], Iterator[Any]]:
        head = b"".join(islice(read_lines(self.path, Damage()), 2)).split(b"\n")[:400]
        lines = decode_text(b"\n".join(head)).split("\n")
        dialect = None if re.search(r"[\x01-\x08]", "".join(lines[:5])) else sniff(lines)
        if dialect is None:
            raise NotATable
        self._decimal, self._first_line = dialect.decimal, dialect.first_row + 1
        return dialect.names, dialect.units, self._text_blocks(dialect)

    def _text_blocks(self, dialect: Dialect) -> Iterator[Any]:
        """Data frames, indexed by row from the first line of numbers."""
        import pandas as pd

        width, skip, before = len(dialect.names), dialect.first_row, 0
        for block in read_lines(self.path, self.damage, 8 * _CELLS_AT_ONCE):
            lines = block.removesuffix(b"\n").split(b"\n")
            lines, skip = lines[skip:], max(0, skip - len(lines))
            for index, line in enumerate(lines):
                if _COMMENT.match(line):
                    lines[index] = b""
                elif line.strip(b' \t,;|"') and not _has_width(line, dialect.separator, width):
                    self.damage.add(f"line {self._first_line + before + index}, which has not {width} cells")
                    lines[index] = b""
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about empty cells after the last column
                frame = pd.read_csv(
                    io.BytesIO(b"\n".join(lines) + b"\n"),
                    sep=r"\s+" if dialect.separator == " " else dialect.separator,
                    decimal=dialect.decimal,
                    names=range(width),
                    index_col=False,
                    header=None,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    encoding_errors="replace",
                    low_memory=False,
                )
            frame.index = frame.index + before
            before += len(lines)
            yield frame

    def _read(self, names: list[str], units: list[str], blocks: Iterator[Any]) -> None:
        if len(names) > MAX_SIGNALS:
            raise EdgevsError(
                f"{self.path} has {len(names):,} columns, past the limit of {MAX_SIGNALS:,}. Is it transposed?"
            )
        time_columns: list[int] | None = None
        stamps, rows = [], 0
        numbers, words = np.zeros((2, len(names)), np.int64)
        first_word: dict[int, str] = {}
        sentinels = Counter[tuple[int, float]]()
        for frame in blocks:
            frame = frame.set_axis(range(len(names)), axis=1).dropna(how="all")
            if not len(frame):
                continue
            if time_columns is None:
                time_columns = _time_columns(frame, names)
            values = self._numbers(frame, time_columns, words, first_word)
            values[np.isin(values, self._missing) | np.isinf(values)] = np.nan
            numbers += np.isfinite(values).sum(axis=0)
            sentinels.update(_sentinels(values))
            stamps.append(frame[time_columns])
            self._spool.append(values)
            if (rows := rows + len(frame)) > MAX_ROWS:
                raise EdgevsError(
                    f"{self.path} has more than the limit of {MAX_ROWS:,} rows. Split it into several files"
                )
        self.row_count = rows
        self._kept = [
            c
            for c in range(len(names))
            if numbers[c] > words[c]
            or (not words[c] and c not in (time_columns or []) and not re.fullmatch(r"column\d+", names[c]))
        ]
        if not rows or not numbers.any():
            raise EdgevsError(f"{self.path} has no rows of numbers. Check that the export finished")
        self._describe(names, units, words, first_word, sentinels)
        self.times = self._times(stamps, [(names[c], units[c]) for c in time_columns]) if time_columns else None
        self.period = None if self.times is None else clock.usual_step(self.times)

    def _numbers(
        self, frame: Any, time_columns: list[int], words: np.ndarray, first_word: dict[int, str]
    ) -> np.ndarray:
        values = np.full(frame.shape, np.nan)
        kinds = [dtype.kind for dtype in frame.dtypes]
        plain = [column for column, kind in enumerate(kinds) if kind in "fiub" and column not in time_columns]
        values[:, plain] = frame[plain].to_numpy(float, na_value=np.nan)
        for column in sorted(set(range(len(kinds))) - {*plain, *time_columns}):
            values[:, column], unreadable = self._parse(frame[column])
            if len(unreadable):
                words[column] += len(unreadable)
                first_word.setdefault(
                    column, f"line {self._first_line + unreadable.index[0]} ('{unreadable.iloc[0][:30]}')"
                )
        return values

    def _parse(self, cells: Any) -> tuple[np.ndarray, Any]:
        """A column that pandas left as text, as numbers; and the cells that are none."""
        import pandas as pd

        texts = cells.astype("string").str.strip().fillna("")
        group = "[.' \xa0\u202f]" if self._decimal == "," else "[,' \xa0\u202f]"
        clean = texts.str.replace("\u2212", "-")
        grouped = clean.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{self._decimal}]\d*)?")
        clean = clean.mask(grouped, clean.str.replace(group, "", regex=True))
        clean = clean.str.replace(self._decimal, ".").str.lower().replace({"true": "1", "false": "0"})
        values = pd.to_numeric(clean, errors="coerce").to_numpy(float, na_value=np.nan)
        return values, texts[np.isnan(values) & ~clean.isin(MISSING_WORDS).to_numpy(bool)]

    def _describe(
        self,
        names: list[str],
        units: list[str],
        words: np.ndarray,
        first_word: dict[int, str],
        sentinels: Counter[tuple[int, float]],
    ) -> None:
        kept_names = [names[column] for column in self._kept]
        if repeated := [name for name, count in Counter(kept_names).items() if count > 1]:
            raise EdgevsError(f"{self.path} has two columns named '{repeated[0]}'. Rename one")
        self.signals = [Signal(names[column], units[column] or _unit_in(names[column])) for column in self._kept]
        for column, place in first_word.items():
            if column in self._kept:
                self._bad_cells.add(f"{place} in '{names[column]}'", int(words[column]))
        if text := [f"'{names[column]}' ({place})" for column, place in first_word.items() if column not in self._kept]:
            self.damage.remarks.append(f"left out {counted(len(text), 'column')} of text: {listed(text)}")
        for value in sorted({value for _, value in sentinels}):
            where = [f"'{names[column]}' ({count})" for (column, found), count in sentinels.items() if found == value]
            self.damage.remarks.append(
                f"{value:g} in {listed(where)} looks like a mark for no value. If so, add --missing {value:g}"
            )

    def _times(self, stamps: list[Any], columns: list[tuple[str, str]]) -> np.ndarray:
        import pandas as pd

        frame = pd.concat(stamps)
        first = frame.iloc[:, 0]
        if first.dtype.kind == "M":
            times = clock.from_dates(first)
        elif first.dtype.kind == "m":
            times = clock.from_numbers(first.dt.total_seconds().to_numpy(float), "", "s")
        elif _holds_dates(first):
            texts = first.astype("string")
            times = clock.from_text(texts + " " + frame.iloc[:, 1].astype("string") if len(columns) > 1 else texts)
        else:
            times = clock.from_numbers(
                first.to_numpy(float) if first.dtype.kind in "fiu" else self._parse(first)[0], *columns[0]
            )
        times[~(np.abs(times) < 2.0**53)] = np.nan
        if len(untimed := np.flatnonzero(np.isnan(times))):
            line = self._first_line + frame.index[untimed[0]]
            place = f"line {line}, whose time '{first.iloc[untimed[0]]}' cannot be read"
            if len(untimed) > len(times) / 2:
                raise Unclear(f"{place}. Write times as seconds or as 2024-12-31 23:59:00")
            self.damage.add(place, len(untimed))
        steps = np.diff(times)
        if np.sum(steps < 0) > np.sum(steps > 0):
            raise Unclear(f"its times in '{columns[0][0]}' run backwards. Sort the rows with the oldest first")
        if np.sum(steps == 0) > len(steps) / 3:
            self.damage.remarks.append(
                f"many rows share their time in '{columns[0][0]}', and a tick takes only the last of them"
            )
        return times


def _has_width(line: bytes, separator: str, width: int) -> bool:
    """Cells past the last may be there if they are empty. A short row may be cut in a number, so it is not taken."""
    if b'"' in line:
        if line.count(b'"') % 2:
            return False
        line = re.sub(rb'"[^"]*"', b"x", line)
    if separator == " ":
        return len(line.split()) == width
    mark = separator.encode()
    return line.rstrip(b" " + mark).count(mark) < width <= line.count(mark) + 1


def _holds_dates(cells: Any) -> bool:
    if cells.dtype.kind in "Mm":
        return True
    sample = [] if cells.dtype.kind in "fiub" else [str(cell).strip() for cell in cells.dropna().iloc[:20]]
    return sum(bool(DATE.match(text)) for text in sample) > len(sample) / 2


def _time_columns(frame: Any, names: list[str]) -> list[int]:
    """None, one, or a date and a time of day."""
    named = [column for column, name in enumerate(names) if clock.is_time_name(name) and frame[column].notna().any()]
    dated = [
        column
        for column in range(len(names))
        if frame.dtypes.iloc[column].kind not in "fiub" and _holds_dates(frame[column])
    ]
    if len(dated) > 1:
        first, second = (str(frame[column].dropna().iloc[0]).strip() for column in dated[:2])
        if ":" not in first and re.match(r"\d\d?:\d\d", second):
            return dated[:2]
    return (named or dated)[:1]


def _unit_in(name: str) -> str:
    match = re.search(r"[\[(]([^\])]*)[\])]$", name)
    return match[1] if match else ""


def _sentinels(values: np.ndarray) -> dict[tuple[int, float], int]:
    """Customary marks for a missing value, where they lie far from the rest of their column."""
    found = {}
    marked = np.isin(values, _SENTINELS)
    for column in np.flatnonzero(marked.any(axis=0)).tolist():
        rest = values[~marked[:, column] & np.isfinite(values[:, column]), column]
        for value, count in zip(*np.unique(values[marked[:, column], column], return_counts=True), strict=True):
            if not len(rest) or np.abs(rest - value).min() > 0.5 * np.ptp(rest):
                found[column, float(value)] = int(count)
    return found
