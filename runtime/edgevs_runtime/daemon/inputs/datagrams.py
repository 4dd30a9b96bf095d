"""Linux's recvmmsg, which Python lacks: many datagrams, with the kernel's timestamps, in one system call.

In batches of 264 frames, which is a saturated bus, a frame costs 1.5 µs this way, 3.3 µs with a loop over
`socket.recvmsg`, and 9.4 µs with python-can (x86-64, Python 3.11).
"""

import ctypes
import errno
import os
import socket

import numpy as np

from edgevs_runtime.bus.frames import SECOND

_SLOTS = 512
_SIZE = np.uintp  # of pointers and size_t; with align=True, these types lie as the C structs do
_MSGHDR = np.dtype(
    [
        ("name", _SIZE),
        ("namelen", "u4"),
        ("iov", _SIZE),
        ("iovlen", _SIZE),
        ("control", _SIZE),
        ("controllen", _SIZE),
        ("flags", "i4"),
    ],
    align=True,
)
_MMSGHDR = np.dtype([("header", _MSGHDR), ("length", "u4")], align=True)
_STAMP = np.dtype([("len", _SIZE), ("level", "i4"), ("type", "i4"), ("sec", np.intp), ("nsec", np.intp)], align=True)


class Datagrams:
    """The socket must have SO_TIMESTAMPNS set. Each datagram becomes one record of `layout`, padded with zeros."""

    def __init__(self, sock: socket.socket, layout: np.dtype) -> None:
        self._socket, self._recvmmsg = sock, ctypes.CDLL(None, use_errno=True).recvmmsg
        self._recvmmsg.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int, ctypes.c_void_p]
        self._layout, self._bytes = layout, np.zeros((_SLOTS, layout.itemsize), np.uint8)
        self._stamps = np.zeros(_SLOTS, _STAMP)
        self._vectors = np.stack([_addresses(self._bytes), np.full(_SLOTS, layout.itemsize, _SIZE)], axis=1)
        self._messages = np.zeros(_SLOTS, _MMSGHDR)
        header = self._messages["header"]
        header["iov"] = _addresses(self._vectors)
        header["iovlen"] = 1
        header["control"] = _addresses(self._stamps)
        self._address, self._stamp_room = self._messages.ctypes.data, header["controllen"]
        self._stamp_room[:] = _STAMP.itemsize
        self._seconds, self._nanoseconds = self._stamps["sec"], self._stamps["nsec"]

    def read(self, most: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The records that are waiting, and their times in microseconds. It stops once it has `most`."""
        parts, times, total = [], [], 0
        while total < most and (count := self._receive()):
            parts.append(self._bytes[:count].tobytes())
            times.append(self._seconds[:count].astype(np.int64) * SECOND + self._nanoseconds[:count] // 1000)
            self._bytes[:count] = 0
            self._stamp_room[:count] = _STAMP.itemsize  # the kernel has overwritten it
            total += count
            if count < _SLOTS:
                break
        if not parts:
            return None
        records = np.frombuffer(bytearray().join(parts), self._layout)
        return records, times[0] if len(times) == 1 else np.concatenate(times)

    def _receive(self) -> int:
        count: int = self._recvmmsg(self._socket.fileno(), self._address, _SLOTS, int(socket.MSG_DONTWAIT), None)
        if count < 0 and (code := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
            raise OSError(code, os.strerror(code))
        return max(count, 0)


def _addresses(rows: np.ndarray) -> np.ndarray:
    return _SIZE(rows.ctypes.data) + np.arange(len(rows), dtype=_SIZE) * _SIZE(rows.strides[0])
