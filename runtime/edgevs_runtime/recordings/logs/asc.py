"""Vector's ASC. Times count from the start of the recording, so the date, in whatever language, is not read."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import ERROR, EXTENDED, REMOTE, Frames
from edgevs_runtime.recordings.logs.lines import NO_FRAME, Shape, accumulated, read_text_log, word_spans

NAME = "Vector ASC"
_TIME = rb"\s*(?P<time>\d{1,20}[.,]\d{1,9})\s+"
_ID = rb"(?P<id>[0-9A-F]{1,9})(?P<extended>x)?"
_CLASSIC = re.compile(
    _TIME + rb"(?P<bus>\d+)\s+" + _ID + rb"\s+[RT]x\s+(?:(?P<remote>r)\b|d\s+(?P<length>\d\d?|[A-F])\b)", re.IGNORECASE
)
_FD = re.compile(
    _TIME
    + rb"CANFD\s+(?P<bus>\d+)\s+[RT]x\s+"
    + _ID
    + rb"\s+(?:[A-Z_]\S*\s+)?[01]\s+[01]\s+\w\w?\s+(?P<length>\d\d?)\b",
    re.IGNORECASE,
)
_ERROR = re.compile(_TIME + rb"(?:CANFD\s+)?(?P<bus>\d+)\s+(?:[RT]x\s+)?ErrorFrame", re.IGNORECASE)
_LIKE_A_FRAME = re.compile(
    _TIME + rb"(?:CANFD\b(?!.*TxRq)|\d+\s+\S+\s+[RT]x\b|\d*\s*[0-9A-F]*x?\s*[RT]?$)", re.IGNORECASE
)
_HEADER = re.compile(rb"\s*(?:date\s|base\s|(?:no )?internal events|//|(?:Begin|End) Triggerblock)", re.IGNORECASE)
_EVENT = re.compile(_TIME + rb"[ -~\t\xa0-\xff]+$")
_NO_BUS = b"event"


def recognises(head: bytes) -> bool:
    lines = head.splitlines()[:200]
    return any(re.match(rb"base\s+(hex|dec)\s", line) or _CLASSIC.match(line) or _FD.match(line) for line in lines)


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    base = 10 if re.search(rb"(?im)^\s*base\s+dec", head) else 16
    relative = bool(re.search(rb"(?im)^\s*base\s.*timestamps\s+relative", head))
    batches = read_text_log(path, damage, lambda line: _shape(line, base))
    # Events come through as frames of no bus, since relative times count from them too.
    for frames in accumulated(batches) if relative else batches:
        if _NO_BUS.decode() in frames.buses:
            frames = frames[np.flatnonzero(frames.bus != frames.buses.index(_NO_BUS.decode()))]
        if len(frames):
            yield frames


def _shape(line: bytes, base: int) -> Shape | None:
    if match := _CLASSIC.match(line) or _FD.match(line):
        return _frame_shape(line, match, base)
    if match := _ERROR.match(line):
        return Shape(match["bus"], match.span("time"), flags=ERROR, free=[(match.end(), len(line))])
    if _HEADER.match(line):
        return NO_FRAME
    if (match := _EVENT.match(line)) and not _LIKE_A_FRAME.match(line):
        return Shape(_NO_BUS, match.span("time"))
    return None


def _frame_shape(line: bytes, match: re.Match[bytes], base: int) -> Shape | None:
    if base == 10 and not match["id"].isdigit():
        return None
    shape = Shape(match["bus"], match.span("time"), match.span("id"), id_base=base, data_base=base)
    flags = EXTENDED * bool(match["extended"])
    if match.re is _CLASSIC and match["remote"]:
        return replace(shape, flags=flags | REMOTE)
    length = int(match["length"]) if match.re is _FD else min(int(match["length"], 16), 8)
    data = word_spans(line, (match.end(), len(line)))[:length]
    byte = rb"\d{1,3}" if base == 10 else rb"[0-9A-Fa-f]{2}"
    if length > 64 or len(data) < length or not all(re.fullmatch(byte, line[start:stop]) for start, stop in data):
        return None
    end = data[-1][1] if data else match.end()
    return replace(shape, data=data, flags=flags, free=[(end + 1, len(line))])
