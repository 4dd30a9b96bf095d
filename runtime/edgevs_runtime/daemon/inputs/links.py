"""An open connection to a bus. Reading never blocks: it gives what has come, or raises if the link is lost."""

import contextlib
import errno
import os
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, SECOND, Frame, Frames
from edgevs_runtime.bus.python_can import import_can
from edgevs_runtime.daemon.inputs.datagrams import Datagrams

MOST_FRAMES = 20_000  # in one read, and in the queue of an interface without one
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55  # the socket module has no names for these
_MEMINFO = struct.Struct("9I")  # the last is the count of drops
_BUFFER = 4 << 20
_MOST_FILTERS = 512  # CAN_RAW_FILTER_MAX
_CAN_FRAME = np.dtype([("id", "=u4"), ("length", "u1"), ("flags", "u1", 3), ("data", "u1", 64)])
_SEND_SECONDS = 0.01
_LINK_IS_LOST = (errno.ENETDOWN, errno.ENODEV, errno.ENXIO)
_MOST_DELAY = SECOND // 20  # a driver's timestamp that is older than this is not on our clock
_MOST_GARBLED = 10  # one error may be noise on a serial line; a run of them is a lost adapter

Wanted = Sequence[tuple[int, int]]  # ids, each with the mask of the bits that must match


class Link(Protocol):
    def listen_to(self, wanted: Wanted) -> None:
        """Pass only these ids, and error frames."""

    def read(self) -> Frames | None: ...

    def send(self, frame_id: int, data: bytes) -> None: ...

    def drops(self) -> int: ...

    def close(self) -> None:
        """May block, as opening may."""


def wall_clock() -> int:
    return time.time_ns() // 1000


class SocketLink:
    """Reads the socket that python-can opened, at a fraction of the cost of its `recv`. Times are the kernel's."""

    def __init__(self, sock: socket.socket, name: str, bus: Any = None) -> None:
        self._socket, self._name, self._bus = sock, name, bus
        self._datagrams = Datagrams(sock, _CAN_FRAME)  # python-can has asked for SO_TIMESTAMPNS
        self._failure: OSError | None = None
        for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):  # the second needs privileges
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER)

    def listen_to(self, wanted: Wanted) -> None:
        with contextlib.suppress(Exception):  # a lost link shows at the next read
            self._bus.set_filters(kernel_filters(wanted))

    def read(self) -> Frames | None:
        if self._failure is not None:
            raise self._failure
        if (received := self._datagrams.read(MOST_FRAMES)) is None:
            return None
        raw, times = received
        width = 8 if raw["length"].max() <= 8 else 64
        data = raw["data"][:, :width].copy()
        return Frames(times, np.zeros(len(raw), np.uint8), raw["id"], raw["length"], data, (self._name,))

    def send(self, frame_id: int, data: bytes) -> None:
        try:
            _send(self._bus, frame_id, data)
        except Exception as error:
            # The kernel reports a lost link only once, and if that was to this call, `read` would see a quiet bus.
            if (code := getattr(error, "error_code", None)) in _LINK_IS_LOST:
                self._failure = OSError(code, os.strerror(code))
            raise

    def drops(self) -> int:
        try:
            return int(_MEMINFO.unpack(self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1])
        except (OSError, struct.error):
            return 0

    def close(self) -> None:
        _shut_down(self._bus)


class ThreadLink:
    """Any other python-can interface. Adapters' clocks have zeros of their own, so frames are timed on arrival.

    It filters by itself, because python-can's filter also drops error frames.
    """

    def __init__(self, bus: Any, name: str, wanted: Wanted) -> None:
        self._bus, self._name = bus, name
        self._queue: deque[Frame] = deque(maxlen=MOST_FRAMES)
        self._dropped = 0
        self._failure: Exception | None = None
        self._closing = False
        self.listen_to(wanted)
        self._thread = threading.Thread(target=self._receive, name=f"edgevs {name}", daemon=True)
        self._thread.start()

    def listen_to(self, wanted: Wanted) -> None:
        ids_by_mask = {ERROR: {ERROR}}
        for frame_id, id_mask in wanted:
            mask = id_mask & ID_BITS | EXTENDED
            ids_by_mask.setdefault(mask, set()).add(frame_id & mask)
        self._ids_by_mask = ids_by_mask

    def read(self) -> Frames | None:
        if frames := [self._queue.popleft() for _ in range(len(self._queue))]:
            return Frames.of(frames)
        if self._failure is not None:
            raise OSError(str(self._failure)) from self._failure
        return None

    def send(self, frame_id: int, data: bytes) -> None:
        _send(self._bus, frame_id, data)

    def drops(self) -> int:
        return self._dropped

    def close(self) -> None:
        self._closing = True
        self._thread.join(0.3)
        _shut_down(self._bus)

    def _receive(self) -> None:
        garbled = 0
        while not self._closing:
            try:
                message = self._bus.recv(0.1)
                if message is not None and (message.is_rx or message.is_error_frame):
                    self._keep(Frame.of(message, self._name))
                garbled = 0
            except Exception as error:  # each driver has its own
                garbled += 1
                self._dropped += 1
                if garbled > _MOST_GARBLED:
                    self._dropped -= garbled  # they were no frames
                    self._failure = error
                    return

    def _keep(self, frame: Frame) -> None:
        if not any(frame.id & mask in ids for mask, ids in self._ids_by_mask.items()):
            return
        now = wall_clock()
        if not 0 <= now - frame.time < _MOST_DELAY:
            frame = frame._replace(time=now)
        if len(self._queue) == MOST_FRAMES:
            self._dropped += 1
        self._queue.append(frame)


def kernel_filters(wanted: Wanted) -> list[dict[str, Any]] | None:
    """As python-can takes them. None passes everything, and so would an empty list."""
    if len(wanted) > _MOST_FILTERS:
        return None
    nothing = [(EXTENDED | ID_BITS, ID_BITS)]
    return [
        {"can_id": frame_id & ID_BITS, "can_mask": mask & ID_BITS, "extended": frame_id >= EXTENDED}
        for frame_id, mask in wanted or nothing
    ]


def _send(bus: Any, frame_id: int, data: bytes) -> None:
    message = import_can().Message(arbitration_id=frame_id & ID_BITS, is_extended_id=frame_id >= EXTENDED, data=data)
    bus.send(message, _SEND_SECONDS)


def _shut_down(bus: Any) -> None:
    with contextlib.suppress(Exception):  # an adapter that is gone cannot be shut down
        bus.shutdown()
