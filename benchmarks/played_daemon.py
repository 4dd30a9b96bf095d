"""The daemon's loop on a log, with the log's clock and one turn a tick, so that no load makes it skip any."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.daemon import config, loop
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.recordings.sources import Source


class Played(Channel):
    now: int = 0
    arrived: Frames | None = None

    def start(self, wait: bool) -> None:
        pass

    def read(self) -> Frames | None:
        return self.arrived


@contextmanager
def opened(channel: Played, bundle: str, **settings: Any) -> Iterator[loop.Daemon]:
    """On the channel's clock. It saves its state as usual, and writes its readings into a file that keeps nothing."""
    with tempfile.TemporaryDirectory() as states:
        whole = config.Config(
            bundle=bundle,
            stdout=False,
            file=config.File(os.devnull),
            control=config.Control(enabled=False),
            state=config.State(folder=states),
            **settings,
        )
        daemon = loop.Daemon(whole, lambda: channel.now, [channel])
        daemon.open()
        yield daemon
        daemon.close()


def play(bundle: str, log: str, ticks: int, period: int = 100_000) -> int:
    """Serves all sensors, and gives the number of readings."""
    channel, frames = Played(config.Channel()), Frames.joined(list(Source(Path(log)).frames()))
    times = np.arange(frames.time[0] // period * period, frames.time[-1], period) + loop.GRACE + 1
    channel.now = int(times[0]) - period
    with opened(channel, bundle) as daemon:
        for now in times[: ticks + 1].tolist():
            start, stop = np.searchsorted(frames.time, [channel.now, now])
            channel.now, channel.arrived = now, frames[start:stop]
            daemon.turn()
    return daemon.counts.readings.total()
