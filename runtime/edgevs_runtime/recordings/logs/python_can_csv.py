"""python-can's CSV. Its own reader stops at the first damaged line and takes neither gzip nor UTF-16."""

import base64
from collections.abc import Iterator
from pathlib import Path

from edgevs_runtime.base.streams import Damage, read_lines
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, LATEST_TIME, REMOTE, SECOND, Frame, Frames, batched

NAME = "python-can CSV"
_HEADER = b"timestamp,arbitration_id,extended,remote,error,dlc,data"


def recognises(head: bytes) -> bool:
    return head.lstrip().startswith(_HEADER)


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    return batched(_frames(path, damage))


def _frames(path: Path, damage: Damage) -> Iterator[Frame]:
    lines = (line.strip() for block in read_lines(path, damage) for line in block.splitlines())
    for number, line in enumerate(lines, 1):
        if not line or line == _HEADER:
            continue
        try:
            time, frame_id, extended, remote, error, _, data = line.split(b",")
            if not (0 <= float(time) * SECOND < LATEST_TIME and 0 <= int(frame_id, 16) <= ID_BITS):
                raise ValueError
            flags = EXTENDED * (extended == b"1") | REMOTE * (remote == b"1") | ERROR * (error == b"1")
            payload = base64.b64decode(data, validate=True)
        except ValueError:
            damage.add(f"line {number}")
            continue
        yield Frame(round(float(time) * SECOND), "0", int(frame_id, 16) | flags, payload)
