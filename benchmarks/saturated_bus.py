"""The daemon on 8,000 simulated frames a second with 16 sensors at 10 Hz, against python-can with cantools.

python benchmarks/saturated_bus.py [FOLDER]

It needs two idle cores. The daemon runs once on each of the two CPU engines. A FOLDER keeps the trained bundle for
the next run.

A pair of Unix sockets stands in for SocketCAN, so that it runs without one: the same frames, kernel timestamps and
reading code, but no kernel filter, so the daemon has to read every frame.
"""

import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SCRIPT = Path(__file__).resolve()
SECONDS, RATE, SO_TIMESTAMPNS = 30, 8000, 35


def daemon(sock: socket.socket, engine: str) -> dict:
    import threading

    from edgevs_runtime.daemon import config
    from edgevs_runtime.daemon.inputs.channels import Channel
    from edgevs_runtime.daemon.inputs.links import SocketLink
    from edgevs_runtime.daemon.loop import Daemon

    class Paired(Channel):
        def _open(self) -> SocketLink:
            return SocketLink(sock, self.name)

    channel, latencies = Paired(config.Channel()), []
    settings = config.Config(
        engine=engine,
        stdout=False,
        file=config.File("readings"),
        control=config.Control(False),
        state=config.State(folder=tempfile.mkdtemp(prefix="state-", dir=".")),  # saved as usual, but never taken up
    )
    running = Daemon(settings, channels=[channel])
    channel.start(False)
    threading.Timer(SECONDS + 0.5, running.stop).start()
    print(flush=True)
    started = time.process_time()
    running.run(lambda readings: latencies.append(time.time() - readings[-1].time))
    milliseconds = (1000 * np.quantile(latencies[5:-8], [0.5, 0.99])).round(2).tolist()  # while frames were flowing
    return {
        "frames": channel.frames,
        "cpu": time.process_time() - started,
        "median and p99 ms": milliseconds,
        "skipped": running.counts.skipped_ticks,
    }


def peer(sock: socket.socket) -> dict:
    import select

    from can.interfaces.socketcan.socketcan import capture_message
    from peers import cantools_messages, decode_plainly

    messages = cantools_messages(Path("fleet.dbc"))
    print(flush=True)
    started = time.process_time()

    def receive() -> object:
        """As python-can's `Bus.recv` does."""
        is_ready, _, _ = select.select([sock], [], [], 1)
        return capture_message(sock) if is_ready else None

    frames = iter(receive, None)
    return {"frames": decode_plainly(frames, messages), "cpu": time.process_time() - started}


def feed(role: str, packets: list[bytes]) -> dict:
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    theirs.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)  # capped as the daemon's own request is
    process = subprocess.Popen(
        [sys.executable, SCRIPT, "--as", role, str(theirs.fileno())], pass_fds=[theirs.fileno()], stdout=subprocess.PIPE
    )
    process.stdout.readline()
    started, lost = time.monotonic(), 0
    for number, packet in enumerate(packets):
        while time.monotonic() < started + number / RATE:
            pass
        try:
            ours.send(packet, socket.MSG_DONTWAIT)
        except BlockingIOError:
            lost += 1
    return json.loads(process.communicate()[0]) | {"lost": lost}


def listen(role: str, descriptor: str) -> None:
    sock = socket.socket(fileno=int(descriptor))
    result = peer(sock) if role == "peer" else daemon(sock, engine=role)
    peak_kilobytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    print(json.dumps(result | {"MB": peak_kilobytes // 1000}))


def compare() -> None:
    import simulated_fleet

    layout = simulated_fleet.messages(240, 0.01)
    commands = ["build --target cpu"]
    if not Path("bundle").exists():
        simulated_fleet.write(Path(), layout, 4, 30)
        sensors = ",".join(f"S{n}" for n in range(16))
        commands[:0] = f"train logs --dbc fleet.dbc --sensors {sensors} --steps 20 --set drop_harmful=false", "export"
    for command in commands:
        subprocess.run([sys.executable, "-m", "edgevs", *command.split()], check=True, stdout=subprocess.DEVNULL)
    frames = simulated_fleet.frames(layout, 9, SECONDS)
    packets = [struct.pack("=IB3x8s", i, 8, data.tobytes()) for i, data in zip(frames.id, frames.data, strict=True)]
    theirs = feed("peer", packets)
    print(f"{len(packets)} frames\npeer: {theirs}")
    for engine in ("native", "cpu"):
        ours = feed(engine, packets)
        share = (ours["cpu"] / ours["frames"]) / (theirs["cpu"] / theirs["frames"])  # a lost frame costs nothing
        print(f"{engine}: {ours}, at {share:.2f} of the peer's CPU for each frame")


if sys.argv[1:2] == ["--as"]:
    listen(*sys.argv[2:])
else:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        folder.mkdir(parents=True, exist_ok=True)
        os.chdir(folder)
        compare()
