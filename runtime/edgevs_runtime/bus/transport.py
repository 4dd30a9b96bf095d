"""Puts multi-frame messages together by listening: J1939's transport protocol, ISO-TP and NMEA 2000 fast packets.

Only wanted messages are kept, one at a time for each sender and receiver, so memory is bounded.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.bus.rejections import Rejection
from edgevs_runtime.bus.signals import Transport

# The longest wait for the next fragment.
BROADCAST_WAIT = FAST_PACKET_WAIT = 3 * SECOND // 4
CONNECTION_WAIT = 5 * SECOND // 4
ISOTP_WAIT = SECOND
# The longest payloads. Those of 12-bit ISO-TP fit as they are.
J1939_BYTES, FAST_PACKET_BYTES = 1785, 223
_SINGLE, _FIRST, _CONSECUTIVE, _FLOW_CONTROL = range(4)  # the high half of an ISO-TP frame's first byte

Stream = tuple[str, int]  # a bus, and the id bits that its fragments share


class Joined(NamedTuple):
    row: int  # of its last fragment
    message: int
    frame_id: int
    payload: bytes


@dataclass
class _Transfer:
    message: int  # 0 while fragments are passed over: they are not wanted, or their message is already counted as lost
    frame_id: int
    time: int  # of the latest fragment
    number: int  # the first byte of the latest fragment
    wait: int = CONNECTION_WAIT
    size: int = 0
    payload: bytes = b""
    is_complete: bool = False


class Joiner:
    """`transports` has that of each message, and `find` gives the message for a bus and an id, or 0.

    `senders` are the buses and addresses of the J1939 nodes whose transfers matter. Lost messages are counted in
    `rejected`.
    """

    def __init__(
        self,
        transports: Sequence[Transport],
        find: Callable[[str, int], int],
        senders: set[tuple[str, int]],
        rejected: Counter[Rejection],
    ) -> None:
        self._rejected = rejected
        self._transports, self._find, self._senders = transports, find, senders
        self._is_isotp = np.array([transport == "isotp" for transport in transports])
        self._shares_its_id = np.array([transport in ("isotp", "fast-packet") for transport in transports])
        self._transfers: dict[Stream, _Transfer] = {}

    def join(self, frames: Frames, messages: np.ndarray) -> tuple[Frames, list[Joined]]:
        """The frames, each cut to the bytes that are a message of their own, and the messages that they complete."""
        rows = np.flatnonzero(self._shares_its_id.take(messages))
        lengths, first_bytes = frames.length[rows], frames.data[rows, 0]
        is_isotp = self._is_isotp[messages[rows]]
        is_single = is_isotp & (first_bytes >= 1) & (first_bytes <= 7)
        is_fragment = ~is_single & (is_isotp | (lengths <= 8))
        own_lengths = frames.length.copy()
        own_lengths[rows[is_single]] = np.minimum(lengths, first_bytes + 1)[is_single]  # the rest is padding
        fragments = rows[is_fragment]
        own_lengths[fragments] = 0
        if self._senders:
            formats = frames.id & np.uint32(j1939.FORMAT)
            packets = np.flatnonzero((formats == j1939.ANNOUNCEMENT) | (formats == j1939.PACKET))
            fragments = np.union1d(fragments, packets) if len(fragments) else packets
        joined = self._take(frames, messages, fragments[frames.length[fragments] > 0]) if len(fragments) else []
        return Frames(frames.time, frames.bus, frames.id, own_lengths, frames.data, frames.buses), joined

    def _take(self, frames: Frames, messages: np.ndarray, rows: np.ndarray) -> list[Joined]:
        payloads, width = frames.data[rows].tobytes(), frames.data.shape[1]
        columns = [column[rows].tolist() for column in (frames.time, frames.bus, frames.id, frames.length, messages)]
        joined = []
        for place, (time, bus, frame_id, length, message) in enumerate(zip(*columns, strict=True)):
            data = payloads[place * width : place * width + length]
            if self._transports[message] == "isotp":
                whole = self._isotp(frames.buses[bus], frame_id, time, data, message)
            elif self._transports[message] == "fast-packet":
                whole = self._fast_packet(frames.buses[bus], frame_id, time, data, message)
            else:
                whole = self._j1939(frames.buses[bus], frame_id, time, data)
            if whole:
                joined.append(Joined(int(rows[place]), whole.message, whole.frame_id, whole.payload[: whole.size]))
        return joined

    def _isotp(self, bus: str, frame_id: int, time: int, data: bytes, message: int) -> _Transfer | None:
        """A joined reply begins with the low byte of its length, so that it is laid out like a single frame."""
        stream, kind = (bus, frame_id), data[0] >> 4
        if kind == _FLOW_CONTROL:
            return None
        if kind == _SINGLE and data[0] == 0 and len(data) > 8:  # CAN FD gives the length a byte of its own
            return _Transfer(message, frame_id, time, 0, size=1 + data[1], payload=data[1:])
        if kind == _FIRST:
            size = int.from_bytes(data[:2], "big") & 0xFFF
            transfer = _Transfer(message, frame_id, time, _CONSECUTIVE << 4, ISOTP_WAIT, 1 + size, data[1:])
            return self._begin(stream, transfer, is_sound=len(data) >= 8 and size >= 8)
        return self._extend(stream, frame_id, time, data, wraps=0x0F)

    def _fast_packet(self, bus: str, frame_id: int, time: int, data: bytes, message: int) -> _Transfer | None:
        stream = bus, frame_id & 0x03FFFFFF
        if data[0] & 0x1F:
            return self._extend(stream, frame_id, time, data, wraps=0x1F)
        size = data[1] if len(data) > 1 else 0
        transfer = _Transfer(message, frame_id, time, data[0], FAST_PACKET_WAIT, size, data[2:])
        return self._begin(stream, transfer, is_sound=0 < size <= FAST_PACKET_BYTES and len(data) >= min(8, 2 + size))

    def _j1939(self, bus: str, frame_id: int, time: int, data: bytes) -> _Transfer | None:
        if (bus, frame_id & j1939.SENDER) not in self._senders:
            return None
        stream = bus, j1939.PACKET | frame_id & (j1939.DESTINATION | j1939.SENDER)
        if frame_id & j1939.FORMAT == j1939.PACKET:
            return self._extend(stream, frame_id, time, data, wraps=0xFF)
        if len(data) < 8:
            return None
        announced = j1939.announced_id(frame_id, data)
        if data[0] == j1939.ABORT and stream in self._transfers and self._transfers[stream].frame_id == announced:
            self._lose(stream)
        if data[0] not in (j1939.BROADCAST, j1939.REQUEST_TO_SEND):
            return None
        message = self._find(bus, announced)
        if self._transports[message] != "j1939":
            message = 0
        wait = BROADCAST_WAIT if data[0] == j1939.BROADCAST else CONNECTION_WAIT
        size = int.from_bytes(data[1:3], "little")
        transfer = _Transfer(message, announced, time, 0, wait, size)
        return self._begin(stream, transfer, is_sound=0 < size <= J1939_BYTES and data[3] == (size + 6) // 7)

    def _begin(self, stream: Stream, transfer: _Transfer, is_sound: bool) -> _Transfer | None:
        if stream in self._transfers:
            self._lose(stream)
        self._transfers[stream] = transfer
        if not is_sound:
            self._lose(stream)
        return self._finished(stream)

    def _extend(self, stream: Stream, frame_id: int, time: int, data: bytes, wraps: int) -> _Transfer | None:
        """`wraps` has the bits of the first byte that count the fragments."""
        transfer = self._transfers.get(stream)
        if transfer is None:  # listening began in the middle of a message, which is nobody's fault
            self._transfers[stream] = _Transfer(0, frame_id, time, data[0])
            return None
        expected = transfer.number & ~wraps | (transfer.number + 1) & wraps
        is_late = abs(time - transfer.time) > transfer.wait
        is_cut = len(data) < 8 and len(transfer.payload) + len(data) - 1 < transfer.size
        starts_over = data[0] != expected and data[0] & wraps == 1
        if transfer.is_complete or (starts_over and not transfer.message):
            self._rejected[Rejection(stream[0], frame_id, "fragments")] += 1  # a fragment without a beginning
            transfer = self._transfers[stream] = _Transfer(0, frame_id, time, data[0])
        elif data[0] != expected or is_late or is_cut:
            self._lose(stream)
        elif transfer.message:
            transfer.payload += data[1:]
        transfer.time, transfer.number = time, data[0]
        return self._finished(stream)

    def _finished(self, stream: Stream) -> _Transfer | None:
        transfer = self._transfers[stream]
        if not transfer.message or len(transfer.payload) < transfer.size:
            return None
        transfer.is_complete = True
        return transfer

    def _lose(self, stream: Stream) -> None:
        """Drop the message that is under way, if one is, and pass over the rest of its fragments."""
        transfer = self._transfers[stream]
        if transfer.message and not transfer.is_complete:
            self._rejected[Rejection(stream[0], transfer.frame_id, "fragments")] += 1
        transfer.message = 0
