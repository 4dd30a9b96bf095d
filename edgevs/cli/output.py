"""What commands print: results on stdout, and all else on stderr."""

import json
import logging
import os
import re
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

_LONG_TABLE = 30  # rows
_PREFIXES = {logging.WARNING: "warning: ", logging.ERROR: "error: "}
note, warn = logging.getLogger("edgevs").info, logging.getLogger("edgevs").warning


def _plain(text: str) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


class _Handler(logging.Handler):
    def __init__(self, repeats: bool) -> None:
        super().__init__()
        self._repeats, self._said = repeats, set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        line = _PREFIXES.get(record.levelno, "") + _plain(record.getMessage())
        if not getattr(record, "keeps_lines", False):  # as do the lines to paste into a spec
            line = line.replace("\n", " ")
        if line not in self._said:
            if not self._repeats:
                self._said.add(line)
            try:
                sys.stderr.write(line + "\n")
                sys.stderr.flush()
            except OSError:
                pass  # there is nowhere left to say so


def start_logging(quiet: bool, repeats: bool) -> None:
    log = logging.getLogger("edgevs")
    log.handlers, log.propagate = [_Handler(repeats)], False
    log.setLevel(logging.ERROR if not is_first_process() else logging.WARNING if quiet else logging.INFO)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")  # a unit may not be in the terminal's encoding


def say_error(message: str) -> None:
    print("error: " + _plain(message).replace("\n", " "), file=sys.stderr)


def say(line: str = "") -> None:
    print(_plain(line), flush=True)


def print_json(content: object) -> None:
    print(json.dumps(content, indent=1, default=str, allow_nan=False))


def _unwrapped(columns: Sequence[str], rows: list[list[str]], console: "Console") -> str | None:
    """The table as rich would draw it, which takes most of a millisecond a row. None if a cell needs a second line."""
    from rich.cells import cell_len

    rows = [[column.lstrip(">") for column in columns], *rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=False)]
    total = sum(widths) + 2 * (len(widths) - 1)
    is_plain = all(len(row) == len(columns) and "".join(row).isprintable() for row in rows)
    if total > console.width or console.options.ascii_only or not is_plain:
        return None

    def padded(column: str, width: int, cell: str) -> str:
        room = " " * (width - cell_len(cell))
        return room + cell if column.startswith(">") else cell + room

    heading, *body = ("  ".join(map(padded, columns, widths, row)).rstrip() for row in rows)
    return "\n".join([heading, "─" * total, *body])


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], lines: bool = False) -> None:
    """A heading that starts with `>` is set to the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=None if sys.stdout.isatty() else 240)
    cells = [[_plain(str(cell)) for cell in row] for row in rows]
    if len(cells) > _LONG_TABLE and not lines and (text := _unwrapped(columns, cells, console)):
        return print(text, flush=True)
    table = Table(
        box=box.HORIZONTALS if lines else box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        show_lines=lines,
        collapse_padding=True,
    )
    for column in columns:
        table.add_column(
            Text(column.lstrip(">")), justify="right" if column.startswith(">") else "left", overflow="fold"
        )
    for row in cells:
        table.add_row(*map(Text, row))
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)
