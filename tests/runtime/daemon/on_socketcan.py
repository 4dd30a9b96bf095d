"""Tests that need a private can0 and the right to change it. test_socketcan.py runs them."""

import contextlib
import gzip
import os
import socket
import struct
import subprocess
import time

import pytest
from support import as_list, read_log, wait_for
from support.live import Player, Process

import edgevs
from edgevs_runtime.bus.frames import ERROR, Frame
from edgevs_runtime.bus.python_can import import_can
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.inputs.channels import Channel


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


def test_a_real_drive_gives_the_readings_of_replay_and_the_daemon_sends_nothing(tmp_path):
    with gzip.open(os.environ["RACE_DRIVE"], "rt") as drive:
        played = drive.readlines()[20_000:38_000]
    (tmp_path / "played.log").write_text("".join(played))
    with (
        candump("can0", tmp_path / "heard.log"),
        Process("--channel", "can0", "--bundle", os.environ["RACE_BUNDLE"]) as daemon,
    ):
        subprocess.run(["canplayer", "-I", tmp_path / "played.log"], check=True)
        time.sleep(1)
    assert [line.split()[2] for line in (tmp_path / "heard.log").read_text().splitlines()] == [
        line.split()[2] for line in played
    ]
    (replayed,) = edgevs.replay(tmp_path / "heard.log", os.environ["RACE_BUNDLE"]).drives
    expected = {
        (t, name): value
        for name, trace in replayed.traces.items()
        for t, value in zip(replayed.times, trace.value, strict=True)
    }
    pairs = [
        (r["value"], expected[key])
        for r in daemon.readings
        if (key := (r["time"], r["sensor"])) in expected and r["value"] is not None
    ]
    print(f"{len(pairs)} of {len(expected)} readings compared")
    assert len(pairs) > 0.7 * len(expected)  # an emulated machine may have to skip some ticks
    assert [live for live, _ in pairs] == pytest.approx([value for _, value in pairs], rel=1e-6, abs=1e-6)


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
    with Process(*options, cwd=tmp_path) as daemon, Player(send) as player:
        daemon.becomes("unavailable")
        add("can5")
        daemon.becomes("ok")
        for fault, remedy in (
            (lambda: ip("set can5 down"), lambda: ip("set can5 up")),
            (lambda: ip("del can5"), lambda: add("can5")),
        ):
            fault()
            daemon.becomes("degraded")
            time.sleep(2.5)
            remedy()
            daemon.becomes("ok")
        for _ in range(200):
            send(Frame(0, "", ERROR | 0x08, bytes(8)))
        player.paused = True
        time.sleep(0.5)
        send(Frame(0, "", ERROR | 0x40, bytes(8)))
        daemon.becomes("degraded")
        player.paused = False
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
