"""The daemon on 8,000 simulated frames a second, beside a loop that does nothing, and against python-can with cantools.

python benchmarks/saturated_bus.py [FOLDER] [--seconds 120] [--realtime] [--only slow:native ...]

It needs two idle cores: one sends, and the daemon shares the other with the idle loop. That loop wakes once a period,
half-way between the ticks so that the daemon does not delay it. How late it wakes is what the machine costs any
program. With --realtime, which needs root, the daemon and that loop run under SCHED_FIFO, so neither waits
for another program. A FOLDER keeps the trained bundles for the next run.

A pair of Unix sockets stands in for SocketCAN, so that it runs without one: the same frames, kernel timestamps and
reading code, but no kernel filter, so the daemon has to read every frame.
"""

import argparse
import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

SCRIPT = Path(__file__).resolve()
RATE, SO_TIMESTAMPNS = 8000, 35
SETTLING = 0.5  # seconds at each end that are not counted
STALL = 0.1  # seconds. The daemon skips a tick that is 0.25 s old, so only such a stall excuses that


class Case(NamedTuple):
    sensors: int
    period: float  # of the ticks
    cycle: float  # of each message
    drive_seconds: int


CASES = {"slow": Case(16, 0.1, 0.01, 30), "fast": Case(8, 0.001, 0.001, 5)}
RUNS = ["slow:peer", "slow:native", "slow:cpu", "fast:native"]


def daemon(sock: socket.socket, engine: str) -> dict:
    import threading

    from edgevs_runtime.daemon import config
    from edgevs_runtime.daemon.inputs.channels import Channel
    from edgevs_runtime.daemon.inputs.links import SocketLink
    from edgevs_runtime.daemon.loop import Daemon

    class Paired(Channel):
        def _open(self) -> SocketLink:
            return SocketLink(sock, self.name)

    channel, due, done = Paired(config.Channel()), [], []
    settings = config.Config(
        engine=engine,
        stdout=False,
        file=config.File("readings"),
        control=config.Control(False),
        state=config.State(folder=tempfile.mkdtemp(prefix="state-", dir=".")),  # saved as usual, but never taken up
    )
    running = Daemon(settings, channels=[channel])
    channel.start(False)

    def note(readings: list) -> None:
        done.append(time.time())
        due.append(readings[-1].time)

    threading.Thread(target=lambda: (sys.stdin.read(), running.stop())).start()
    print(flush=True)
    started = time.process_time()
    running.run(note)
    return {"frames": channel.frames, "cpu": time.process_time() - started, "due": due, "done": done}


