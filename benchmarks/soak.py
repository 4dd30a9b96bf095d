"""The daemon's loop over many hours of simulated driving, at full speed: does its memory grow?

python benchmarks/soak.py BUNDLE HOURS HZ

The bundle is one of the demo's car. The loop turns once a second of bus time, with lateness not counted.
"""

import os
import sys
import tempfile

import numpy as np

from edgevs.simulator import bus, car
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.daemon import config, loop
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.device.timing import resident_bytes

bundle, hours, rate = sys.argv[1], int(sys.argv[2]), float(sys.argv[3])
loop.LATEST = 2 * SECOND
PART = 600  # seconds simulated at once


class Simulated(Channel):
    now, frames_now = bus.START, None

    def start(self, wait: bool) -> None:
        pass

    def read(self) -> Frames | None:
        return self.frames_now


channel, memory = Simulated(config.Channel()), []
folder = tempfile.TemporaryDirectory()
settings = config.Config(
    bundle=bundle,
    sensors=[f"all@{rate}"],
    stdout=False,
    file=config.File(os.devnull),
    control=config.Control(enabled=False),
    state=config.State(folder=folder.name),
)
daemon = loop.Daemon(settings, lambda: channel.now, [channel])
daemon.open()
for part in range(hours * 3600 // PART):
    frames = bus.encode(car.drive(100 + part % 60, PART), part, channel.now)
    edges = np.searchsorted(frames.time, channel.now + SECOND * np.arange(PART + 1))
    for second in range(PART):
        channel.now, channel.frames_now = channel.now + SECOND, frames[edges[second] : edges[second + 1]]
        daemon.turn()
    memory.append(resident_bytes() / 1e6)
daemon.close()
folder.cleanup()
first = memory[3600 // PART - 1]
print(
    f"{daemon.counts.ticks:,} ticks, {daemon.counts.readings.total():,} readings, "
    f"{daemon.counts.engine_errors} engine errors"
)
print(f"{first:.1f} MB after the first hour, {memory[-1]:.1f} MB after {hours}: {memory[-1] / first - 1:+.1%}")
