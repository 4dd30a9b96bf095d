"""Tests that need a private can0 and the right to change it. test_machine.py runs them."""

import contextlib
import gzip
import os
import socket
import struct
import subprocess
import time
from pathlib import Path

import pytest
from support import as_list, read_log, wait_for
from support.live import Player, Process

import edgevs
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import ERROR, Frame
from edgevs_runtime.bus.python_can import import_can
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.outputs import publishing
from edgevs_runtime.serving.readings import STATUSES

CORE = min(os.sched_getaffinity(0))


@pytest.fixture(autouse=True)
def own_socket_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))


def ip(words):
    subprocess.run(["ip", "link", *words.split()], check=True)


def add(name):
    ip(f"add {name} mtu 72 type vcan")
    ip(f"set {name} up")


class Sender:
    def __init__(self, name):
        self._name, self._socket = name, socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
        self._socket.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FD_FRAMES, 1)

    def __call__(self, frame):
        with contextlib.suppress(OSError):
            self._socket.sendto(
                struct.pack("=IB3x8s" if len(frame.data) <= 8 else "=IB3x64s", frame.id, len(frame.data), frame.data),
                (self._name,),
            )


@contextlib.contextmanager
def candump(name, path):
    process = subprocess.Popen(["candump", "-L", "-r", "4000000", name], stdout=path.open("w"))
    time.sleep(2)
    yield
    time.sleep(1)
    process.terminate()
    process.wait()


def assert_live_is_as_replay(played, bundle, folder, *options):
    """Gives the live readings that were compared."""
    (folder / "played.log").write_text("".join(played))
    with candump("can0", folder / "heard.log"), Process("--bundle", bundle, *options, patient=True) as daemon:
        # On one core, since the kernel queues a virtual bus's frames by core and could let them overtake each other.
        subprocess.run(["taskset", "-c", str(CORE), "canplayer", "-I", folder / "played.log"], check=True)
        played_until = time.time()
        wait_for(lambda: daemon.readings and daemon.readings[-1]["time"] > played_until, 200)
    heard = (folder / "heard.log").read_text().splitlines()
    assert [line.split()[2] for line in heard] == [line.split()[2] for line in played], "the daemon sends nothing"
    (replayed,) = edgevs.replay(folder / "heard.log", bundle).drives
    rows = {time: row for row, time in enumerate(replayed.times)}
    compared = [reading for reading in daemon.readings if reading["time"] in rows and reading["value"] is not None]
    for reading in compared:
        trace, row = replayed.traces[reading["sensor"]], rows[reading["time"]]
        expected = pytest.approx([trace.value[row], trace.high[row]], rel=1e-6, abs=1e-6)
        assert [reading["value"], reading["high"]] == expected, reading
        assert reading["status"] == STATUSES[trace.status[row]], reading
    print(f"{len(compared)} readings compared, in {len(rows)} ticks")
    assert len({reading["time"] for reading in compared}) > 0.9 * len(rows)
    return compared


def test_a_real_drive_gives_the_readings_of_replay(tmp_path):
    with gzip.open(os.environ["RACE_DRIVE"], "rt") as drive:
        played = drive.readlines()[20_000:38_000]
    assert_live_is_as_replay(played, os.environ["RACE_BUNDLE"], tmp_path)


def test_sensors_with_a_state_give_the_readings_of_replay_at_any_rate(tmp_path):
    played = Path(os.environ["SIMULATED_DRIVE"]).read_text().splitlines(keepends=True)
    rates = "--sensors", "Torque,BatteryCurrent@3.3,MotorTemp@1"
    compared = assert_live_is_as_replay(played, os.environ["SIMULATED_BUNDLE"], tmp_path, *rates)
    assert {"warming_up", "ok"} <= {reading["status"] for reading in compared}
    assert len({reading["sensor"] for reading in compared}) == 3


