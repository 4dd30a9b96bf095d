import contextlib
import errno
import socket
import struct
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from can import CanOperationError
from can.interfaces.socketcan.socketcan import capture_message

from edgevs_runtime.bus.frames import Frame
from edgevs_runtime.daemon.inputs.links import SocketLink

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SocketCAN is Linux's")
SO_TIMESTAMPNS = 35


@pytest.fixture
def pair():
    sender, receiver = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    with sender, receiver:
        yield sender, receiver


class Peeking:
    def __init__(self, sock):
        self.recvmsg = lambda *sizes: sock.recvmsg(*sizes, socket.MSG_PEEK)


def packet(random):
    length = int(random.choice([0, 3, 8, 12, 64]))
    frame_id = int(random.integers(1 << 29)) | 1 << 31 if random.random() < 0.5 else int(random.integers(1 << 11))
    return struct.pack(f"=IB3x{8 if length <= 8 else 64}s", frame_id, length, random.bytes(length))


def test_a_link_reads_what_python_can_reads(pair):
    (sender, receiver), random = pair, np.random.default_rng(0)
    link = SocketLink(receiver, "can0")
    for _ in range(200):
        sender.send(packet(random))
        expected, frames = Frame.of(capture_message(Peeking(receiver)), "can0"), link.read()
        assert (frames.id.tolist(), frames.length.tolist()) == ([expected.id], [len(expected.data)])
        assert frames.data[0].tobytes() == expected.data.ljust(frames.data.shape[1], b"\0")
        assert abs(frames.time[0] - expected.time) <= 2
    assert link.read() is None


@pytest.mark.parametrize("count", [7, 8, 9, 30])
def test_a_link_reads_a_queue_whole_and_in_order(pair, monkeypatch, count):
    monkeypatch.setattr("edgevs_runtime.daemon.inputs.datagrams._SLOTS", 8)
    sender, receiver = pair
    link = SocketLink(receiver, "can0")
    for number in range(count):
        sender.send(struct.pack("=IB3x8B", number, 8, *[number] * 8))
    frames = link.read()
    assert frames.id.tolist() == frames.data[:, 7].tolist() == list(range(count))
    assert (np.diff(frames.time) >= 0).all()


def test_a_lost_link_raises(pair):
    link = SocketLink(pair[1], "can0")
    pair[1].close()
    with pytest.raises(OSError, match="Bad file descriptor"):
        link.read()


@pytest.mark.parametrize(("code", "is_lost"), [(errno.ENETDOWN, True), (errno.ENODEV, True), (errno.ENOBUFS, False)])
def test_a_loss_that_only_the_sender_was_told_of_shows_at_the_next_read(pair, code, is_lost):
    def refuse(*_):
        raise CanOperationError("Failed to transmit", code)

    link = SocketLink(pair[1], "can0", SimpleNamespace(send=refuse))
    with pytest.raises(CanOperationError):
        link.send(0x600, b"")
    with pytest.raises(OSError) if is_lost else contextlib.nullcontext():
        assert link.read() is None
