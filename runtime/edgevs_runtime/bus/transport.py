"""Puts multi-frame messages together by listening: J1939's transport protocol, ISO-TP and NMEA 2000 fast packets.

Only wanted messages are kept, one at a time for each sender and receiver, so memory is bounded.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus import isotp, j1939
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.bus.rejections import Rejection
from edgevs_runtime.bus.signals import Transport

# The longest wait for the next fragment, or for flow control.
BROADCAST_WAIT = FAST_PACKET_WAIT = 3 * SECOND // 4
CONNECTION_WAIT = 5 * SECOND // 4
ISOTP_WAIT = SECOND
# The longest payloads. Those of 12-bit ISO-TP fit as they are.
J1939_BYTES, FAST_PACKET_BYTES = 1785, 223
JOINED: tuple[Transport, ...] = ("j1939", "isotp", "fast-packet")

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
    time: int  # of the latest fragment or flow control
    number: int  # the first byte of the latest fragment
    wait: int = CONNECTION_WAIT
    size: int = 0
    payload: bytearray = field(default_factory=bytearray)
    frame_bytes: int = 8  # of every fragment but the last
    asked: int = 0  # of J1939: the packet that the receiver has just asked for
    is_complete: bool = False

    @property
    def is_under_way(self) -> bool:
        return bool(self.message) and not self.is_complete

    def is_late(self, time: int) -> bool:
        return abs(time - self.time) > self.wait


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
        if self._is_isotp.any():
            answers = np.flatnonzero((frames.data[:, 0] == isotp.GO_ON) | (frames.data[:, 0] == isotp.WAIT))
            fragments = np.union1d(fragments, answers[isotp.has_known_peer(frames.id[answers])])
        joined = self._take(frames, messages, fragments[frames.length[fragments] > 0]) if len(fragments) else []
        return Frames(frames.time, frames.bus, frames.id, own_lengths, frames.data, frames.buses), joined

    def _take(self, frames: Frames, messages: np.ndarray, rows: np.ndarray) -> list[Joined]:
        payloads, width = frames.data[rows].tobytes(), frames.data.shape[1]
        columns = [column[rows].tolist() for column in (frames.time, frames.bus, frames.id, frames.length, messages)]
        joined = []
        for place, (time, bus, frame_id, length, message) in enumerate(zip(*columns, strict=True)):
            data = payloads[place * width : place * width + length]
            if data[0] in (isotp.GO_ON, isotp.WAIT) and isotp.has_known_peer(frame_id):
                self._restart_timer((frames.buses[bus], isotp.peer_id(frame_id)), time)
            if self._transports[message] == "isotp":
                whole = self._isotp(frames.buses[bus], frame_id, time, data, message)
            elif self._transports[message] == "fast-packet":
                whole = self._fast_packet(frames.buses[bus], frame_id, time, data, message)
            else:
                whole = self._j1939(frames.buses[bus], frame_id, time, data)
            if whole:
                payload = bytes(whole.payload[: whole.size])
                joined.append(Joined(int(rows[place]), whole.message, whole.frame_id, payload))
        return joined

    def _isotp(self, bus: str, frame_id: int, time: int, data: bytes, message: int) -> _Transfer | None:
        """A joined reply begins with the low byte of its length, so that it is laid out like a single frame."""
        stream, kind = (bus, frame_id), data[0] >> 4
        if kind == isotp.FLOW_CONTROL:
            return None
        if kind == isotp.SINGLE and data[0] == 0 and len(data) > 8:  # CAN FD gives the length a byte of its own
            return _Transfer(message, frame_id, time, 0, size=1 + data[1], payload=bytearray(data[1:]))
        if kind == isotp.FIRST:
            size = int.from_bytes(data[:2], "big") & 0xFFF
            number, payload = isotp.CONSECUTIVE << 4, bytearray(data[1:])
            transfer = _Transfer(message, frame_id, time, number, ISOTP_WAIT, 1 + size, payload, len(data))
            return self._begin(stream, transfer, is_sound=len(data) >= 8 and size >= 8)
        return self._extend(stream, frame_id, time, data, wraps=0x0F)

    def _fast_packet(self, bus: str, frame_id: int, time: int, data: bytes, message: int) -> _Transfer | None:
        stream = bus, frame_id & 0x03FFFFFF
        if data[0] & 0x1F:
            return self._extend(stream, frame_id, time, data, wraps=0x1F)
        size = data[1] if len(data) > 1 else 0
        transfer = _Transfer(message, frame_id, time, data[0], FAST_PACKET_WAIT, size, bytearray(data[2:]))
        return self._begin(stream, transfer, is_sound=0 < size <= FAST_PACKET_BYTES and len(data) >= min(8, 2 + size))

    def _j1939(self, bus: str, frame_id: int, time: int, data: bytes) -> _Transfer | None:
        is_control = frame_id & j1939.FORMAT == j1939.ANNOUNCEMENT and len(data) >= 8
        if is_control and data[0] in (j1939.CLEAR_TO_SEND, j1939.ABORT):
            self._j1939_control(bus, j1939.reversed_id(frame_id), time, data)
        if is_control and data[0] == j1939.ABORT:  # either side may
            self._j1939_control(bus, frame_id, time, data)
        if (bus, frame_id & j1939.SENDER) not in self._senders:
            return None
        stream = _j1939_stream(bus, frame_id)
        if frame_id & j1939.FORMAT == j1939.PACKET:
            return self._extend(stream, frame_id, time, data, wraps=0xFF)
        if not is_control or data[0] not in (j1939.BROADCAST, j1939.REQUEST_TO_SEND):
            return None
        announced = j1939.announced_id(frame_id, data)
        message = self._find(bus, announced)
        if self._transports[message] != "j1939":
            message = 0
        wait = BROADCAST_WAIT if data[0] == j1939.BROADCAST else CONNECTION_WAIT
        size = int.from_bytes(data[1:3], "little")
        transfer = _Transfer(message, announced, time, 0, wait, size)
        return self._begin(stream, transfer, is_sound=0 < size <= J1939_BYTES and data[3] == (size + 6) // 7)

    def _j1939_control(self, bus: str, senders_id: int, time: int, data: bytes) -> None:
        """An abort, or the receiver's word on which packets may come. It holds the sender up by asking for none."""
        stream = _j1939_stream(bus, senders_id)
        transfer = self._transfers.get(stream)
        if transfer is None or transfer.frame_id != j1939.announced_id(senders_id, data):
            return
        if data[0] == j1939.ABORT:
            self._lose(stream)
        else:
            self._restart_timer(stream, time)
            transfer.asked = data[2] if data[1] else 0

    def _restart_timer(self, stream: Stream, time: int) -> None:
        if transfer := self._transfers.get(stream):
            if transfer.is_late(time):
                self._lose(stream)
            transfer.time = time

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
        is_in_turn = data[0] == transfer.number & ~wraps | (transfer.number + 1) & wraps
        place = len(transfer.payload)
        if wraps == 0xFF:  # J1939 numbers all its packets, and the receiver may ask for some again
            place = 7 * (data[0] - 1)
            is_in_turn = (is_in_turn or data[0] == transfer.asked) and 0 <= place <= len(transfer.payload)
        is_last = place + len(data) - 1 >= transfer.size
        starts_over = data[0] & wraps == 1 and transfer.number & wraps != 0
        if transfer.is_complete or (starts_over and not transfer.message):
            self._rejected[Rejection(stream[0], frame_id, "fragments")] += 1  # a fragment without a beginning
            transfer = self._transfers[stream] = _Transfer(0, frame_id, time, data[0])
        elif not is_in_turn or transfer.is_late(time) or not (is_last or len(data) == transfer.frame_bytes):
            self._lose(stream)
        elif transfer.message:
            transfer.payload[place : place + len(data) - 1] = data[1:]
        transfer.time, transfer.number, transfer.asked = time, data[0], 0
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
        if transfer.is_under_way:
            self._rejected[Rejection(stream[0], transfer.frame_id, "fragments")] += 1
        transfer.message = 0


def _j1939_stream(bus: str, frame_id: int) -> Stream:
    return bus, j1939.PACKET | frame_id & (j1939.DESTINATION | j1939.SENDER)
