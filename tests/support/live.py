"""A daemon in a process of its own, and frames played to it."""

import json
import signal
import subprocess
import threading
import time

from edgevs.simulator import bus
from support import EDGEVS, as_list, wait_for


class Process:
    """Its readings and its log are collected as they come."""

    def __init__(self, *arguments, read_stdout=True, **options):
        self.process = subprocess.Popen(
            [*EDGEVS, "run", *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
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
        wait_for(lambda: self.said("running:") or self.process.poll() is not None, 200)
        assert self.process.poll() is None, self.log
        return self

    def __exit__(self, failure, *_):
        self.process.send_signal(signal.SIGKILL if failure else signal.SIGTERM)
        status = self.process.wait(60)
        for thread in self._threads:
            thread.join(5)
        print("".join(self.log))
        assert failure or (status == 0 and not self.said("Traceback"))

    def said(self, text):
        return sum(text in line for line in self.log)

    def becomes(self, status, seconds=40):
        seen = len(self.readings)
        wait_for(lambda: any(reading["status"] == status for reading in self.readings[seen:]), seconds)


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
