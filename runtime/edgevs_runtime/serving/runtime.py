"""Virtual sensors in a program of one's own."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import SECOND, Frame, Frames
from edgevs_runtime.serving.pipeline import Pipeline, Requests, live_buses
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.watch import Event
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK, Ticks

_MOST_WAITING_FRAMES = 50_000


class Runtime:
    """Frames in, readings out.

    `sensors` are names, or names with rates in Hz; None means all. Those in `watch` are also compared with the
    physical sensor, with at most about `false_alarms` a sensor and hour. `buses` maps the bundle's buses to the
    messages' channels; without it, all are on one bus.
    """

    def __init__(
        self,
        bundle: str | Path = "bundle",
        sensors: Requests = None,
        *,
        engine: str = "auto",
        watch: Iterable[str] = (),
        buses: Mapping[str, str] | None = None,
        false_alarms: float = 1.0,
    ) -> None:
        opened = Bundle(bundle)
        self._has_buses = bool(buses)
        channels = list(buses.values()) if buses else [""]
        self._pipeline = Pipeline(opened, engine, live_buses(opened, buses or {}, channels), false_alarms=false_alarms)
        self._waiting: list[Frame] = []
        self.request(sensors, watch=watch)

    def request(self, sensors: Requests, *, watch: Iterable[str] = ()) -> None:
        """Serve these sensors from now on. Those that were served already keep their history."""
        self._pipeline.request(sensors, watch)

    def feed(self, message: Any) -> list[Reading]:
        """Take a python-can message, and give the readings of the ticks that its timestamp has passed."""
        frame = Frame.of(message, str(message.channel) if self._has_buses else "")
        self._waiting.append(frame)
        # Frames wait for the end of their tick, as decoding many costs little more than decoding one.
        ticker = self._pipeline.ticker
        in_tick = ticker.clock is not None and ticker.clock - MAX_STEP_BACK <= frame.time <= ticker.next_time
        return [] if in_tick and len(self._waiting) < _MOST_WAITING_FRAMES else self._pipeline.step(self._flush())

    def advance(self, time: float) -> list[Reading]:
        """Tell the time, in seconds on the frames' clock, so that ticks go on while the bus is silent."""
        return self._pipeline.step([*self._flush(), *self._pipeline.ticker.advance(round(time * SECOND))])

    def events(self) -> list[Event]:
        """What the watches have raised since the last call."""
        return self._pipeline.take_events()

    def close(self) -> None:
        self._pipeline.dispatcher.close()

    def __enter__(self) -> "Runtime":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _flush(self) -> list[Ticks]:
        waiting, self._waiting = self._waiting, []
        return self._pipeline.ticks(Frames.of(waiting)) if waiting else []