def test_a_model_from_a_table_gives_the_readings_of_replay(tmp_path):
    played = Path(os.environ["SIMULATED_DRIVE"]).read_text().splitlines(keepends=True)
    assert assert_live_is_as_replay(played[: len(played) // 2], os.environ["TABLE_BUNDLE"], tmp_path)


def test_sixteen_sensors_pass_through_a_kernel_queue_of_ten_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "LISTEN_SECONDS", 0)
    monkeypatch.setattr(publishing, "STALE_SECONDS", 30)
    add("can6")
    subprocess.run(["modprobe", "sch_tbf"], check=False)
    ten_frames_a_second = "rate 160bps burst 16 limit 160"  # in bytes, of which a frame has 16; ten may wait
    subprocess.run(f"tc qdisc add dev can6 root tbf {ten_frames_a_second}".split(), check=True)
    manifest, channel = Bundle(os.environ["SIXTEEN_BUNDLE"]).manifest, Channel(config.Channel("can6"))
    channel.start(wait=False)
    publisher = publishing.Publisher(config.Publish(0x600, dbc=str(tmp_path / "p.dbc")), manifest, [channel])
    publisher.observe(None)
    with import_can().Bus("can6", "socketcan") as receiver:
        publisher.put([edgevs.Reading(0, name, 1, 0, 2, "ok") for name in manifest.sensors])
        assert [receiver.recv(20).arbitration_id for _ in range(16)] == list(range(0x600, 0x610))
    publisher.close()
    channel.close()
    refused = subprocess.check_output(["tc", "-s", "qdisc", "show", "dev", "can6"], text=True)
    assert "dropped 0," not in refused and publisher.lost == 0


def test_it_recovers_from_every_fault_of_the_link_and_publishes_until_its_id_is_taken(tmp_path):
    send = Sender("can5")
    options = (
        "--channel",
        "can5",
        "--bundle",
        os.environ["SIMULATED_BUNDLE"],
        "--sensors",
        "Torque",
        "--publish",
        "0x600",
    )
    with Process(*options, cwd=tmp_path, patient=True) as daemon, Player(send) as player:
        daemon.becomes("unavailable")
        add("can5")
        daemon.becomes("ok")
        faults = [
            (lambda: ip("set can5 down"), lambda: ip("set can5 up")),
            (lambda: ip("del can5"), lambda: add("can5")),
        ]
        for number, (fault, remedy) in enumerate(faults, 1):
            fault()
            daemon.says("is lost", number)
            daemon.becomes("degraded", "unavailable")
            time.sleep(2.5)
            remedy()
            daemon.says("can5 is up", number + 1)
            daemon.becomes("ok")
        for _ in range(200):
            send(Frame(0, "", ERROR | 0x08, bytes(8)))
        daemon.says("error frames")
        player.paused = True
        time.sleep(0.5)
        send(Frame(0, "", ERROR | 0x40, bytes(8)))
        daemon.says("is bus-off")
        daemon.becomes("degraded", "unavailable")
        player.paused = False
        daemon.says("back from bus-off")
        daemon.becomes("ok")
        with candump("can5,600:7FF", tmp_path / "published.log"):
            daemon.becomes("ok")
        send(Frame(0, "", 0x600, b""))
        wait_for(lambda: daemon.said("publishing has stopped"))
        with candump("can5,600:7FF", tmp_path / "after.log"):
            daemon.becomes("ok")
    once = ["Waiting for it", "error frames", "is bus-off", "back from bus-off"]
    assert [daemon.said(text) for text in [*once, "is lost", "can5 is up"]] == [1, 1, 1, 1, 2, 3]
    assert not (tmp_path / "after.log").read_text()
    import_can()
    import cantools

    database = cantools.database.load_file(tmp_path / "edgevs.dbc", strict=True)
    values = [
        database.decode_message(frame.id, frame.data)["Value"] for frame in read_log(tmp_path / "published.log")[0]
    ]
    given = [reading["value"] for reading in daemon.readings if reading["value"] is not None]
    assert len(values) > 5 and all(min(abs(value - other) for other in given) < 1e-3 for value in values)


def test_the_socket_is_read_as_python_can_reads_it_with_fd_filters_and_drops():
    channel, send = Channel(config.Channel()), Sender("can0")
    channel.listen_to([(0x100, 0xFFFFFFFF), (0x80000100, 0xFFFFFF00)])
    channel.start(wait=False)
    with import_can().Bus("can0", "socketcan", fd=True) as peer:
        frames = [Frame(0, "", 0x100, b"\1\0"), Frame(0, "", 0x800001FE, bytes(range(48))), Frame(0, "", 0x101, b"")]
        for frame in frames:
            send(frame)
        theirs, ours = [Frame.of(peer.recv(5), "can0") for _ in frames][:2], as_list(channel.read())
    assert [frame[1:] for frame in ours] == [frame[1:] for frame in theirs]
    assert [frame.time for frame in ours] == pytest.approx([frame.time for frame in theirs], abs=2)
    channel._link._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    for _ in range(100):
        send(frames[0])
    assert len(channel.read()) + channel.drops == 100 and channel.drops > 50
    channel.close()
