"""Virtual sensors in a program of one's own."""

import math
import threading
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar, cast

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import SECOND, Frame, Frames
from edgevs_runtime.bus.signals import find_signal, named
from edgevs_runtime.serving.pipeline import Pipeline, Requests, live_buses
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.watch import Event
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK, Ticks

_MOST_WAITING_FRAMES = 50_000
_LATEST_TIME = 1e12  # seconds; in microseconds, that still fits into 64 bits

Method = TypeVar("Method", bound=Callable[..., Any])


def _in_turn(method: Method) -> Method:
    """Engines run without Python's global lock, so a second thread could change the memory that they are using."""

    @wraps(method)
    def locked(runtime: "Runtime", *arguments: Any, **keywords: Any) -> Any:
        with runtime._lock:
            return method(runtime, *arguments, **keywords)

    return cast(Method, locked)


class Runtime:
    """Frames or signals in, readings out.

    `sensors` are names, or names with rates in Hz; None means all. Those in `watch` are also compared with the
    physical sensor, with at most about `false_alarms` a sensor and hour. Those in `correct` are corrected whenever
    their physical value comes. `buses` maps the bundle's buses to the messages' channels; without it, all are on one.
    Several threads may share one, and then take turns.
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
        correct: Iterable[str] = (),
    ) -> None:
        opened, self._lock = Bundle(bundle), threading.RLock()
        self._has_buses = bool(buses)
        channels = list(buses.values()) if buses else [""]
        self._no_frames: EdgevsError | None = None  # why it takes none; it may still take signals
        try:
            on_channels = live_buses(opened, buses or {}, channels)
        except EdgevsError as error:
            if buses:
                raise
            on_channels, self._no_frames = {}, error
        self._pipeline = Pipeline(opened, engine, on_channels, false_alarms=false_alarms, correct=correct)
        self._columns: dict[str, list[int]] = {}  # of the pipeline's signals, by the names that the caller uses
        self._waiting: list[Frame] = []
        self.request(sensors, watch=watch)

    @_in_turn
    def request(self, sensors: Requests, *, watch: Iterable[str] = ()) -> None:
        """Serve these sensors from now on. Those that were served already keep their history."""
        self._pipeline.request(sensors, watch)
        self._columns = {}

    @_in_turn
    def feed(self, message: Any) -> list[Reading]:
        """Take a python-can message, and give the readings of the ticks that its timestamp has passed."""
        if self._no_frames:
            raise EdgevsError(str(self._no_frames))
        frame = Frame.of(message, str(message.channel) if self._has_buses else "")
        self._waiting.append(frame)
        # Frames wait for the end of their tick, as decoding many costs little more than decoding one.
        ticker = self._pipeline.ticker
        in_tick = ticker.clock is not None and ticker.clock - MAX_STEP_BACK <= frame.time <= ticker.next_time
        return [] if in_tick and len(self._waiting) < _MOST_WAITING_FRAMES else self._pipeline.step(self._flush())

    @_in_turn
    def feed_signals(self, time: float, values: Mapping[str, float | None]) -> list[Reading]:
        """Take all values of one moment, as a table's row, and give the readings of the ticks up to that `time`.

        Names that no sensor needs are passed over. None and NaN are no value, as an empty cell is.
        """
        if not isinstance(time, Real) or not abs(time) < _LATEST_TIME:
            raise EdgevsError(f"{time!r:.40} is no time. Give it in seconds, as a number")
        columns, numbers = [], []
        for name, value in values.items():
            own = self._columns_of(name)
            if own and (number := self._number(name, value)) is not None:
                columns += own
                numbers += [number] * len(own)
        return self._pipeline.step(
            [*self._flush(), *self._pipeline.ticks_of_row(round(time * SECOND), columns, numbers)]
        )

    @_in_turn
    def correct(self, sensor: str, value: float) -> None:
        """Tell a sensor its true value. The next reading has it. It raises if that is refused, and nothing changes."""
        self._pipeline.correct(sensor, value)

    @property
    def corrections(self) -> dict[str, int]:
        """How many were `taken` and `refused`."""
        return {outcome: self._pipeline.corrections[outcome] for outcome in ("taken", "refused")}

    @property
    def served_by(self) -> str:
        """`C` where the native engine serves whole ticks, and else `Python`."""
        return self._pipeline.dispatcher.served_by

    @_in_turn
    def advance(self, time: float) -> list[Reading]:
        """Tell the time, in seconds on the frames' clock, so that ticks go on while the bus is silent."""
        return self._pipeline.step([*self._flush(), *self._pipeline.ticker.advance(round(time * SECOND))])

    @_in_turn
    def events(self) -> list[Event]:
        """What the watches have raised since the last call."""
        return self._pipeline.take_events()

    @_in_turn
    def close(self) -> None:
        self._pipeline.dispatcher.close()

    def __enter__(self) -> "Runtime":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _columns_of(self, name: str) -> list[int]:
        if name not in self._columns:
            bundle = self._pipeline.bundle
            known = list({signal.name: signal for signal in bundle.manifest.signals}.values())
            meant = find_signal(str(name), known, str(bundle.path)).name if named(str(name), known) else None
            self._columns[name] = [column for column, each in enumerate(self._pipeline.signals) if each.name == meant]
        return self._columns[name]

    def _number(self, name: str, value: float | None) -> float | None:
        try:
            number = math.nan if value is None else float(value)
        except (TypeError, ValueError):
            raise EdgevsError(f"{name}: {value!r:.40} is no number. Give a number, or None for no value") from None
        return number if math.isfinite(number) and number not in self._pipeline.bundle.manifest.missing else None

    def _flush(self) -> list[Ticks]:
        waiting, self._waiting = self._waiting, []
        return self._pipeline.ticks(Frames.of(waiting)) if waiting else []
