"""CAN frames, one at a time and in batches. Time is in whole microseconds throughout."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

SECOND = 1_000_000
LATEST_TIME = 1 << 53  # of any recording: the year 2255, and as far as a float counts microseconds exactly
FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)  # the bytes that each length code stands for

# Flags in a frame's id, where SocketCAN has them.
EXTENDED = 1 << 31
REMOTE = 1 << 30
ERROR = 1 << 29
ID_BITS = ERROR - 1


class Frame(NamedTuple):
    time: int
    bus: str
    id: int
    data: bytes

    @classmethod
    def of(cls, message: Any, bus: str) -> "Frame":
        """From a python-can message."""
        flags = EXTENDED * message.is_extended_id | REMOTE * message.is_remote_frame | ERROR * message.is_error_frame
        return cls(
            round(message.timestamp * SECOND), bus, message.arbitration_id & ID_BITS | flags, bytes(message.data)
        )


@dataclass(frozen=True)
class Frames:
    time: np.ndarray  # (frame,) int64
    bus: np.ndarray  # (frame,) uint8, an index into `buses`
    id: np.ndarray  # (frame,) uint32, with the flags above
    length: np.ndarray  # (frame,) uint8
    data: np.ndarray  # (frame, 8 or 64) uint8
    buses: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | np.ndarray) -> "Frames":
        return Frames(self.time[rows], self.bus[rows], self.id[rows], self.length[rows], self.data[rows], self.buses)

    def payload(self, row: int) -> bytes:
        return self.data[row, : self.length[row]].tobytes()

    @property
    def addresses(self) -> np.ndarray:
        """Bus and id as one number a frame."""
        return self.bus.astype(np.int64) << 32 | self.id

    @classmethod
    def joined(cls, parts: Sequence["Frames"]) -> "Frames | None":
        if len(parts) < 2:
            return parts[0] if parts else None
        buses = tuple(dict.fromkeys(name for part in parts for name in part.buses))
        places = {name: index for index, name in enumerate(buses)}
        bus = np.concatenate([np.array([places[name] for name in part.buses], np.uint8)[part.bus] for part in parts])
        time = np.concatenate([part.time for part in parts])
        ids = np.concatenate([part.id for part in parts])
        length = np.concatenate([part.length for part in parts])
        data = np.zeros((len(time), 8 if length.max(initial=0) <= 8 else 64), np.uint8)
        start = 0
        for part in parts:
            data[start : start + len(part), : part.data.shape[1]] = part.data[:, : data.shape[1]]
            start += len(part)
        return cls(time, bus, ids, length, data, buses)

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> "Frames":
        times, names, ids, payloads = zip(*frames, strict=True)
        buses = {name: index for index, name in enumerate(sorted(set(names)))}
        length = np.minimum(np.fromiter(map(len, payloads), np.int64), 64).astype(np.uint8)
        width = 8 if length.max() <= 8 else 64
        data = np.array(payloads, f"S{width}").view(np.uint8).reshape(-1, width)
        bus = np.fromiter(map(buses.__getitem__, names), np.uint8)
        return cls(np.array(times, np.int64), bus, np.array(ids, np.uint32), length, data, tuple(buses))


def batched(frames: Iterable[Frame], size: int = 32_768) -> Iterator[Frames]:
    remaining = iter(frames)
    while batch := list(islice(remaining, size)):
        yield Frames.of(batch)


def id_text(frame_id: int) -> str:
    """An id as candump prints it."""
    return f"{frame_id & ID_BITS:08X}" if frame_id & EXTENDED else f"{frame_id & ID_BITS:03X}"
