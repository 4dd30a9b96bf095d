"""Daemons for tests, on a clock that the test drives or in a process of their own, and frames played to them."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
import tty
from bisect import bisect
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from edgevs.simulator import bus
from edgevs_runtime.bundle.manifest import Memory
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.loop import Daemon
from support import EDGEVS, TORQUE, as_list, wait_for
from support.stateful import CAR_INPUTS, CAR_RANGES, car_signals, write

QUICK = Memory(size=6, stride=4, warm_up=20, keeps=100)  # warm after 2 s, and good for 10 s without a step
FRAMES = as_list(bus.simulate(14, 60))
_PATIENT = "from edgevs_runtime.daemon import loop; loop.LATEST = 10**9; from edgevs.cli import main; main()"
_TIMES = [frame.time for frame in FRAMES]


def many_sensors(path, names):
    """A bundle for the simulated car, whose sensors are all like its torque and have these names."""
    signals = car_signals() | {name: replace(car_signals()[TORQUE], name=name) for name in names}
    ranges = CAR_RANGES | dict.fromkeys(names, (-100, 300))
    return write(path, signals, dict.fromkeys(names, CAR_INPUTS[TORQUE]), ranges, memory=None)


class Rig(Channel):
    """A daemon's clock, channel and output in one. It joins the drive of `FRAMES` at `start` seconds."""

    is_working, lost = True, 0

    def __init__(self, bundle, sensors=(TORQUE,), start=0.0, offset=0, **settings):
        super().__init__(config.Channel())
        self.now, self.offset, self.readings = bus.START + round(start * SECOND), offset * SECOND, []
        self._sent = bisect(_TIMES, self.now - 1)
        quiet = {"stdout": False, "control": config.Control(enabled=False), "state": config.State(enabled=False)}
        checked = config.Config(bundle=str(bundle), sensors=list(sensors), **quiet | settings)
        self.daemon = Daemon(checked, lambda: self.now + self.offset, [self])
        self.daemon.open()
        self.daemon.counts.outputs.append(self)

    def start(self, wait):
        pass

    def read(self):
        first, self._sent = self._sent, bisect(_TIMES, self.now)
        frames = [self.change(frame._replace(time=frame.time + self.offset)) for frame in FRAMES[first : self._sent]]
        frames = [frame for frame in frames if frame]
        return Frames.of(frames) if frames else None

    def change(self, frame):
        """A test may put a function in its place that alters frames, or drops them by giving None."""
        return frame

    def put(self, records):
        self.readings += records

    def run(self, seconds, step=0.02):
        seen = len(self.readings)
        for _ in range(round(seconds / step)):
            self.now += round(step * SECOND)
            self.daemon.turn()
        return self.readings[seen:]

    def until(self, condition):
        """Turn the loop while no time passes, for the sake of its workers."""
        wait_for(lambda: self.daemon.turn() and condition())

    def ask(self, request):
        """What this function of a client gives, with the loop turning meanwhile."""
        with ThreadPoolExecutor(1) as client:
            answer = client.submit(request)
            self.until(answer.done)
        return answer.result()


class Process:
    """Its readings and its log are collected as they come. A `patient` one skips no tick, however late."""

    def __init__(self, *arguments, read_stdout=True, patient=False, **options):
        command = [sys.executable, "-c", _PATIENT] if patient else EDGEVS
        self.process = subprocess.Popen(
            [*command, "run", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self.readings, self.log = [], []
        pipes = [(self.process.stderr, self.log, str)] + [
            (self.process.stdout, self.readings, json.loads)
        ] * read_stdout
        self._threads = [
            threading.Thread(target=lambda p=p, into=into, f=f: into.extend(map(f, p)), daemon=True)
            for p, into, f in pipes
        ]
        for thread in self._threads:
            thread.start()

    def __enter__(self):
        wait_for(lambda: self.said("running:") or self.process.poll() is not None, 600)
        assert self.process.poll() is None, self.log
        return self

    def __exit__(self, failure, *_):
        self.process.send_signal(signal.SIGKILL if failure else signal.SIGTERM)
        status = self.process.wait(200)
        for thread in self._threads:
            thread.join(5)
        print("".join(self.log))
        assert failure or (status == 0 and not self.said("Traceback"))

    def said(self, text):
        return sum(text in line for line in self.log)

    def says(self, text, times=1):
        wait_for(lambda: self.said(text) >= times, 120)

    def becomes(self, *statuses, seconds=120):
        seen = len(self.readings)
        wait_for(lambda: any(reading["status"] in statuses for reading in self.readings[seen:]), seconds)


class Player:
    """Sends a simulated drive in real time through `send`, until the block ends."""

    def __init__(self, send):
        self.send, self.paused, self._done = send, False, False
        self._frames = as_list(bus.simulate(14, 300, 0))

    def __enter__(self):
        self._thread = threading.Thread(target=self._play, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done = True
        self._thread.join()

    def _play(self):
        started = time.monotonic()
        for frame in self._frames:
            time.sleep(max(0, started + frame.time / 1e6 - time.monotonic()))
            if self._done:
                return
            if not self.paused:
                self.send(frame)


class Adapter:
    """A serial CAN adapter that is a pseudo-terminal, and a config that names it."""

    def __init__(self, folder):
        self.path, self._ends = folder / "ttyCAN", None
        self.config = folder / "slcan.toml"
        self.config.write_text(
            f'[[channel]]\nname = "{self.path}"\ninterface = "slcan"\noptions = {{ sleep_after_open = 0 }}\n'
        )

    def plug(self):
        self._ends = os.openpty()
        tty.setraw(self._ends[1])
        os.set_blocking(self._ends[0], False)
        self.path.symlink_to(os.ttyname(self._ends[1]))

    def unplug(self):
        ends, self._ends = self._ends, None
        self.path.unlink()
        for end in ends:
            os.close(end)

    def write(self, text):
        with contextlib.suppress(OSError, TypeError):
            os.write(self._ends[0], text)

    def send(self, frame):
        self.write(f"t{frame.id:03X}8{frame.data.hex()}\r".encode())
