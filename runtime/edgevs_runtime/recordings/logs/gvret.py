"""SavvyCAN's native CSV, also called GVRET."""

import re
from collections.abc import Iterator
from pathlib import Path

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import EXTENDED, Frames
from edgevs_runtime.recordings.logs.lines import NO_FRAME, Shape, read_text_log, word_spans

NAME = "SavvyCAN CSV"
_HEADER = re.compile(rb"(?im)^\W*Time Stamp\W+ID\W+Extended")
_FRAME = re.compile(
    rb"\s*(?P<time>\d{1,19}(?:\.\d{1,9})?) *, *(?:0x)?(?P<id>[0-9A-F]{1,8}) *, *(?P<extended>true|false) *,"
    rb"(?: *[RT]x *,)? *(?P<bus>\d+) *, *(?P<length>\d\d?)(?P<data>(?: *, *[0-9A-F]{1,2})*)[,\s]*",
    re.IGNORECASE,
)
_PLAIN = bytes.maketrans(b';\t"', b",, ")  # as a spreadsheet may have saved it


def recognises(head: bytes) -> bool:
    return bool(_HEADER.search(head) or _FRAME.fullmatch(head.split(b"\n")[0].translate(_PLAIN)))


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    return read_text_log(path, damage, _shape)


def _shape(line: bytes) -> Shape | None:
    line = line.translate(_PLAIN)
    match = _FRAME.fullmatch(line)
    if match is None:
        return NO_FRAME if _HEADER.match(line) or not line.strip(b", ") else None
    length = int(match["length"])
    data = word_spans(line, match.span("data"))[:length]
    if len(data) < length or length > 64 or (data and data[-1] == (len(line) - 1, len(line))):  # or cut in a byte
        return None
    flags = EXTENDED * (match["extended"].lower() == b"true")
    decimals = 6 if b"." in match["time"] else 0  # seconds, or else microseconds
    return Shape(match["bus"], match.span("time"), match.span("id"), data, flags, time_decimals=decimals)
