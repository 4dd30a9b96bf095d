"""PEAK's PCAN trace, versions 1.0 to 2.1."""

import re
from collections.abc import Iterator
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import ERROR, EXTENDED, FD_LENGTHS, REMOTE, SECOND, Frames
from edgevs_runtime.recordings.logs.lines import NO_FRAME, Shape, read_text_log

NAME = "PCAN TRC"
# In the letters of `$COLUMNS`: Number, time Offset, Type, Bus, Id, direction, Reserved, Length code, length, Data.
_COLUMNS = {"1.0": "NOIlD", "1.1": "NOTIlD", "1.2": "NOBTIlD", "1.3": "NOBTIRlD", "2.0": "NOTIdlD"}
_DATA_TYPES = (b"Rx", b"Tx", b"DT", b"FD", b"FB", b"FE", b"BI")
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
    words = list(re.finditer(rb"\S+", line))
    spans = {letter: word.span() for letter, word in zip(columns, words, strict=False)}
    text = {"T": b"DT", "B": b"1"} | {letter: line[slice(*span)] for letter, span in spans.items()}
    if (
        not re.fullmatch(rb"\d{1,15}(?:[.,]\d{1,6})?", text.get("O", b""))
        or not text["B"].replace(b"-", b"0").isdigit()
    ):
        return None
    if text["T"] in (b"ST", b"EC", b"EV", b"Warng") or text.get("I") == b"FFFFFFFF":
        return NO_FRAME
    data, flags = [word.span() for word in words[columns.index("D") :]], 0
    if text["T"] in (b"ER", b"Error"):
        return Shape(text["B"], spans["O"], flags=ERROR, time_decimals=3, time_offset=start)
    stated = text.get("l", text.get("L", b""))
    if not re.fullmatch(rb"[0-9A-Fa-f]{1,8}", text.get("I", b"")) or not re.fullmatch(rb"\d\d?", stated):
        return None
    if text["T"] == b"RR" or text.get("D") == b"RTR":
        data, flags = [], REMOTE
    else:
        code = int(stated)
        length = code if "l" in text else min(code, 8) if text["T"] == b"DT" else FD_LENGTHS[min(code, 15)]
        whole = all(re.fullmatch(rb"[0-9A-Fa-f]{2}", line[slice(*span)]) for span in data)
        if text["T"] not in _DATA_TYPES or len(data) != length or length > 64 or not whole:
            return None
    flags |= EXTENDED * (len(text["I"]) > 4)
    free = [spans["N"]] if "N" in spans else []
    return Shape(text["B"], spans["O"], spans["I"], data, flags, time_decimals=3, time_offset=start, free=free)
