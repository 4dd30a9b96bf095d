"""The CRTD format of the Open Vehicle Monitoring System."""

import re
from collections.abc import Iterator
from pathlib import Path

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import EXTENDED, Frames
from edgevs_runtime.recordings.logs.lines import NO_FRAME, Shape, read_text_log, word_spans

NAME = "CRTD"
_FRAME = re.compile(
    rb"\s*(?P<time>\d{1,12}(?:\.\d{1,9})?)\s+(?P<bus>\d*)[RT](?P<bits>11|29)\s+(?P<id>[0-9A-Fa-f]{1,8})"
    rb"(?P<data>(?:\s+[0-9A-Fa-f]{2}){0,64})\s*"
)
_COMMENT = re.compile(rb"\s*[\d.]+\s+\d*C[A-Z]{2}\b")


def recognises(head: bytes) -> bool:
    return any(_FRAME.fullmatch(line) for line in head.splitlines()[:200])


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    return read_text_log(path, damage, _shape)


def _shape(line: bytes) -> Shape | None:
    match = _FRAME.fullmatch(line)
    if match is None:
        return NO_FRAME if _COMMENT.match(line) else None
    data, flags = word_spans(line, match.span("data")), EXTENDED * (match["bits"] == b"29")
    return Shape(match["bus"] or b"1", match.span("time"), match.span("id"), data, flags)
