"""A table that was saved as text, a block of rows at a time."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import CHUNK, Damage, decode_text, read_lines
from edgevs_runtime.recordings.tables.data_frames import CELLS_AT_ONCE
from edgevs_runtime.recordings.tables.dialect import COMMENT, Dialect, cells_of, sniff
from edgevs_runtime.recordings.tables.header import Header

_COMMENT = re.compile(COMMENT.pattern.encode())
_ONE_QUOTED_CELL = re.compile(rb'"((?:[^"]|"")*)"[,;\t]*')
_OPENS_A_CELL = re.compile(rb'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_CLOSES_A_CELL = re.compile(rb'(?:[^"]|"")*"(?:[,;\t| ]|$)')
_LINES_TO_SNIFF = 5000
_LINES_OF_A_HEADER = 100
_MOST_LINES_OF_A_ROW = 20


class NotATable(EdgevsError):
    pass


class _LaterHeaders:
    """Files that were joined end to end have a header each. The rows under one with other names are other signals."""

    def __init__(self, dialect: Dialect, above_the_rows: list[str]) -> None:
        self._separator, self._first_name = dialect.separator, dialect.names[0]
        self._own = [self._names(line) for line in above_the_rows[-_LINES_OF_A_HEADER:]]
        start = self._first_name.encode("ascii", "replace").partition(b"?")[0]
        self.beginnings = (start, b'"' + start) if start else ()
        self.is_other_table = False

    def _names(self, line: str) -> list[str]:
        return list(filter(None, cells_of(line, self._separator)))

    def take(self, line: bytes) -> None:
        names = self._names(decode_text(line))
        if len(names) > 1 and names[0] == self._first_name and all(re.search(r"[^\W\d]", name) for name in names):
            self.is_other_table = names not in self._own


def open_text(path: Path, damage: Damage) -> tuple[Header, Iterator[Any]]:
    head = list(islice(chain.from_iterable(islice(_rows(path, Damage(), CHUNK), 2)), _LINES_TO_SNIFF))
    is_wrapped = _has_whole_rows_in_quotes(head)
    lines = decode_text(b"\n".join(map(_unwrapped, head) if is_wrapped else head)).split("\n")
    dialect = None if re.search(r"[\x01-\x08]", "".join(lines[:5])) else sniff(lines)
    if dialect is None:
        raise NotATable
    damage.remarks += dialect.remarks
    header = Header(dialect.names, dialect.units, dialect.decimal, step=dialect.step)
    return header, _frames(path, dialect, is_wrapped, _LaterHeaders(dialect, lines[: dialect.first_row]), damage)


def _rows(path: Path, damage: Damage, size: int) -> Iterator[list[bytes]]:
    """Blocks of lines. A row with line breaks in a quoted cell is one line, and empty ones keep the count."""
    held: list[bytes] = []
    for block in read_lines(path, damage, size):
        lines = held + block.removesuffix(b"\n").split(b"\n")
        unfinished = _join_quoted(lines) if held or b'"' in block else len(lines)
        held = lines[unfinished:]
        yield lines[:unfinished]
    if held:
        yield held


def _join_quoted(lines: list[bytes]) -> int:
    """In place. Gives where a row starts that may end in the next block, or else the number of lines."""
    unfinished = len(lines)
    for start, line in enumerate(lines):
        if line.count(b'"') % 2 == 0 or not _OPENS_A_CELL.search(line):
            continue
        following = lines[start + 1 : start + _MOST_LINES_OF_A_ROW]
        quoted = (place for place, other in enumerate(following, start + 1) if other.count(b'"') % 2)
        end = next(quoted, None)
        if end is None and len(following) < _MOST_LINES_OF_A_ROW - 1:
            unfinished = min(unfinished, start)
        elif end is not None and _CLOSES_A_CELL.match(lines[end]):
            parts = [part.strip(b" ") for part in lines[start : end + 1]]
            lines[start : end + 1] = [b" ".join(filter(None, parts))] + [b""] * (end - start)
    return unfinished


def _has_whole_rows_in_quotes(lines: list[bytes]) -> bool:
    """As a spreadsheet saves a file that it opened as one column."""
    filled = [line for line in lines if line.strip()]
    cells = [match[1] for line in filled if (match := _ONE_QUOTED_CELL.fullmatch(line))]
    is_one_number = re.compile(rb"[-+]?(?:[\d.]*,\d+|\d{1,3}(?:,\d{3})+(?:\.\d*)?)")
    has_several = any(re.search(rb"[,;\t|]", cell) and not is_one_number.fullmatch(cell) for cell in cells)
    return has_several and all(map(_ONE_QUOTED_CELL.fullmatch, filled[-4:-1])) and len(cells) > 1


def _unwrapped(line: bytes) -> bytes:
    match = _ONE_QUOTED_CELL.fullmatch(line)
    return match[1].replace(b'""', b'"') if match else line


def _frames(path: Path, dialect: Dialect, is_wrapped: bool, headers: _LaterHeaders, damage: Damage) -> Iterator[Any]:
    import pandas as pd

    width, skip, before = len(dialect.names), dialect.first_row, dialect.first_row + 1
    for lines in _rows(path, damage, 8 * CELLS_AT_ONCE):
        lines, skip = lines[skip:], max(0, skip - len(lines))
        if is_wrapped:
            lines = list(map(_unwrapped, lines))
        for index, line in enumerate(lines):
            if line.startswith(headers.beginnings):
                headers.take(line)
            if _COMMENT.match(line):
                lines[index] = b""
            elif headers.is_other_table and line.strip():
                damage.add(f"line {before + index}, where another table begins. Save each as a file of its own")
                lines[index] = b""
            elif line.strip(b' \t,;|"') and not _has_width(line, dialect):
                damage.add(f"line {before + index}, which has not {width} cells")
                lines[index] = b""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about empty cells after the last column
            frame = pd.read_csv(
                io.BytesIO(b"\n".join(lines) + b"\n"),
                sep=r"\s+" if dialect.separator == " " else dialect.separator,
                decimal=dialect.decimal or ".",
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


def _has_width(line: bytes, dialect: Dialect) -> bool:
    """Cells past the last may be there if they are empty. A short row may be cut in a number, so it is not taken."""
    separator, width = dialect.separator, len(dialect.names)
    if b'"' in line:
        if line.count(b'"') % 2:
            return False
        line = re.sub(rb'"[^"]*"', b"x", line)
    if separator == " ":
        return len(line.split()) == width
    mark = separator.encode()
    return line.rstrip(b" " + mark).count(mark) < width and line.count(mark) + 1 >= dialect.least_cells
