"""PEAK's PCAN trace, versions 1.0 to 2.1."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import ERROR, EXTENDED, FD_LENGTHS, REMOTE, SECOND, Frames
from edgevs_runtime.recordings.logs.lines import NO_FRAME, NOWHERE, Shape, read_text_log

NAME = "PCAN TRC"
# In the letters of `$COLUMNS`: Number, time Offset, Type, Bus, Id, direction, Reserved, Length code, length, Data.
_COLUMNS = {"1.0": "NOIlD", "1.1": "NOTIlD", "1.2": "NOBTIlD", "1.3": "NOBTIRlD", "2.0": "NOTIdlD"}
_DATA_TYPES = (b"Rx", b"Tx", b"DT", b"FD", b"FB", b"FE", b"BI")
_EVENT_TYPES = (b"ST", b"EC", b"EV", b"Warng")
_ERROR_TYPES = (b"ER", b"Error")
_TIME = re.compile(rb"\d{1,15}(?:[.,]\d{1,6})?")  # in milliseconds
_ID = re.compile(rb"[0-9A-Fa-f]{1,8}")
_BYTE = re.compile(rb"[0-9A-Fa-f]{2}")
_DAYS_BEFORE_1970 = 25_569


def recognises(head: bytes) -> bool:
    return bool(
        re.search(rb"(?m)^;\$FILEVERSION|^[ \t]*\d+\)\s+[\d.]+\s+(?:\d+\s+)?(?:[RT]x\s+)?[0-9A-F]{4,8}\s", head)
    )


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    stated = {key.decode(): text.decode() for key, text in re.findall(rb"(?m)^;\$(\w+)=([\w.,]+)", head)}
    version = stated.get("FILEVERSION", "1.1" if re.search(rb"\)\s+[\d.]+\s+[RT]x", head) else "1.0")
    columns = stated.get("COLUMNS", "").replace(",", "") or _COLUMNS.get(version, "")
    if not ({"O", "I", "D"} <= set(columns) and set("lL") & set(columns)):
        raise EdgevsError(f"{path}: TRC {version} needs a ;$COLUMNS line with O, I, L and D. Save it again from PCAN")
    try:
        start = round((float(stated["STARTTIME"].replace(",", ".")) - _DAYS_BEFORE_1970) * 86_400 * SECOND)
    except (KeyError, ValueError, OverflowError):
        start = 0
    return read_text_log(path, damage, lambda line: _shape(line, columns, start))


def _shape(line: bytes, columns: str, start: int) -> Shape | None:
    if line.lstrip().startswith(b";"):
        return NO_FRAME
    words = [word.span() for word in re.finditer(rb"\S+", line)]
    spans = dict(zip(columns, words, strict=False))
    text = {letter: line[slice(*span)] for letter, span in spans.items()}
    kind, bus, frame_id = text.get("T", b"DT"), text.get("B", b"1"), text.get("I", b"")
    if not _TIME.fullmatch(text.get("O", b"")) or not re.fullmatch(rb"[\d-]+", bus):
        return None
    if kind in _EVENT_TYPES or frame_id == b"FFFFFFFF":
        return NO_FRAME
    timed = Shape(bus, spans["O"], time_decimals=3, time_offset=start)
    if kind in _ERROR_TYPES:
        return replace(timed, flags=ERROR)
    length = _length(text, kind)
    if length is None or not _ID.fullmatch(frame_id):
        return None
    is_remote = kind == b"RR" or text.get("D") == b"RTR"
    data = [] if is_remote else words[columns.index("D") :]
    is_whole = len(data) == length <= 64 and all(_BYTE.fullmatch(line, *span) for span in data)
    if not is_remote and not (kind in _DATA_TYPES and is_whole):
        return None
    flags = EXTENDED * (len(frame_id) > 4) | REMOTE * is_remote
    return replace(timed, id=spans["I"], data=data, flags=flags, free=[spans.get("N", NOWHERE)])


def _length(text: dict[str, bytes], kind: bytes) -> int | None:
    stated = text.get("l", text.get("L", b""))
    if not re.fullmatch(rb"\d\d?", stated):
        return None
    if "l" in text:
        return int(stated)
    largest_code = 8 if kind == b"DT" else 15
    return FD_LENGTHS[min(int(stated), largest_code)]
