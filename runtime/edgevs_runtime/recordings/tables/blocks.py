"""A table's file as pandas data frames, a block of rows at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from edgevs_runtime.base.in_memory import InMemory
from edgevs_runtime.base.streams import Damage, head_of, seekable
from edgevs_runtime.recordings import instruments
from edgevs_runtime.recordings.tables.data_frames import open_data_frame, open_parquet
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.groups import in_groups
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.sheets import open_workbook
from edgevs_runtime.recordings.tables.text import open_text

Blocks = tuple[Header, Iterator[Any]]


@contextmanager
def open_blocks(path: Path, sheet: str, damage: Damage, findings: Findings) -> Iterator[list[Blocks]]:
    """One table, or one for each clock of an instrument's file. Columns are numbered from 0, and rows by line."""
    if isinstance(path, InMemory):
        yield [open_data_frame(path.table)]
    elif (head := head_of(path)).startswith(b"PAR1"):
        with seekable(path, damage) as plain:
            yield [open_parquet(plain)]
    elif head.startswith(b"PK\x03\x04"):
        with seekable(path, damage) as plain, TemporaryDirectory(prefix="edgevs-") as folder:
            yield [open_workbook(plain, sheet, Path(folder), damage, findings)]
    elif instruments.recognises(head):
        yield in_groups(instruments.read(path, head, damage), findings)
    else:
        yield [open_text(path, damage)]
