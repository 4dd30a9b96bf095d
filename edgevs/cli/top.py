"""`edgevs top`: asking a daemon again and again, and the keys of the terminal that shows it."""

import os
import select
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import edgevs
from edgevs.cli import options
from edgevs.cli.output import print_json
from edgevs_runtime.base.errors import EdgevsError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

    from edgevs.cli.dashboard import Screen
    from edgevs_runtime.daemon.control.overview import Overview

_REFRESH_SECONDS = 0.5
_PATIENCE_SECONDS = 2.0  # values stay on the screen for no longer than this while the daemon does not answer
_WIDTH_IN_A_PIPE = 120
_QUIT = (b"q", b"Q", b"\x04", b"\x1b")
_SCROLLS = {
    b"\x1b[A": -1,
    b"\x1bOA": -1,
    b"k": -1,
    b"\x1b[B": 1,
    b"\x1bOB": 1,
    b"j": 1,
    b"\x1b[5~": -10,
    b"\x1b[6~": 10,
}


def top(socket: options.Socket = None, as_json: options.Json = False) -> None:
    """Show a running daemon, live: its sensors, their inputs at fault, and the health of each bus.

    The arrow keys scroll, and q quits. In a pipe, or with --json, it prints once.

    \b
    Example:
      edgevs top
    """
    from rich.console import Console

    overview = edgevs.Client(socket).overview()
    if as_json:
        return print_json(overview.as_dict())
    console = Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_PIPE)
    if sys.stdout.isatty() and not console.is_dumb_terminal:
        return _follow(console, socket)
    screen = _lay_out(overview, console)
    for lines in (screen.head, *screen.sensors):
        for line in lines:
            print(line.plain.rstrip())


def _lay_out(overview: "Overview", console: "Console") -> "Screen":
    from edgevs.cli.dashboard import ASCII_BLOCKS, BLOCKS, lay_out

    return lay_out(overview, console.width, ASCII_BLOCKS if console.options.ascii_only else BLOCKS)


def _follow(console: "Console", socket: Path | None) -> None:
    from rich.text import Text

    first = 0  # the sensor at the top
    with _keys() as wait_for_keys, console.screen() as terminal:
        while True:
            if all(size := os.get_terminal_size(sys.stdout.fileno())):  # Rich would rather believe $LINES
                console.size = size.columns, size.lines
            try:
                screen = _lay_out(edgevs.Client(socket, _PATIENCE_SECONDS).overview(), console)
            except EdgevsError as error:
                terminal.update(Text.assemble(("No readings: ", "bold red"), f"{error}\n\nWaiting for it. q quits"))
            else:
                first, lines = _scrolled(screen, first, console.height)
                terminal.update(Text("\n", no_wrap=True, overflow="crop").join(lines))
            keys = wait_for_keys(_REFRESH_SECONDS)
            if keys in _QUIT or b"q" in keys:
                return
            first += sum(keys.count(key) * step for key, step in _SCROLLS.items())


def _scrolled(screen: "Screen", first: int, height: int) -> tuple[int, list["Text"]]:
    """The lines that fit, from about this sensor on, and the sensor that they do start with."""
    from rich.text import Text

    room, heights = max(1, height - len(screen.head) - 1), [len(lines) for lines in screen.sensors]
    last_start = next((start for start in range(len(heights)) if sum(heights[start:]) <= room), len(heights) - 1)
    first = max(0, min(first, last_start))
    shown: list[Text] = []
    end = first
    while end < len(heights) and (end == first or len(shown) + heights[end] <= room):
        shown += screen.sensors[end]
        end += 1
    footer = (
        "q quits" if end - first == len(heights) else f"{first + 1} to {end} of {len(heights)}; arrows scroll, q quits"
    )
    blank = [Text()] * (room - len(shown))
    return first, [*screen.head, *shown[:room], *blank, Text(footer, "dim")]


@contextmanager
def _keys() -> Iterator[Callable[[float], bytes]]:
    """Gives a function that waits up to so many seconds for keys. Without a keyboard, only Ctrl-C ends the command."""
    if not sys.stdin.isatty():
        yield _no_keys
        return
    import termios
    import tty

    keyboard = sys.stdin.fileno()
    before = termios.tcgetattr(keyboard)

    def wait(seconds: float) -> bytes:
        is_ready = select.select([keyboard], [], [], seconds)[0]
        return (os.read(keyboard, 256) or b"q") if is_ready else b""  # nothing to read is a closed terminal

    try:
        tty.setcbreak(keyboard)
        yield wait
    finally:
        termios.tcsetattr(keyboard, termios.TCSAFLUSH, before)


def _no_keys(seconds: float) -> bytes:
    time.sleep(seconds)
    return b""
