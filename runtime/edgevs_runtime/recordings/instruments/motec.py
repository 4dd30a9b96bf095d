"""MoTeC's .ld logs. The layout is not published: it is that which open readers, such as ldparser, agree on."""

import struct
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import listed
from edgevs_runtime.base.streams import decode_text
from edgevs_runtime.base.units import is_known_unit
from edgevs_runtime.bus.signals import MAX_SIGNALS
from edgevs_runtime.recordings.instruments.channels import Channel, Recording, Unreadable, check_size, evenly

_HEADER = struct.Struct("<8xI82x16s16x16s")  # the first channel's address, the date, the time
# The next channel's address, the data's, their count, kind and size, the rate, four scaling terms, names and unit.
_CHANNEL = struct.Struct("<4xIII2xHHHhhhh32s8s12s")
_TYPES = {(kind, size): f"<i{size}" for kind in (0, 3, 5, 6) for size in (1, 2, 4)}
_TYPES |= {(7, 2): "<f2", (7, 4): "<f4", (8, 8): "<f8"}


def read(path: Path) -> Recording:
    content = np.memmap(path, mode="r").data
    if len(content) < _HEADER.size:
        raise Unreadable("it ends in its header. Copy it again")
    address, date, time = _HEADER.unpack_from(content)
    recording, seen, start = Recording(), set[int](), _start(f"{_text(date)} {_text(time)}")
    cut_short: list[str] = []
    while address:
        if address in seen or address + _CHANNEL.size > len(content) or len(seen) >= MAX_SIGNALS:
            recording.remarks.append(f"its list of channels is damaged after {len(seen):,} of them")
            break
        seen.add(address)
        following = _CHANNEL.unpack_from(content, address)[0]
        _add_channel(content, address, start, recording, cut_short)
        address = following
    if cut_short:
        recording.remarks.append(f"it ends before the last values of {listed(cut_short)}")
    return recording


def _add_channel(content: memoryview, address: int, start: float, recording: Recording, cut_short: list[str]) -> None:
    _, data, count, kind, size, rate, *scaling, name, short_name, unit = _CHANNEL.unpack_from(content, address)
    shift, factor, divisor, decimals = scaling
    name, short_name, unit = _text(name), _text(short_name), _text(unit)
    if (kind, size) not in _TYPES or not (rate and factor and divisor) or abs(decimals) > 20:
        recording.left_out.append(f"{name!r} (of an unknown type, or damaged)")
        return
    whole = min(count, max(len(content) - data, 0) // size)
    if whole < count:
        cut_short.append(repr(name))
    check_size(recording.size + whole)
    with np.errstate(invalid="ignore"):
        raw = np.frombuffer(content[data : data + whole * size], _TYPES[kind, size]).astype(float)
    values = (raw / divisor / 10.0**decimals + shift) * factor
    unit = unit or (short_name if is_known_unit(short_name) else "")  # some loggers keep it there
    recording.add(Channel((name,), values, unit, evenly(whole, start, 1 / rate)))


def _text(field: bytes) -> str:
    return decode_text(field.partition(b"\0")[0]).strip()


def _start(written: str) -> float:
    for form in ("%d/%m/%Y %H:%M:%S", "%d/%m/%Y %H:%M"):
        try:
            return datetime.strptime(written, form).replace(tzinfo=timezone.utc).timestamp()
        except ValueError:
            continue
    return 0
