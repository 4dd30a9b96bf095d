import json
from types import SimpleNamespace

import cantools
import pytest
from crccheck.crc import Crc8SaeJ1850
from support import TORQUE

import edgevs
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import Frame, Frames
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.outputs import publishing
from edgevs_runtime.daemon.outputs.sinks import RotatingFile


def reading(value, status="ok"):
    return edgevs.Reading(1.0, TORQUE, value, value and value - 2, value and value + 2, status)


@pytest.fixture
def publisher(bundle, tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "LISTEN_SECONDS", 0)
    sent = []
    channel = SimpleNamespace(name="can0", is_up=True, sent=sent, send=lambda *frame: sent.append(frame))
    return publishing.Publisher(
        config.Publish(0x600, dbc=str(tmp_path / "ours.dbc")), Bundle(bundle).manifest, [channel]
    )


def test_published_frames_decode_with_the_generated_dbc(publisher, tmp_path):
    publisher([reading(1.0)])
    assert not publisher.channel.sent, "it listens first"
    publisher.observe(None)
    publisher([reading(-123.456, "degraded"), reading(None, "unavailable"), reading(1e30)] * 6)
    database = cantools.database.load_file(tmp_path / "ours.dbc", strict=True)
    decoded = [database.decode_message(*frame) for frame in publisher.channel.sent]
    assert (decoded[0]["Value"], decoded[0]["HalfWidth"]) == (
        pytest.approx(-123.456, abs=1e-3),
        pytest.approx(2, abs=0.11),
    )
    assert [(str(d["Status"]), d["Value"] == "SNA") for d in decoded[:3]] == [
        ("degraded", False),
        *[("unavailable", True)] * 2,
    ]
    assert [d["Counter"] for d in decoded] == [*range(16), 0, 1]
    assert all(Crc8SaeJ1850.calc(data[:7]) == data[7] for _, data in publisher.channel.sent)


def test_publishing_stops_when_another_node_uses_one_of_its_ids(publisher):
    for frame_id in (0x5FF, 0x602):
        publisher.observe(Frames.of([Frame(0, "can0", frame_id, b"")]))
        publisher([reading(1.0)])
    assert len(publisher.channel.sent) == 1


def test_the_vehicles_dbc_is_never_overwritten(bundle, car):
    with pytest.raises(edgevs.EdgevsError, match="left alone"):
        publishing.Publisher(
            config.Publish(0x600, dbc=str(car / "car.dbc")), Bundle(bundle).manifest, [SimpleNamespace(name="")]
        )


def test_files_rotate_and_keep_the_newest(tmp_path):
    write = RotatingFile(config.File(str(tmp_path / "r"), max_megabytes=0.001, keep=2))
    for value in range(1, 101):
        write([reading(float(value))])
    assert sorted(path.name for path in tmp_path.iterdir() if path.stat().st_size <= 1000) == ["r", "r.1", "r.2"]
    values = [
        json.loads(line)["value"] for name in ("r.2", "r.1", "r") for line in (tmp_path / name).read_text().splitlines()
    ]
    assert values == list(range(101 - len(values), 101))
