"""Vector's ASC. Times count from the start of the recording, so the date, in whatever language, is not read."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import ERROR, EXTENDED, REMOTE, Frames
from edgevs_runtime.recordings.logs.clocks import accumulated
from edgevs_runtime.recordings.logs.lines import NO_FRAME, Shape, Span, are_bytes, read_text_log, word_spans

NAME = "Vector ASC"
_TIME = rb"\s*(?P<time>\d{1,20}[.,]\d{1,9})\s+"
_ID = re.compile(rb"(?P<id>[0-9A-F]{1,9})(?P<extended>x)?", re.IGNORECASE)
_NAME = rb"(?P<padded_name>(?P<name>[\w.:]+)\s*)\s"  # an id, or with symbolic logging a message's name
_ID_AT_THE_END = re.compile(rb"\bID = (?P<id>\d{1,9})(?P<extended>x)?(?!\w)")  # always decimal
_CLASSIC = re.compile(
    _TIME + rb"(?P<bus>\d+)\s+" + _NAME + rb"[RT]x\s+(?:(?P<remote>r)\b|d\s+(?P<length>\d\d?|[A-F])\b)", re.IGNORECASE
)
_FD = re.compile(
    _TIME
    + rb"CANFD\s+(?P<bus>\d+)\s+[RT]x\s+(?!ErrorFrame)"
    + _NAME
    + rb"(?:[A-Z_]\S*\s+)?[01]\s+[01]\s+\w\w?\s+(?P<length>\d\d?)\b",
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
    base = 10 if re.search(rb"(?im)^[ \t]*base\s+dec", head) else 16
    relative = bool(re.search(rb"(?im)^[ \t]*base\s.*timestamps\s+relative", head))
    classic = [match for line in head.splitlines() if (match := _CLASSIC.match(line))]
    named = [match for match in classic if _is_a_name(match["name"], base)]
    if any(not _ID_AT_THE_END.search(match.string) for match in named):
        damage.remarks.append("some frames have a message's name and no id. Export the log again with numeric ids")
    batches = read_text_log(path, damage, lambda line: _shape(line, base, has_names=bool(named)))
    # Events come through as frames of no bus, since relative times count from them too.
    for frames in accumulated(batches) if relative else batches:
        if _NO_BUS.decode() in frames.buses:
            frames = frames[np.flatnonzero(frames.bus != frames.buses.index(_NO_BUS.decode()))]
        if len(frames):
            yield frames


def _is_a_name(word: bytes, base: int) -> bool:
    """EEC1 and ACC are hex numbers too, but too large for an id with no x after it."""
    if word[:1].isdigit():
        return False
    return base == 10 or not re.fullmatch(rb"(?i)[0-9A-F]{1,2}|[0-9A-F]{1,8}x", word)


def _shape(line: bytes, base: int, has_names: bool) -> Shape | None:
    if match := _CLASSIC.match(line) or _FD.match(line):
        return _frame_shape(line, match, base, has_names)
    if match := _ERROR.match(line):
        return Shape(match["bus"], match.span("time"), flags=ERROR, free=[(match.end(), len(line))])
    if _HEADER.match(line):
        return NO_FRAME
    if (match := _EVENT.match(line)) and not _LIKE_A_FRAME.match(line):
        return Shape(_NO_BUS, match.span("time"))
    return None


def _frame_shape(line: bytes, match: re.Match[bytes], base: int, has_names: bool) -> Shape | None:
    is_remote = match.re is _CLASSIC and bool(match["remote"])
    data = [] if is_remote else _data(line, match, base)
    if data is None:
        return None
    shape = Shape(match["bus"], match.span("time"), data=data, data_base=base)
    rest = (data[-1][1] if data else match.end()) + 1
    is_a_name = _is_a_name(match["name"], base)
    if (has_names or is_a_name) and (stated := _ID_AT_THE_END.search(line, rest)):
        flags = EXTENDED * bool(stated["extended"]) | REMOTE * is_remote
        free = [match.span("padded_name"), (rest, stated.start())]
        return replace(shape, id=stated.span("id"), id_base=10, flags=flags, free=free)
    number = _ID.fullmatch(line, *match.span("name"))
    if is_a_name or number is None or (base == 10 and not number["id"].isdigit()):
        return None
    flags = EXTENDED * bool(number["extended"]) | REMOTE * is_remote
    fixed = [number.span("id")] if has_names else []  # or a name such as ACC would pass for another id
    return replace(shape, id=number.span("id"), id_base=base, flags=flags, free=[(rest, len(line))], fixed=fixed)


def _data(line: bytes, match: re.Match[bytes], base: int) -> list[Span] | None:
    length = int(match["length"]) if match.re is _FD else min(int(match["length"], 16), 8)
    data = word_spans(line, (match.end(), len(line)))[:length]
    is_padded = base == 10 or all(stop - start == 2 for start, stop in data)
    return data if len(data) == length <= 64 and is_padded and are_bytes(line, data, base) else None
