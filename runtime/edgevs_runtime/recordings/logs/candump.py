"""can-utils' candump: the log format (-l, -L) and every style of its screen output; also as microcontrollers
imitate them, without leading zeros.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import EXTENDED, REMOTE, Frames
from edgevs_runtime.recordings.logs import clocks
from edgevs_runtime.recordings.logs.lines import NO_FRAME, Shape, Span, read_text_log, word_spans

NAME = "candump"
_START = rb"\s*(?:\(\s*(?P<date>\d{4}-\d\d-\d\d \d\d:\d\d:)?(?P<time>\d{1,20}[.,]\d{1,9})\)\s+)?(?P<bus>[\w.:@/-]+)\s+"
_ID = rb"(?P<id>[0-9A-F]{1,8})"
_LOGGED = re.compile(
    _START
    + _ID
    + rb"#(?:(?P<remote>R\d?)|(?P<fd>#[0-9A-F])?(?P<data>(?:[0-9A-F]{2}){0,64}))(?:_[0-9A-F])?(?:\s+[RT])?\s*",
    re.IGNORECASE,
)
_SCREEN = re.compile(
    _START + rb"(?:[RT]X\s+\S\s+\S\s+)?" + _ID + rb"\s+(?P<bracket>[\[{])(?P<length>\d\d?|[A-F])[\]}]"
    rb"(?:\s+(?P<remote>remote request)|(?P<data>(?: +[01]{8})+|(?: +[0-9A-F]{1,2})*))"
    rb"(?P<rest>\s+'.*'|\s+ERRORFRAME)?\s*",
    re.IGNORECASE,
)
_REMARK = re.compile(rb"\t[a-z]|\s*#|DROPCOUNT")  # -e explains error frames on indented lines


def _match(line: bytes) -> re.Match[bytes] | None:
    return _LOGGED.fullmatch(line) or _SCREEN.fullmatch(line)


def recognises(head: bytes) -> bool:
    """A title such as "Motor 2#" has the form of a frame too, so one line must have a time, or data."""
    matches = filter(None, map(_match, head.splitlines()[:200]))
    return any(match["time"] or match["remote"] or (match["data"] and len(match["id"]) > 1) for match in matches)


def has_clock(head: bytes) -> bool:
    return any(match["time"] for line in head.splitlines()[:200] if (match := _match(line)))


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    timed = has_clock(head)
    batches = read_text_log(path, damage, lambda line: _shape(line, timed))
    if not timed:
        return clocks.evenly_spaced(batches)
    if _holds_deltas(head):
        damage.remarks.append("the times look like candump -td's, each since the frame before, so they are added up")
        return clocks.accumulated(batches)
    return batches


def _holds_deltas(head: bytes) -> bool:
    """-td and -tz print alike."""
    matches = [match for line in head.splitlines()[:500] if (match := _SCREEN.fullmatch(line))]
    times = [match["time"] for match in matches if match["time"] and not match["date"]]
    return clocks.look_like_deltas([float(time.replace(b",", b".")) for time in times])


def _shape(line: bytes, timed: bool) -> Shape | None:
    match = _match(line)
    if match is None or bool(match["time"]) != timed:
        return NO_FRAME if _REMARK.match(line) else None
    data = _logged_data(match) if match.re is _LOGGED else _screen_data(match)
    offset = clocks.unix_time(*map(int, re.findall(rb"\d+", match["date"]))) if match["date"] else 0
    if data is None or offset is None:
        return None
    is_binary = bool(data) and data[0][1] - data[0][0] == 8
    return Shape(
        bus=match["bus"],
        time=match.span("time"),
        time_offset=offset,
        id=match.span("id"),
        data=data,
        data_base=2 if is_binary else 16,
        flags=EXTENDED * (len(match["id"]) == 8) | REMOTE * bool(match["remote"]),
        free=[match.span("rest")] if match.re is _SCREEN else [],
    )


def _logged_data(match: re.Match[bytes]) -> list[Span] | None:
    data = [(column, column + 2) for column in range(*match.span("data"), 2)]
    return data if len(data) <= 8 or match["fd"] else None


def _screen_data(match: re.Match[bytes]) -> list[Span] | None:
    data = word_spans(match.string, match.span("data"))
    stated = int(match["length"]) if match["length"].isdigit() else 8
    if match["bracket"] == b"{":  # the raw length code of a classic frame
        stated = min(stated, 8)
    return data if match["remote"] or len(data) == stated <= 64 else None
