"""A channel on python-can's virtual interface, which takes the path of every interface but SocketCAN."""

import threading

import pytest
from support import wait_for

from edgevs_runtime.bus.frames import ERROR, EXTENDED
from edgevs_runtime.bus.python_can import import_can
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.inputs import channels

can = import_can()


@pytest.fixture
def channel(request):
    channel = channels.Channel(config.Channel(request.node.name, "virtual"))
    channel.listen_to([(0x100, 0xFFFFFFFF), (EXTENDED | 0x18FEF100, 0xFFFFFF00)])
    yield channel
    channel.close()


def ids_until(channel, last):
    ids = []

    def has_come():
        frames = channel.read()
        ids.extend(frames.id.tolist() if frames else [])
        return last in ids

    wait_for(has_come)
    return ids


def test_error_frames_pass_the_filter_and_are_counted_and_other_ids_do_not(channel, caplog):
    channel.start(wait=False)
    with can.Bus(channel.name, "virtual") as node:
        node.send(can.Message(is_error_frame=True, is_extended_id=False))
        for frame_id, is_extended in [(0x101, False), (0x100, True), (0x18FEF117, True), (0x100, False)]:
            node.send(can.Message(arbitration_id=frame_id, is_extended_id=is_extended))
    assert ids_until(channel, 0x100) == [ERROR, EXTENDED | 0x18FEF117, 0x100]
    assert (channel.frames, channel.error_frames) == (2, 1)
    assert "reports error frames" in caplog.text


def test_reading_does_not_wait_for_an_adapter_that_is_slow_to_close_and_to_open(channel, monkeypatch):
    monkeypatch.setattr(channels, "RETRY_SECONDS", 0)
    channel.start(wait=False)
    kind = can.interfaces.virtual.VirtualBus
    closing, opening = threading.Barrier(2, timeout=20), threading.Barrier(2, timeout=20)

    def held_at(barrier, method):
        """It goes on only once the test is at the barrier too, which a blocked `read` would prevent."""
        return lambda *arguments, **options: (barrier.wait(), method(*arguments, **options))[1]

    with monkeypatch.context() as patch:
        patch.setattr(kind, "shutdown", held_at(closing, kind.shutdown))
        patch.setattr(kind, "__init__", held_at(opening, kind.__init__))
        channel._link._bus._open = False  # as if it were unplugged
        for barrier in (closing, opening):
            wait_for(lambda barrier=barrier: channel.read() is None and barrier.n_waiting)
            assert not channel.is_up
            channel.listen_to([(0x200, 0xFFFFFFFF)])
            barrier.wait()
    wait_for(lambda: channel.read() is None and channel.is_up)
    with can.Bus(channel.name, "virtual") as node:
        for frame_id in (0x100, 0x200):
            node.send(can.Message(arbitration_id=frame_id, is_extended_id=False))
    assert ids_until(channel, 0x200) == [0x200]
