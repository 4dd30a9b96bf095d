"""CAN logs. Each format has a NAME, `recognises(head)` and `read(path, head, damage)`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from edgevs_runtime.base.streams import Damage, head_of, read_lines
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.recordings.logs import asc, blf, candump, delimited, foreign, mf4, printed, python_can_csv, trc
from edgevs_runtime.recordings.logs.lines import without_colours

_HEAD_SIZE = 1 << 16


class LogFormat(Protocol):
    """One whose files may lack times also has `has_clock(head)`."""

    @property
    def NAME(self) -> str: ...

    def recognises(self, head: bytes) -> bool: ...

    def read(self, path: Path, head: bytes, damage: Damage) -> Iterator[Frames]: ...


class _Mf4WithChannels:
    NAME, recognises, read = mf4.NAME, staticmethod(mf4.recognises), staticmethod(mf4.read)


MF4_WITH_CHANNELS = _Mf4WithChannels()  # of physical values, beside its frames
BINARY: tuple[LogFormat, ...] = (blf, mf4, MF4_WITH_CHANNELS)
# Those with a header of their own come before those that any one line can show.
_TEXT: tuple[LogFormat, ...] = (
    python_can_csv,
    printed.BUSMASTER,
    printed.CANHACKER,
    printed.CARBUS,
    printed.CANKING,
    delimited.SAVVYCAN,
    delimited.CANEDGE,
    delimited.CABANA,
    delimited.CLX000,
    trc,
    candump,
    asc,
    printed.CRTD,
    delimited.ANY,
)
FORMAT_NAMES = [known.NAME for known in (candump, asc, blf, trc, mf4, delimited.ANY)] + ["others in docs/logs.md"]


def recognise(path: Path) -> tuple[LogFormat | None, bytes]:
    """A file's format, by its content, and its first lines; or of a binary file, its first bytes."""
    head = head_of(path)
    if head.startswith((b"MDF     ", b"UnFinMF ")):
        if not mf4.recognises(head) or not (contents := mf4.contents(path)).has_frames:
            return None, head
        return (MF4_WITH_CHANNELS if contents.has_signals else mf4), head
    if blf.recognises(head):
        return blf, head
    if foreign.has_signature(head):
        return None, head
    head = without_colours(next(read_lines(path, Damage(), _HEAD_SIZE), b"")[:_HEAD_SIZE])
    return next((known for known in _TEXT if known.recognises(head)), None), head


def has_clock(log_format: LogFormat, head: bytes) -> bool:
    ask = getattr(log_format, "has_clock", None)
    return ask is None or bool(ask(head))


refuse_foreign = foreign.refuse_foreign
