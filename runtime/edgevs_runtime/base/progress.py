"""Progress of long work, on stderr: a bar on a terminal, and a line now and then elsewhere."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.console import Console

T = TypeVar("T")
log = logging.getLogger("edgevs")
_QUIET_SECONDS = 15


@cache
def console() -> "Console":
    from rich.console import Console

    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount done. It shows only where the `edgevs` logger shows INFO."""
    if log.isEnabledFor(logging.INFO) and console().is_terminal:
        from rich.progress import Progress

        with Progress(console=console(), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda amount: bar.advance(task, amount)
        return
    said = time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, said
        done += amount
        if time.monotonic() - said > _QUIET_SECONDS:
            said = time.monotonic()
            log.info("%s: %d%%", title, min(100, 100 * done // max(total, 1)))

    yield advance


def tracked(items: Sequence[T], title: str) -> Iterator[T]:
    with progress(title, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
