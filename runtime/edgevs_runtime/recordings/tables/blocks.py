"""A table's file as pandas data frames, a block of rows at a time."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.in_memory import InMemory
from edgevs_runtime.base.streams import Damage, decode_text, head_of, read_lines, seekable
from edgevs_runtime.recordings.tables.data_frames import CELLS_AT_ONCE, open_data_frame, open_parquet
from edgevs_runtime.recordings.tables.dialect import Dialect, sniff
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.workbook import write_sheet

_COMMENT = re.compile(rb"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #DIV/0!
_LINES_TO_SNIFF = 5000


class NotATable(EdgevsError):
    pass


@contextmanager
def open_blocks(path: Path, sheet: str, damage: Damage, findings: Findings) -> Iterator[tuple[Header, Iterator[Any]]]:
    """The frames' columns are numbered from 0, and their rows by line."""
    if isinstance(path, InMemory):
        yield open_data_frame(path.table)
    elif (head := head_of(path)).startswith(b"PAR1"):
        with seekable(path, damage) as plain:
            yield open_parquet(plain)
    elif head.startswith(b"PK\x03\x04"):
        with seekable(path, damage) as plain, TemporaryDirectory(prefix="edgevs-") as folder:
            yield _open_text(write_sheet(plain, sheet, Path(folder), findings), damage)
    else:
        yield _open_text(path, damage)


def _open_text(path: Path, damage: Damage) -> tuple[Header, Iterator[Any]]:
    head = b"".join(islice(read_lines(path, Damage()), 2)).split(b"\n")[:_LINES_TO_SNIFF]
    lines = decode_text(b"\n".join(head)).split("\n")
    dialect = None if re.search(r"[\x01-\x08]", "".join(lines[:5])) else sniff(lines)
    if dialect is None:
        raise NotATable
    return Header(dialect.names, dialect.units, dialect.decimal), _text_frames(path, dialect, damage)


def _text_frames(path: Path, dialect: Dialect, damage: Damage) -> Iterator[Any]:
    import pandas as pd

    width, skip, before = len(dialect.names), dialect.first_row, dialect.first_row + 1
    for block in read_lines(path, damage, 8 * CELLS_AT_ONCE):
        lines = block.removesuffix(b"\n").split(b"\n")
        lines, skip = lines[skip:], max(0, skip - len(lines))
        for index, line in enumerate(lines):
            if _COMMENT.match(line):
                lines[index] = b""
            elif line.strip(b' \t,;|"') and not _has_width(line, dialect):
                damage.add(f"line {before + index}, which has not {width} cells")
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
