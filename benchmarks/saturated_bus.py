"""The daemon on 8,000 simulated frames a second with 16 sensors at 10 Hz, against python-can with cantools.

python benchmarks/saturated_bus.py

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

SECONDS, RATE, SO_TIMESTAMPNS = 30, 8000, 35


def daemon(sock: socket.socket) -> dict:
    import threading

    from edgevs_runtime.daemon import config
    from edgevs_runtime.daemon.inputs.channels import Channel
    from edgevs_runtime.daemon.inputs.links import SocketLink
    from edgevs_runtime.daemon.loop import Daemon

    class Paired(Channel):
        def _open(self) -> SocketLink:
            self._link = SocketLink(sock, self.name)
            return self._link

    channel, latencies = Paired(config.Channel()), []
    running = Daemon(
        config.Config(stdout=False, file=config.File("readings"), control=config.Control(False)), channels=[channel]
    )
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
    frames = iter(
        lambda: capture_message(sock) if select.select([sock], [], [], 1)[0] else None, None
    )  # as Bus.recv does
    return {"frames": decode_plainly(frames, messages), "cpu": time.process_time() - started}


def feed(role: str, packets: list[bytes]) -> dict:
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    theirs.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)  # capped as the daemon's own request is
    process = subprocess.Popen(
        [sys.executable, __file__, role, str(theirs.fileno())], pass_fds=[theirs.fileno()], stdout=subprocess.PIPE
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


if len(sys.argv) > 1:
    result = {"daemon": daemon, "peer": peer}[sys.argv[1]](socket.socket(fileno=int(sys.argv[2])))
    print(json.dumps(result | {"MB": int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1000}))
else:
    import simulated_fleet

    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        layout = simulated_fleet.messages(240, 0.01)
        simulated_fleet.write(Path(), layout, 4, 30)
        sensors = ",".join(f"S{n}" for n in range(16))
        for command in (
            f"train logs --dbc fleet.dbc --sensors {sensors} --steps 20 --set drop_harmful=false",
            "export",
        ):
            subprocess.run([sys.executable, "-m", "edgevs", *command.split()], check=True, capture_output=True)
        frames = simulated_fleet.frames(layout, 9, SECONDS)
        packets = [struct.pack("=IB3x8s", i, 8, data.tobytes()) for i, data in zip(frames.id, frames.data, strict=True)]
        ours, theirs = feed("daemon", packets), feed("peer", packets)
        print(
            f"{len(packets)} frames\ndaemon: {ours}\npeer: {theirs}\nCPU: "
            f"{ours['cpu'] / theirs['cpu']:.2f} of the peer's"
        )
