"""The daemon's loop over many hours of simulated driving, at full speed: does its memory grow?

python benchmarks/soak.py BUNDLE HOURS HZ [ENGINE]

The bundle is one of the demo's car. The loop turns once a second of bus time, with lateness not counted. It writes
its readings and saves its state as usual. Every ten minutes the bus is silent for a while, and every half hour the
bundle is reloaded. The drives are simulated beforehand, so that only the daemon allocates while it is measured.
"""

import logging
import sys
from dataclasses import replace

import numpy as np
from played_daemon import Played, opened

from edgevs.simulator import bus, car
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.daemon import config, loop
from edgevs_runtime.device.timing import resident_bytes

DRIVE_SECONDS, DRIVES = 600, 6  # an hour, which is played again and again
LONGEST_SILENCE = 60  # seconds


def play(daemon: loop.Daemon, channel: Played, drive: Frames, silent: range) -> None:
    start, edges = channel.now, np.searchsorted(drive.time, SECOND * np.arange(DRIVE_SECONDS + 1))
    for second in range(DRIVE_SECONDS):
        frames = drive[edges[second] : edges[second + 1]]
        channel.arrived = None if second in silent else replace(frames, time=frames.time + start)
        channel.now += SECOND
        daemon.turn()


def main(bundle: str, hours: str, rate: str, engine: str = "auto") -> None:
    logging.disable(logging.WARNING)
    loop.LATEST = 2 * SECOND
    drives = [bus.encode(car.drive(100 + seed, DRIVE_SECONDS), seed, 0) for seed in range(DRIVES)]
    channel, random, megabytes = Played(config.Channel()), np.random.default_rng(0), []
    channel.now = bus.START
    with opened(channel, bundle, engine=engine, sensors=[f"all@{rate}"]) as daemon:
        for hour in range(1, int(hours) + 1):
            for number, drive in enumerate(drives):
                if number % 3 == 1:
                    daemon.reload()
                falls_silent = random.integers(DRIVE_SECONDS - LONGEST_SILENCE)
                play(daemon, channel, drive, range(falls_silent, falls_silent + random.integers(LONGEST_SILENCE)))
            megabytes.append(resident_bytes() / 1e6)
            print(f"hour {hour}: {megabytes[-1]:.1f} MB, {sys.getallocatedblocks():,} objects", file=sys.stderr)
    counts = daemon.counts
    print(f"{counts.ticks:,} ticks, {counts.readings.total():,} readings, {counts.engine_errors} engine errors")
    print(
        f"{megabytes[0]:.1f} MB after the first hour, {megabytes[-1]:.1f} after {hours}, {max(megabytes):.1f} at most"
    )


main(*sys.argv[1:])
