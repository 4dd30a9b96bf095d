"""An open connection to a bus. Reading never blocks: it gives what has come, or raises if the link is lost."""

import contextlib
import socket
import struct
import threading
import time
from collections import deque
from typing import Any, Protocol

import numpy as np

from edgevs_runtime.bus.frames import SECOND, Frame, Frames
from edgevs_runtime.daemon.inputs.datagrams import Datagrams

MOST_FRAMES = 20_000  # in one read, and in the queue of an interface without one
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55  # the socket module has no names for these
_BUFFER = 4 << 20
_CAN_FRAME = np.dtype([("id", "=u4"), ("length", "u1"), ("flags", "u1", 3), ("data", "u1", 64)])


class Link(Protocol):
    def read(self) -> Frames | None: ...

    def drops(self) -> int: ...

    def close(self) -> None: ...


def wall_clock() -> int:
    return time.time_ns() // 1000


class SocketLink:
    """Reads the socket that python-can opened, at a fraction of the cost of its `recv`. Times are the kernel's."""

    def __init__(self, sock: socket.socket, name: str) -> None:
        self._socket, self._name = sock, name
        self._datagrams = Datagrams(sock, _CAN_FRAME)  # python-can has asked for SO_TIMESTAMPNS
        for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):  # the second needs privileges
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER)

    def read(self) -> Frames | None:
        if (received := self._datagrams.read(MOST_FRAMES)) is None:
            return None
        raw, times = received
        data = raw["data"][:, : 8 if raw["length"].max() <= 8 else 64].copy()
        return Frames(times, np.zeros(len(raw), np.uint8), raw["id"], raw["length"], data, (self._name,))

    def drops(self) -> int:
        try:
            return int(struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8])
        except (OSError, struct.error):
            return 0

    def close(self) -> None:
        pass


class ThreadLink:
    """Any other python-can interface. Adapters' clocks have zeros of their own, so frames are timed on arrival."""

    def __init__(self, bus: Any, name: str) -> None:
        self._bus, self._name = bus, name
        self._queue: deque[Frame] = deque(maxlen=MOST_FRAMES)
        self._dropped = 0
        self._failure: Exception | None = None
        self._closing = False
        self._thread = threading.Thread(target=self._receive, name=f"edgevs {name}", daemon=True)
        self._thread.start()

    def _receive(self) -> None:
        garbled = 0
        while not self._closing:
            try:
                message = self._bus.recv(0.1)
                if message is not None and message.is_rx:
                    frame, now = Frame.of(message, self._name), wall_clock()
                    self._dropped += len(self._queue) == MOST_FRAMES
                    self._queue.append(frame if 0 <= now - frame.time < SECOND // 20 else frame._replace(time=now))
                garbled = 0
            except Exception as error:  # each driver has its own
                garbled += 1
                self._dropped += 1
                if garbled > 10:  # one error may be noise on a serial line; a run of them is a lost adapter
                    self._dropped -= garbled
                    self._failure = error
                    return

    def read(self) -> Frames | None:
        if frames := [self._queue.popleft() for _ in range(len(self._queue))]:
            return Frames.of(frames)
        if self._failure is not None:
            raise OSError(str(self._failure)) from self._failure
        return None

    def drops(self) -> int:
        return self._dropped

    def close(self) -> None:
        self._closing = True
        self._thread.join(0.3)
