"""Frames to ticks to readings. Replay and the daemon both run this; neither clocks nor sockets are in here."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.decoding import Decoder, Samples
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.bus.rejections import Rejection
from edgevs_runtime.bus.signals import Layout, Signal
from edgevs_runtime.serving import corrections
from edgevs_runtime.serving.dispatcher import Dispatcher, former_places
from edgevs_runtime.serving.native.decoder import NativeDecoder, layouts_in_c
from edgevs_runtime.serving.readings import DEGRADED, WARMING_UP, Reading, Span
from edgevs_runtime.serving.snapping import Snapper
from edgevs_runtime.serving.snapshots import Restored, Snapshot, alarms_in, pack_alarms
from edgevs_runtime.serving.watch import Event, Watches
from edgevs_runtime.ticks.ticker import Ticker, Ticks

Requests = Iterable[str] | Mapping[str, float | None] | None


class Pipeline:
    """`buses` maps the bundle's bus names to those of the frames. Engines are reopened and closed in `background`.

    The sensors in `correct` are corrected whenever their physical value comes, while they are served.
    """

    def __init__(
        self,
        bundle: Bundle,
        engine: str,
        buses: Mapping[str, str],
        all_levels: bool = False,
        *,
        false_alarms: float = 1.0,
        background: Executor | None = None,
        correct: Iterable[str] = (),
    ) -> None:
        self.bundle, self.period = bundle, bundle.manifest.period_us
        self.dispatcher = Dispatcher(bundle, engine, background)
        self.ticker = Ticker(0, self.period)
        self.rates: dict[str, float | None] = {}
        self.watched: list[str] = []
        self.physical: dict[str, float | None] = {}  # the latest value of each watched sensor; None when stale
        self.signals: list[Signal] = []  # the ticks' columns: the inputs, the watched sensors, the corrected ones
        self.layouts: list[Layout | None] = []
        self.corrections: Counter[str] = Counter()  # "taken" and "refused"
        self.last_refusal = ""
        self._to_correct = [self.check_correctable(name) for name in bundle.sensor_names(correct)]
        self._corrected: list[str] = []  # those of them that are served
        self._buses, self._all_levels = buses, all_levels
        self._decoder: Decoder | NativeDecoder = Decoder([])
        self._watches = Watches(bundle.manifest, false_alarms)
        self._snapper = Snapper(bundle.manifest.sensors)
        self._events: list[Event] = []

    def _resolve(self, sensors: Requests, watch: Iterable[str]) -> tuple[dict[str, float | None], list[str]]:
        """The rates and the watched sensors, by their full names. A watched sensor is served too."""
        bundle = self.bundle
        asked = sensors if isinstance(sensors, Mapping) else dict.fromkeys(bundle.sensor_names(sensors))
        rates = {name: rate for key, rate in asked.items() for name in bundle.sensor_names(key)}
        watched = list(rates) if watch in ("all", ["all"], ("all",)) else bundle.sensor_names(watch)
        if both := [name for name in watched if name in self._to_correct]:
            raise EdgevsError(
                f"{both[0]} cannot be both watched and corrected, as it would follow the sensor that it is to check. "
                "Choose one"
            )
        return dict.fromkeys(watched) | rates, watched

    def prepare(self, sensors: Requests, watch: Iterable[str] = ()) -> None:
        """Open the engines that `request` will need. Another thread may do this while readings go on."""
        rates, _ = self._resolve(sensors, watch)
        self.dispatcher.prepare(rates, self._all_levels)

    def request(self, sensors: Requests, watch: Iterable[str] = ()) -> None:
        manifest = self.bundle.manifest
        rates, watched = self._resolve(sensors, watch)
        self.dispatcher.request(rates, self._all_levels)
        self.rates, self.watched = rates, watched
        self.physical = {name: self.physical.get(name) for name in watched}
        self._watches.keep(watched)
        signals = [manifest.inputs[name].signal for name in self.dispatcher.inputs]
        self._corrected = [name for name in self._to_correct if name in rates]
        signals += [manifest.sensors[name].signal for name in watched + self._corrected]
        self.ticker.keep_signals(former_places(signals, self.signals))
        self.signals = signals
        self.layouts = [signal.layout and self._on_its_channel(signal.layout) for signal in signals]
        old, self._decoder = self._decoder, self._new_decoder(watched + self._corrected)
        self._go_on_decoding(old)

    def _new_decoder(self, physical: list[str]) -> Decoder | NativeDecoder:
        manifest, code = self.bundle.manifest, self.dispatcher.code
        if code is None or not layouts_in_c(manifest):
            return Decoder(self.layouts)
        recorded = [name for name, entry in manifest.inputs.items() if not entry.formula]
        of_inputs = former_places(self.dispatcher.inputs, recorded)
        of_sensors = len(recorded) + former_places(physical, list(manifest.sensors))
        return NativeDecoder(code, manifest, [*of_inputs, *of_sensors], self._buses)

    def _go_on_decoding(self, old: Decoder | NativeDecoder) -> None:
        """From C to Python or back, alive counters and senders are judged anew, as after a restart."""
        if type(old) is type(self._decoder):
            self._decoder.inherit(old)  # type: ignore[arg-type]
        else:
            self._decoder.rejected.update(old.rejected)

    def _on_its_channel(self, layout: Layout) -> Layout:
        return replace(layout, bus=self._buses.get(layout.bus, layout.bus))

    def inherit(self, old: "Pipeline") -> None:
        """Go on where a pipeline with another bundle stopped."""
        self.dispatcher.inherit(old.dispatcher)
        self._go_on_decoding(old._decoder)
        self._watches.inherit(old._watches)
        self._events += old.take_events()
        self.corrections = old.corrections.copy()
        if old.period == self.period:
            self.ticker = old.ticker
            self.ticker.keep_signals(former_places(self.signals, old.signals))

    @property
    def rejected(self) -> Counter[Rejection]:
        """How many frames failed which check."""
        return self._decoder.rejected

    def ticks(self, frames: Frames) -> list[Ticks]:
        return list(self.ticker.feed(frames.time, partial(self._decoder.sample, frames)))

    def ticks_of_row(self, time: int, columns: list[int], values: list[float]) -> list[Ticks]:
        """From the values of some `signals` at one time. A row is whole, so one that lies on a tick closes it."""
        samples = Samples(np.zeros(len(columns), np.intp), np.array(columns, np.intp), np.array(values, float))
        return [*self.ticker.feed(np.array([time]), lambda *_: samples), *self.ticker.finish()]

    def step(self, blocks: Iterable[Ticks], earliest: int | None = None) -> list[Reading]:
        """The readings that are due. Ticks before `earliest` only go into the histories and the states."""
        readings = []
        if self.watched:
            for span in self.spans(blocks, earliest):
                readings += span.readings(self.period, self.bundle.manifest.lead)
            return readings
        for ticks in self._correcting(blocks) if self._corrected else blocks:
            readings += self.dispatcher.step(ticks, earliest)
        return self._snapper.apply_to_readings(readings)

    def spans(self, blocks: Iterable[Ticks], earliest: int | None = None) -> list[Span]:
        """As `step`, but as arrays."""
        spans: list[Span] = []
        for ticks in self._correcting(blocks) if self._corrected else blocks:
            new = self.dispatcher.spans(ticks, earliest)
            if self.watched:
                self._compare(ticks, new)
            spans += map(self._snapper.apply, new)
        return spans

    def check_correctable(self, sensor: str) -> str:
        """Gives its full name."""
        name = self.bundle.sensor_name(sensor)
        corrections.check_correctable(self.bundle, name)
        return name

    def correct(self, sensor: str, value: object) -> None:
        """Take this as the true value at the next tick. One that is refused is counted, and changes nothing."""
        try:
            name = self.check_correctable(sensor)
            if name not in self.rates:
                raise EdgevsError(f"{name} is not being served, so it has no state to correct. Add it first")
            self.dispatcher.tell(name, corrections.on_model_scale(self.bundle, name, value))
        except EdgevsError as error:
            self.corrections["refused"] += 1
            self.last_refusal = str(error)
            raise
        self.corrections["taken"] += 1

    def _correcting(self, blocks: Iterable[Ticks]) -> Iterator[Ticks]:
        """Splits them where a physical value comes, and gives each part once that value has been told."""
        columns = slice(len(self.signals) - len(self._corrected), len(self.signals))
        for ticks in blocks:
            values, has_come = ticks.values[:, columns], ticks.ages[:, columns] == 0
            edges = sorted({0, *np.flatnonzero(has_come.any(axis=1)).tolist(), len(ticks)})
            for start, stop in pairwise(edges):
                for column in np.flatnonzero(has_come[start]):
                    with suppress(EdgevsError):
                        self.correct(self._corrected[column], float(values[start, column]))
                yield ticks.part(start, stop)

    def start_drive(self, same_vehicle: bool = False) -> None:
        """Forget the alarms. Of the same vehicle, the states go on, and the ticks' numbers tell the time off."""
        if same_vehicle:
            self.dispatcher.switch_off()
        else:
            self.dispatcher.start_cold()
        self._watches.forget()
        self._snapper.forget()

    @property
    def longest_restart(self) -> float:
        """In seconds."""
        return self.dispatcher.longest_restart * self.period / SECOND

    def snapshot(self) -> dict[str, np.ndarray] | None:
        """Plain arrays, which another thread can write. None before the first tick."""
        snapshot = self.dispatcher.snapshot()
        return snapshot and snapshot | pack_alarms(self._watches.raised)

    def restore(self, snapshot: Snapshot, now: int) -> Restored:
        """As `Dispatcher.restore`, and with the alarms that were raised."""
        alarms = alarms_in(snapshot)
        restored = self.dispatcher.restore(snapshot, now)
        self._watches.take_up(alarms)
        return restored

    @property
    def alarms(self) -> list[Event]:
        """Those that are raised and not yet over."""
        return self._watches.raised

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _compare(self, ticks: Ticks, spans: list[Span]) -> None:
        manifest, inputs = self.bundle.manifest, len(self.dispatcher.inputs)
        columns = slice(inputs, inputs + len(self.watched))
        if ticks.starts_segment:
            self._watches.start_segment()
        single_ticks = (span.at(row) for span in spans for row in range(len(span.due)))
        rows = zip(single_ticks, ticks.values[:, columns].tolist(), ticks.ages[:, columns].tolist(), strict=True)
        for span, values, ages in rows:
            # The watch goes by the status, where `degraded` would hide that an estimate is in doubt.
            is_hidden = span.in_doubt & (span.statuses == DEGRADED)
            span = span._replace(statuses=np.where(is_hidden, WARMING_UP, span.statuses))
            readings = {reading.sensor: reading for reading in span.readings(self.period, manifest.lead)}
            for name, value, age in zip(self.watched, values, ages, strict=True):
                self.physical[name] = value if age <= manifest.sensors[name].limits.max_age else None
                classes = manifest.sensors[name].classes
                compared = float(classes.on_model_scale(value)) if classes else value
                if event := self._watches.update(name, span.first, readings.get(name), compared, age):
                    self._events.append(event)