def idle_loop(period: float) -> dict:
    import select

    wakes, due, done = (time.time() // period + 1.5) * period, [], []
    print(flush=True)
    while not select.select([sys.stdin], [], [], max(wakes - time.time(), 0))[0]:
        done.append(time.time())
        due.append(wakes)
        wakes += period  # after a stall it catches up, as the daemon does
    return {"due": due, "done": done}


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


def play_role(role: str, argument: str) -> None:
    """It prints a line when it is ready, and its results when its input ends."""
    if role == "idle":
        result = idle_loop(float(argument))
    else:
        sock = socket.socket(fileno=int(argument))
        result = peer(sock) if role == "peer" else daemon(sock, engine=role)
    peak_kilobytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    print(json.dumps(result | {"MB": peak_kilobytes // 1000}))


def start(role: str, argument: object, folder: Path, core: int, **options: object) -> subprocess.Popen:
    """In a session of its own, as a service is. Linux would charge it for the sender's spinning otherwise."""
    command, pipe = [sys.executable, SCRIPT, "--as", role, str(argument)], subprocess.PIPE
    process = subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, start_new_session=True, **options)
    os.sched_setaffinity(process.pid, {core})
    process.stdout.readline()
    return process


def send(packets: list[bytes], sock: socket.socket, may_spin: bool) -> int:
    """Gives how many were lost."""
    started, lost = time.monotonic(), 0
    for number, packet in enumerate(packets):
        while (early := started + number / RATE - time.monotonic()) > 0:
            if not may_spin:
                time.sleep(early)
        try:
            sock.send(packet, socket.MSG_DONTWAIT)
        except BlockingIOError:
            lost += 1
    return lost


def measure(role: str, case: Case, folder: Path, packets: list[bytes], cores: list[int], is_realtime: bool) -> dict:
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    theirs.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)  # capped as the daemon's own request is
    idle = start("idle", case.period, folder, cores[-1])
    listener = start(role, theirs.fileno(), folder, cores[-1], pass_fds=[theirs.fileno()])
    if is_realtime:
        time.sleep(0.2)  # until the daemon has started its threads
        for thread in (*Path(f"/proc/{listener.pid}/task").iterdir(), *Path(f"/proc/{idle.pid}/task").iterdir()):
            os.sched_setscheduler(int(thread.name), os.SCHED_FIFO, os.sched_param(1))
    first = time.time() + SETTLING
    lost = send(packets, ours, may_spin=len(cores) > 1)
    last = time.time() - SETTLING
    result, of_idle = (json.loads(process.communicate()[0]) for process in (listener, idle))
    for times in (result, of_idle):
        due, done = np.array([times.get("due", []), times.get("done", [])])
        times["due"], times["late"] = (each[(first < due) & (due < last)] for each in (due, done - due))
    ticks = np.arange(np.ceil(first / case.period) + 1, last // case.period)
    skipped = np.setdiff1d(ticks, np.round(result["due"] / case.period)) * case.period
    return result | {"idle": of_idle, "lost": lost, "ticks": len(ticks), "skipped": skipped}


def report(run: str, result: dict, of_peer: dict | None) -> None:
    cost = result["cpu"] / result["frames"]  # a lost frame costs nothing
    share = f", {cost / (of_peer['cpu'] / of_peer['frames']):.2f} of the peer's" if of_peer else ""
    print(f"{run}: {result['lost']} frames lost, {result['MB']} MB, {1e6 * cost:.1f} µs of CPU a frame{share}")
    if not len(result["late"]):
        return
    idle = result["idle"]
    ours, machines = (1000 * np.quantile(each["late"], [0.5, 0.99, 1]) for each in (result, idle))
    for who, (median, p99, longest) in (("tick to readings", ours), ("the idle loop", machines)):
        print(f"  {who}: median {median:.2f} ms, p99 {p99:.2f} ms, longest {longest:.1f} ms")
    stalls = [(due, due + late) for due, late in zip(idle["due"], idle["late"], strict=True) if late > STALL]
    excused = sum(any(start - STALL <= tick <= end for start, end in stalls) for tick in result["skipped"])
    print(f"  p99 is {ours[1] - machines[1]:.2f} ms above the idle loop's")
    print(f"  {len(result['skipped'])} of {result['ticks']:,} ticks skipped, {excused} of them where that loop stalled")


def prepare(case: Case, folder: Path, seconds: float) -> list[bytes]:
    """Trains the bundle unless it is there, and gives the frames to send."""
    import simulated_fleet

    layout = simulated_fleet.messages(3 * round(RATE * case.cycle), case.cycle)
    commands = ["build --target cpu"]
    if not (folder / "bundle").exists():
        simulated_fleet.write(folder, layout, 4, case.drive_seconds)
        sensors = ",".join(f"S{n}" for n in range(case.sensors))
        options = f"--sensors {sensors} --period {case.period} --steps 20 --set drop_harmful=false"
        commands[:0] = f"train logs --dbc fleet.dbc {options}", "export"
    for command in commands:
        arguments = [sys.executable, "-m", "edgevs", *command.split()]
        subprocess.run(arguments, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    frames = simulated_fleet.frames(layout, 9, seconds)
    return [struct.pack("=IB3x8s", i, 8, data.tobytes()) for i, data in zip(frames.id, frames.data, strict=True)]


def compare(folder: Path, seconds: float, runs: list[str], is_realtime: bool) -> None:
    names = dict.fromkeys(run.partition(":")[0] for run in runs)
    packets = {name: prepare(CASES[name], folder / name, seconds) for name in names}
    cores, peers = sorted(os.sched_getaffinity(0)), {}
    os.sched_setaffinity(0, {cores[0]})
    for run in runs:
        name, _, role = run.partition(":")
        result = measure(role, CASES[name], folder / name, packets[name], cores, is_realtime)
        report(run, result, peers.get(name))
        if role == "peer":
            peers[name] = result


if sys.argv[1:2] == ["--as"]:
    play_role(*sys.argv[2:])
else:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--seconds", type=float, default=120, help="of each run; a p99 needs 1,000 ticks or more")
    parser.add_argument("--realtime", action="store_true")
    parser.add_argument("--only", nargs="+", default=RUNS, choices=[*RUNS, "fast:peer", "fast:cpu"])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(given.folder or scratch).resolve(), given.seconds, given.only, given.realtime)
