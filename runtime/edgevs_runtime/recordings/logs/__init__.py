"""CAN logs. Each format is a module with a NAME, `recognises(head)` and `read(path, head, damage)`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from edgevs_runtime.base.streams import Damage, head_of, read_lines
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.recordings.logs import asc, blf, candump, crtd, gvret, mf4, python_can_csv, trc
from edgevs_runtime.recordings.logs.lines import without_colours


class LogFormat(Protocol):
    NAME: str

    def recognises(self, head: bytes) -> bool: ...

    def read(self, path: Path, head: bytes, damage: Damage) -> Iterator[Frames]: ...


BINARY: tuple[LogFormat, ...] = (blf, mf4)
_TEXT: tuple[LogFormat, ...] = (python_can_csv, gvret, trc, candump, asc, crtd)
FORMAT_NAMES = [known.NAME for known in _TEXT + BINARY]


def recognise(path: Path) -> tuple[LogFormat | None, bytes]:
    """A file's format, by its content, and its first lines."""
    head = head_of(path)
    if found := next((known for known in BINARY if known.recognises(head)), None):
        return (None if found is mf4 and not mf4.holds_frames(path) else found), head
    head = next(read_lines(path, Damage(), 1 << 16), b"")[: 1 << 16]
    head = without_colours(head)
    return next((known for known in _TEXT if known.recognises(head)), None), head