def live_buses(bundle: Bundle, given: Mapping[str, str], channels: list[str]) -> dict[str, str]:
    """Each bus of the bundle and the channel that carries it. A single channel stands for all, if no id is on two."""
    manifest = bundle.manifest
    if unsent := [name for name, entry in manifest.inputs.items() if not (entry.signal.layout or entry.formula)]:
        raise EdgevsError(
            f"{bundle.path} was trained on a table, so it does not know the frames of '{unsent[0]}'. "
            "Export it again with --dbc FILE, or use it with replay or Runtime.feed_signals"
        )
    ids: dict[str, set[int]] = {}
    for layout in (signal.layout for signal in manifest.signals if signal.layout):
        ids.setdefault(layout.bus, set()).add(layout.frame_id)
    if unknown := sorted(set(given) - set(ids)):
        raise EdgevsError(f"{bundle.path} has no bus '{unknown[0]}'. Its buses are: {', '.join(ids)}")
    distinct = sum(map(len, ids.values())) == len(set().union(*ids.values()))
    if len(channels) == 1 and distinct and not given:
        return dict.fromkeys(ids, channels[0])
    buses = {bus: bus for bus in ids if bus in channels and bus not in given.values()} | dict(given)
    if set(channels) - set(buses.values()):
        example = " ".join(f"--channel {bus}=can{number}" for number, bus in enumerate(ids))
        raise EdgevsError(f"it is unclear which channel is which bus of {bundle.path}. Say so, as in: {example}")
    return {bus: buses.get(bus, "\0absent") for bus in ids}
