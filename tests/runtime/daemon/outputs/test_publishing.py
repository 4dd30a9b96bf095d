import errno
import time
from collections import Counter, deque

import cantools
import pytest
from crccheck.crc import Crc8SaeJ1850
from support import wait_for
from support.live import many_sensors

import edgevs
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import Frame, Frames
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.outputs import publishing

NAMES = [f"S{number}" for number in range(16)]


class Device:
    """A channel with the transmit queue of a real CAN device. Frames leave that only when the test says so."""

    name, is_up = "can0", True

    def __init__(self):
        self.queue, self.sent, self.times, self.refusals = deque(), [], [], 0

    def send(self, frame_id, data):
        if len(self.queue) == 10:
            self.refusals += 1
            raise OSError(errno.ENOBUFS, "No buffer space available")
        self.times.append(time.monotonic())
        self.queue.append((frame_id, data))

    def transmit(self, count):
        for _ in range(count):
            wait_for(lambda: self.queue)
            self.sent.append(self.queue.popleft())


def reading(value, status="ok", sensor=NAMES[0]):
    return edgevs.Reading(1.0, sensor, value, value and value - 2, value and value + 2, status)


def tick(value):
    return [reading(float(value), sensor=name) for name in NAMES]


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    return Bundle(many_sensors(tmp_path_factory.mktemp("publishing") / "bundle", NAMES)).manifest


@pytest.fixture
def device():
    return Device()


@pytest.fixture
def publisher(manifest, device, tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "LISTEN_SECONDS", 0)
    monkeypatch.setattr(publishing, "STALE_SECONDS", 100)
    settings = config.Publish(0x600, dbc=str(tmp_path / "ours.dbc"))
    publisher = publishing.Publisher(settings, manifest, [device])
    publisher.observe(None)
    yield publisher
    monkeypatch.setattr(publishing, "STALE_SECONDS", 0)
    publisher.close()


@pytest.fixture
def decode(publisher, tmp_path):
    database = cantools.database.load_file(tmp_path / "ours.dbc", strict=True)
    return lambda frames: [database.decode_message(*frame) for frame in frames]


def test_published_frames_decode_with_the_generated_dbc(publisher, device, decode):
    for each in [reading(-123.456, "degraded"), reading(None, "unavailable"), reading(1e30)] * 6:
        publisher.put([each])
        device.transmit(1)
    decoded = decode(device.sent)
    assert decoded[0]["Value"] == pytest.approx(-123.456, abs=1e-3)
    assert decoded[0]["HalfWidth"] == pytest.approx(2, abs=0.11)
    assert [str(fields["Status"]) for fields in decoded[:3]] == ["degraded", "unavailable", "unavailable"]
    assert [fields["Value"] == "SNA" for fields in decoded[:3]] == [False, True, True]
    assert [fields["Counter"] for fields in decoded] == [*range(16), 0, 1]
    assert all(Crc8SaeJ1850.calc(data[:7]) == data[7] for _, data in device.sent)


def test_sixteen_sensors_all_pass_through_a_queue_of_ten_with_gaps_between_them(publisher, device):
    publisher.put(tick(1))
    wait_for(lambda: device.refusals)
    device.transmit(16)
    assert [frame_id for frame_id, _ in device.sent] == list(range(0x600, 0x610)) and publisher.lost == 0
    assert device.times[9] - device.times[0] >= 0.009


def test_on_a_bus_that_is_too_slow_all_sensors_lose_alike_and_every_loss_is_counted(publisher, device, decode, caplog):
    ticks = 16
    for number in range(1, ticks + 1):
        publisher.put(tick(number))
        device.transmit(5)
    wait_for(lambda: len(device.queue) == 10)
    while len(device.sent) + publisher.lost < 16 * ticks:
        device.transmit(1)
    turns = Counter(frame_id for frame_id, _ in device.sent)
    assert len(turns) == 16 and max(turns.values()) - min(turns.values()) <= 1
    assert len(device.sent) + publisher.lost == 16 * ticks and not device.queue and not publisher._line
    newest = {frame_id: fields for (frame_id, _), fields in zip(device.sent, decode(device.sent), strict=True)}
    assert {round(fields["Value"]) for fields in newest.values()} == {ticks}
    assert all(fields["Counter"] == turns[frame_id] - 1 for frame_id, fields in newest.items())
    assert caplog.text.count("does not take all published frames") == 1


def test_a_reading_that_waited_too_long_is_lost_and_not_sent_late(publisher, device, monkeypatch):
    publisher.put(tick(1))
    wait_for(lambda: device.refusals)
    monkeypatch.setattr(publishing, "STALE_SECONDS", 0)
    wait_for(lambda: publisher.lost == 6)
    device.transmit(10)
    assert not publisher._line and not device.queue and not publisher.is_working


def test_it_listens_before_its_first_frame_and_again_after_the_link_was_down(publisher, device, monkeypatch):
    device.is_up = False
    publisher.observe(None)
    publisher.put(tick(1))
    monkeypatch.setattr(publishing, "LISTEN_SECONDS", 100)
    device.is_up = True
    publisher.observe(None)
    publisher.put(tick(2))
    publisher.close()
    assert not device.queue and publisher.lost == 16


def test_publishing_stops_when_another_node_uses_one_of_its_ids(publisher, device):
    publisher.observe(Frames.of([Frame(0, "can0", 0x5FF, b"")]))
    publisher.put([reading(1.0)])
    device.transmit(1)
    publisher.observe(Frames.of([Frame(0, "can0", 0x602, b"")]))
    publisher.put([reading(1.0)])
    publisher.close()
    assert not device.queue and publisher.lost == 1


def test_the_vehicles_dbc_is_never_overwritten(bundle, device, tmp_path):
    (tmp_path / "car.dbc").write_text('VERSION ""')
    with pytest.raises(edgevs.EdgevsError, match="left alone"):
        publishing.Publisher(config.Publish(0x600, dbc=str(tmp_path / "car.dbc")), Bundle(bundle).manifest, [device])
