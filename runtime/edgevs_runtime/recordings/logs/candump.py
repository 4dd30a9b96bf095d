"""can-utils' candump: the log format (-l, -L) and every style of its screen output."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import EXTENDED, REMOTE, SECOND, Frames
from edgevs_runtime.recordings.logs.lines import NO_FRAME, NOWHERE, Shape, accumulated, read_text_log, word_spans

NAME = "candump"
_START = rb"\s*(?:\(\s*(?P<date>\d{4}-\d\d-\d\d \d\d:\d\d:)?(?P<time>\d{1,20}[.,]\d{1,9})\)\s+)?(?P<bus>[\w.:@/-]+)\s+"
_ID = rb"(?P<id>[0-9A-F]{8}|[0-9A-F]{3})"
_LOGGED = re.compile(
    _START
    + _ID
    + rb"#(?:(?P<remote>R\d?)|(?P<fd>#[0-9A-F])?(?P<data>(?:[0-9A-F]{2}){0,64}))(?:_[0-9A-F])?(?:\s+[RT])?\s*",
    re.IGNORECASE,
)
_SCREEN = re.compile(
    _START + rb"(?:[RT]X\s+\S\s+\S\s+)?" + _ID + rb"\s+[\[{](?P<length>\d\d?|[A-F])[\]}]"
    rb"(?:\s+(?P<remote>remote request)|(?P<data>(?: +[01]{8})+|(?: +[0-9A-F]{2})*))"
    rb"(?P<rest>\s+'.*'|\s+ERRORFRAME)?\s*",
    re.IGNORECASE,
)
_REMARK = re.compile(rb"\t[a-z]|\s*#|DROPCOUNT")  # -e explains error frames on indented lines


def _match(line: bytes) -> re.Match[bytes] | None:
    return _LOGGED.fullmatch(line) or _SCREEN.fullmatch(line)


def recognises(head: bytes) -> bool:
    return any(_match(line) for line in head.splitlines()[:200])


def has_clock(head: bytes) -> bool:
    return any(match["time"] for line in head.splitlines()[:200] if (match := _match(line)))


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    timed = has_clock(head)
    batches = read_text_log(path, damage, lambda line: _shape(line, timed))
    if not timed:
        return accumulated(replace(frames, time=np.full(len(frames), SECOND // 100)) for frames in batches)
    if _holds_deltas(head):
        damage.remarks.append("the times look like candump -td's, each since the frame before, so they are added up")
        return accumulated(batches)
    return batches


def _holds_deltas(head: bytes) -> bool:
    """-td and -tz print alike, but only the times of -tz keep rising."""
    matches = [m for line in head.splitlines()[:500] if (m := _SCREEN.fullmatch(line)) and m["time"] and not m["date"]]
    times = np.array([float(match["time"].replace(b",", b".")) for match in matches])
    if len(times) < 4 or times.max() >= 1000:
        return False
    steps = np.diff(times)
    goes_nowhere = times[-1] - times[1] < 0.2 * np.abs(steps[1:]).sum() or (steps[0] and not steps[1:].any())
    return bool(goes_nowhere and np.mean(steps <= 0) > 0.2)


def _shape(line: bytes, timed: bool) -> Shape | None:
    match = _match(line)
    if match is None or bool(match["time"]) != timed:
        return NO_FRAME if _REMARK.match(line) else None
    flags = EXTENDED * (len(match["id"]) == 8) | REMOTE * bool(match["remote"])
    if match.re is _LOGGED:
        data, free = [(column, column + 2) for column in range(*match.span("data"), 2)], NOWHERE
        if len(data) > 8 and not match["fd"]:
            return None
    else:
        data, free = word_spans(line, match.span("data")), match.span("rest")
        stated = int(match["length"]) if match["length"].isdigit() else 8
        if not match["remote"] and (len(data) > 64 or len(data) != (min(stated, 8) if b"{" in line[:60] else stated)):
            return None
    try:
        date = match["date"] and datetime.strptime(match["date"].decode(), "%Y-%m-%d %H:%M:")
    except ValueError:
        return None
    offset = int(date.replace(tzinfo=timezone.utc).timestamp()) * SECOND if date else 0
    base = 2 if data and data[0][1] - data[0][0] == 8 else 16
    time, frame_id = match.span("time"), match.span("id")
    return Shape(match["bus"], time, frame_id, data, flags, data_base=base, time_offset=offset, free=[free])
