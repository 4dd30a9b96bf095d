"""Vector's BLF, in bulk. python-can's reader is many times slower, and stops at the first damage."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, LATEST_TIME, REMOTE, Frames
from edgevs_runtime.recordings.logs.blf_objects import objects
from edgevs_runtime.recordings.logs.clocks import unix_time
from edgevs_runtime.recordings.logs.gathering import numbers_at, rows_at
from edgevs_runtime.recordings.logs.lines import MAX_BUSES

NAME = "Vector BLF"
_FILE_HEADER = struct.Struct("<4xI32x8H")
_VERSION, _SIZE, _KIND, _TIME_UNIT, _TIME = 6, 8, 12, 16, 24  # places in an object's header
_HEADER_SIZES = {1: 32, 2: 40}  # by its version
_TEN_MICROSECONDS = 1  # otherwise the time is in nanoseconds
_MESSAGE, _MESSAGE_2, _ERROR_FRAME, _FD_MESSAGE, _FD_MESSAGE_64 = 1, 86, 73, 100, 101
_FD_64_EXTENSION = 35  # where the body says how far into the object its data may reach


class _Body(NamedTuple):
    """Places in an object's body, which begins with the channel."""

    id: int
    length: int
    flags: int
    remote_bit: int  # in the flags
    data: int
    room: int  # for data


_BODIES = {
    _MESSAGE: _Body(id=4, length=3, flags=2, remote_bit=0x80, data=8, room=8),
    _MESSAGE_2: _Body(id=4, length=3, flags=2, remote_bit=0x80, data=8, room=8),
    _ERROR_FRAME: _Body(id=16, length=10, flags=0, remote_bit=0, data=24, room=8),
    _FD_MESSAGE: _Body(id=4, length=14, flags=2, remote_bit=0x80, data=20, room=64),
    _FD_MESSAGE_64: _Body(id=4, length=2, flags=12, remote_bit=0x10, data=40, room=64),
}


def recognises(head: bytes) -> bool:
    return head.startswith(b"LOGG")


def read(path: Path, head: bytes, damage: Damage) -> Iterator[Frames]:
    header_size, began = _file_header(head)
    count, channels = 0, list[int]()
    for data, starts in objects(path, header_size, damage):
        frames, damaged = _frames(data, starts, began, channels)
        if damaged:
            damage.add(f"one of frames {count + 1:,} to {count + len(frames or ()) + damaged:,}", damaged)
        if frames:
            count += len(frames)
            yield frames


def _file_header(head: bytes) -> tuple[int, int]:
    """Its size, and when the recording began: 0 if it gives no usable date."""
    size, year, month, _, day, hour, minute, second, milli = _FILE_HEADER.unpack_from(head.ljust(144, b"\0"))
    began = unix_time(year, month, day, hour, minute, second) or 0
    return size, began + 1000 * milli if 0 < began < LATEST_TIME and milli < 1000 else 0


def _frames(data: np.ndarray, starts: np.ndarray, began: int, channels: list[int]) -> tuple[Frames | None, int]:
    """Those of the objects that are sound frames, and how many frames are not."""
    kinds, versions = numbers_at(data, starts + _KIND, 4), numbers_at(data, starts + _VERSION, 2)
    padded = np.append(data, np.zeros(256, np.uint8))  # so that a short last object can be looked at too
    parts, places, count = [], [], 0
    for kind in _BODIES:
        is_this_kind = kinds == kind
        count += int(np.count_nonzero(is_this_kind))
        for version, header_size in _HEADER_SIZES.items():
            if len(alike := starts[is_this_kind & (versions == version)]):
                frames, is_sound = _frames_of_kind(padded, alike, kind, header_size, began, channels)
                parts.append(frames if is_sound.all() else frames[is_sound])
                places.append(alike[is_sound])
    joined = Frames.joined(parts)
    if joined and len(parts) > 1:
        joined = joined[np.argsort(np.concatenate(places), kind="stable")]
    return joined, count - len(joined or ())


def _frames_of_kind(
    data: np.ndarray, starts: np.ndarray, kind: int, header_size: int, began: int, channels: list[int]
) -> tuple[Frames, np.ndarray]:
    """Objects of one layout as frames, and which of those are sound."""
    at = _BODIES[kind]
    rows = rows_at(data, starts, header_size + at.data + at.room)
    bodies = rows[:, header_size:]
    stamp = _column(rows, _TIME, 8)
    is_coarse = _column(rows, _TIME_UNIT, 4) == _TEN_MICROSECONDS
    time = began + np.where(is_coarse, 10 * stamp.clip(0, LATEST_TIME), (stamp + 500) // 1000)
    is_remote = bodies[:, at.flags] & at.remote_bit > 0
    flags = REMOTE * is_remote | (ERROR if kind == _ERROR_FRAME else 0)
    ids = _column(bodies, at.id, 4) & (EXTENDED | ID_BITS) | flags
    length = np.minimum(bodies[:, at.length], at.room) * ~is_remote

    size, fewest_stored = _column(rows, _SIZE, 4), at.room
    if kind == _FD_MESSAGE_64:  # it may store less than its length, and Vector's tools then show zeros
        extension = bodies[:, _FD_64_EXTENSION]
        size, fewest_stored = np.where(extension > 0, np.minimum(extension, size), size), 0
    stored = size - header_size - at.data
    width = 8 if length.max() <= 8 else 64
    is_filled = np.tri(width + 1, width, -1, np.uint8).take(np.minimum(length, stored), axis=0, mode="clip")
    payloads = rows_at(data, starts + header_size + at.data, width) * is_filled

    channel = _column(bodies, 0, 1 if kind == _FD_MESSAGE_64 else 2)
    is_sound = (stored >= fewest_stored) & (stamp >= 0) & (time >= 0) & (time < LATEST_TIME)
    bus = _bus_indices(channel, is_sound, channels)
    frames = Frames(time, bus.astype(np.uint8), ids.astype(np.uint32), length, payloads, tuple(map(str, channels)))
    return frames, is_sound & (bus >= 0)


def _bus_indices(channel: np.ndarray, is_sound: np.ndarray, channels: list[int]) -> np.ndarray:
    """Each frame's place in `channels`, to which new ones are added while there is room; then -1."""
    indices = np.full(channel.max() + 1, -1, np.int16)
    for number in np.flatnonzero(np.bincount(channel[is_sound])).tolist():
        if number not in channels and len(channels) < MAX_BUSES:
            channels.append(number)
        indices[number] = channels.index(number) if number in channels else -1
    return indices[channel]


def _column(rows: np.ndarray, place: int, size: int) -> np.ndarray:
    return rows[:, place : place + size].view(f"<u{size}")[:, 0].astype(np.int64)
