"""Vector's BLF, in bulk. python-can's reader is many times slower, and stops at the first damage."""

import struct
from collections.abc import Iterator
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, LATEST_TIME, REMOTE, SECOND, Frames
from edgevs_runtime.recordings.logs.blf_objects import numbers, objects

NAME = "Vector BLF"
_FILE_HEADER = struct.Struct("<4xI32x8H")
_MESSAGE, _MESSAGE_2, _ERROR_FRAME, _FD_MESSAGE, _FD_MESSAGE_64 = 1, 86, 73, 100, 101
_TEN_MICROSECONDS = 1  # in an object's flags; otherwise its time is in nanoseconds
# Places in an object's body. An error frame has no remote bit.
_LAYOUTS = {  # id, length, flags, the remote bit in those, data, room for data
    _MESSAGE: (4, 3, 2, 0x80, 8, 8),
    _MESSAGE_2: (4, 3, 2, 0x80, 8, 8),
    _ERROR_FRAME: (16, 10, 0, 0, 24, 8),
    _FD_MESSAGE: (4, 14, 2, 0x80, 20, 64),
    _FD_MESSAGE_64: (4, 2, 12, 0x10, 40, 64),
}
_KINDS, _PLACES = np.array(sorted(_LAYOUTS)), np.array([_LAYOUTS[kind] for kind in sorted(_LAYOUTS)]).T
_FD_64_EXTENSION = 35  # where the body says how far into the object its data may reach


def recognises(head: bytes) -> bool:
    return head.startswith(b"LOGG")


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    header_size, began = _file_header(head)
    count = 0
    for data, starts in objects(path, header_size, damage):
        starts = starts[np.isin(numbers(data, starts + 12, 4), _KINDS)]
        frames = _frames(np.append(data, np.zeros(256, np.uint8)), starts, began)
        if len(frames) < len(starts):
            damage.add(f"one of frames {count + 1:,} to {count + len(starts):,}", len(starts) - len(frames))
        if len(frames):
            count += len(frames)
            yield frames


def _file_header(head: bytes) -> tuple[int, int]:
    """Its size, and when the recording began: 0 if it gives no usable date."""
    size, year, month, _, day, hour, minute, second, milli = _FILE_HEADER.unpack_from(head.ljust(144, b"\0"))
    try:
        began = round(datetime(year, month, day, hour, minute, second, 1000 * milli, timezone.utc).timestamp() * SECOND)
    except ValueError:
        return size, 0
    return size, began if 0 < began < LATEST_TIME else 0


def _frames(data: np.ndarray, starts: np.ndarray, began: int) -> Frames:
    """Those of the objects that are sound. `data` is padded, so that the others can be looked at too."""
    version, size, kind = numbers(data, starts + 6, 2), numbers(data, starts + 8, 4), numbers(data, starts + 12, 4)
    id_at, length_at, flags_at, remote_bit, data_at, room = _PLACES[:, np.searchsorted(_KINDS, kind)]
    body, is_64 = starts + np.where(version == 1, 32, 40), kind == _FD_MESSAGE_64
    stamp = numbers(data, starts + 24, 8)
    time = np.where(
        numbers(data, starts + 16, 4) == _TEN_MICROSECONDS, 10 * stamp.clip(0, LATEST_TIME), (stamp + 500) // 1000
    )
    channel = np.where(is_64, data[body], numbers(data, body, 2))
    is_remote = data[body + flags_at] & remote_bit > 0
    flags = REMOTE * is_remote | ERROR * (kind == _ERROR_FRAME)
    ids = numbers(data, body + id_at, 4) & (EXTENDED | ID_BITS) | flags
    length = np.minimum(data[body + length_at], room) * ~is_remote

    # The 64 kind may store less than its length. Vector's tools then show zeros.
    extension = data[body + _FD_64_EXTENSION] * is_64
    stored = starts + np.where(extension > 0, np.minimum(extension, size), size) - body - data_at
    is_sound = np.isin(version, (1, 2)) & (stored >= room * ~is_64) & (stamp >= 0) & (time >= 0) & (time < LATEST_TIME)
    is_sound &= np.isin(channel, np.unique(channel[is_sound])[:256])  # a frame's bus is one byte
    width = 8 if length.max(initial=0) <= 8 else 64
    payloads = np.lib.stride_tricks.sliding_window_view(data, width)[body + data_at]
    payloads *= np.arange(width) < np.minimum(length, stored)[:, None]

    channels, bus = np.unique(channel[is_sound], return_inverse=True)
    return Frames(
        began + time[is_sound],
        bus.astype(np.uint8),
        ids[is_sound].astype(np.uint32),
        length[is_sound].astype(np.uint8),
        payloads[is_sound],
        tuple(map(str, channels)),
    )
