"""The daemon's loop: read the channels, close the ticks that are over, hand out the readings."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack

from edgevs_runtime.base.errors import EdgevsError, counted, first_line
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import EXTENDED, ID_BITS, SECOND
from edgevs_runtime.daemon.config import Config, parse_rates
from edgevs_runtime.daemon.control.server import ControlServer, Request
from edgevs_runtime.daemon.faults import Fault
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.inputs.links import wall_clock
from edgevs_runtime.daemon.inputs.merging import Merger
from edgevs_runtime.daemon.outputs.metrics import Counts, serve_metrics
from edgevs_runtime.daemon.outputs.publishing import Publisher
from edgevs_runtime.daemon.outputs.sinks import Record, RotatingFile, Sink, to_stdout
from edgevs_runtime.daemon.overload import Governor
from edgevs_runtime.daemon.systemd import Notifier
from edgevs_runtime.serving.pipeline import Pipeline, live_buses
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK, Ticks

log = logging.getLogger("edgevs")
GRACE = 20_000  # microseconds that a tick waits for a quiet channel; a fifth of the period at most
LATEST = 250_000  # a tick older than this, and than a period, is skipped
_LONGEST_SLEEP = 0.033  # seconds; keeps a default socket buffer from filling at 1 Mbit/s
_HEAD_START = 0.002  # frames are read this long before a tick, so that few are left to delay it
_FIRST_POLL, _SLOWEST_POLL = 0.0001, 0.002


class Daemon:
    def __init__(self, config: Config, clock: Callable[[], int] = wall_clock, channels: Sequence[Channel] = ()) -> None:
        self._config, self._clock = config, clock
        self._channels = list(channels) or [Channel(settings) for settings in config.channel]
        self.counts = Counts(self._channels)
        self._wake = threading.Event()
        self._stopping = self._reload_asked = False
        self._reloading: Future[Pipeline] | None = None
        self._loader = ThreadPoolExecutor(1, "edgevs reload")
        self._latest: dict[str, Reading] = {}
        self._governor, self._notifier = Governor(), Notifier()
        self._skipping, self._clock_set = Fault(), Fault()
        self._publisher: Publisher | None = None
        self._control: ControlServer | None = None
        self._pipeline = self._load(parse_rates(config.sensors), config.watch)
        self._merger = Merger(len(self._channels), min(GRACE, self._pipeline.period // 5))
        self._held = ExitStack()
        self._held.callback(lambda: self._pipeline.dispatcher.close())

    def stop(self) -> None:
        """Safe in a signal handler, as is `reload`."""
        self._stopping = True

    def reload(self) -> None:
        self._reload_asked = True

    def run(self, on_readings: Callable[[Sequence[Record]], None] | None = None) -> None:
        with self._held:
            self.open(on_readings)
            while not self._stopping:
                self._wake.wait(self.turn())
                self._wake.clear()
            self._notifier.send("STOPPING=1")
            self.turn()
        counts = self.counts
        log.info(
            "stopped after %s and %s (%d skipped); %s dropped", counted(sum(c.frames for c in self._channels), "frame"),
            counted(counts.ticks, "tick"), counts.skipped_ticks, counted(sum(c.drops for c in self._channels), "frame"),
        )  # fmt: skip

    def open(self, on_readings: Callable[[Sequence[Record]], None] | None = None) -> None:
        config, sinks = self._config, self.counts.sinks
        if config.publish:
            self._publisher = Publisher(config.publish, self._pipeline.bundle.manifest, self._channels)
        self._follow_requests()
        for channel in self._channels:
            self._held.callback(channel.close)
            channel.start(config.wait)
        sinks += [Sink("stdout", to_stdout)] if config.stdout else []
        sinks += [Sink("file", RotatingFile(config.file), depth=600)] if config.file else []
        sinks += [Sink("can", self._publisher, depth=2)] if self._publisher else []
        sinks += [Sink("callback", on_readings)] if on_readings else []
        for sink in sinks:
            self._held.callback(sink.close)
        if config.metrics:
            self._held.callback(serve_metrics(config.metrics, self.counts))
        if config.control.enabled:
            self._open_control()
        self._notifier.send("READY=1")
        names = ", ".join(channel.name for channel in self._channels)
        log.info("running: %s, listening on %s", counted(len(self._pipeline.rates), "sensor"), names)

    def turn(self) -> float:
        """One turn of the loop. Gives the seconds until the next is needed."""
        self._notifier.alive()
        self._follow_reload()
        if self._control:
            self._control.serve(self._answer)
        now, ticker = self._clock(), self._pipeline.ticker
        batches = [channel.read() for channel in self._channels]
        if self._publisher:
            self._publisher.observe(batches[self._channels.index(self._publisher.channel)])
        frames, horizon = self._merger.merge(batches, now)
        segments = ticker.segments
        blocks = self._pipeline.ticks(frames) if frames else []
        if ticker.clock is None or not ticker.clock - MAX_STEP_BACK <= horizon <= min(
            ticker.next_time, ticker.clock + SECOND
        ):
            blocks += ticker.advance(horizon)
        if ticker.segments > max(segments, 1):
            self._latest.clear()
            self._clock_set.happen("the clock was set, or the daemon was held up; the sensors warm up again")
        for block in blocks:
            self._serve(block)
        return _sleep((ticker.next_time - self._clock()) / SECOND)

    def _serve(self, block: Ticks) -> None:
        pipeline, counts, period = self._pipeline, self.counts, self._pipeline.period
        for tick in block.parts(1):
            counts.ticks += 1
            if self._clock() - tick.first * period > max(LATEST, period):
                pipeline.step([tick], earliest=tick.first + 1)
                counts.skipped_ticks += 1
                self._skipping.happen("ticks are being skipped to catch up. Request fewer sensors or lower rates")
                continue
            started, failures = time.monotonic(), pipeline.dispatcher.engine_failures
            readings, events = pipeline.step([tick]), pipeline.take_events()
            latency = max(0, self._clock() - tick.first * period)
            for sink in counts.sinks if readings else ():
                sink.put([*readings, *events])
            self._latest.update({reading.sensor: reading for reading in readings})
            counts.readings.update((reading.sensor, reading.status) for reading in readings)
            counts.events.update((event.sensor, event.event) for event in events)
            counts.add_latency(latency / SECOND)
            counts.late_ticks += latency > period
            counts.engine_errors += pipeline.dispatcher.engine_failures - failures
            share, dispatcher = (time.monotonic() - started) * SECOND / period, pipeline.dispatcher
            counts.level = dispatcher.level = self._governor.level_after(
                dispatcher.level, dispatcher.deepest_level, share
            )

    def _load(self, rates: dict[str, float | None], watch: list[str]) -> Pipeline:
        bundle = Bundle(self._config.bundle)
        given = {channel.bus: channel.name for channel in self._config.channel if channel.bus}
        buses = live_buses(bundle, given, [channel.name for channel in self._channels])
        if self._publisher:
            self._publisher.check_ids(bundle.manifest)
        pipeline = Pipeline(bundle, self._config.engine, buses, all_levels=True)
        pipeline.request(rates, watch)
        return pipeline

    def _follow_requests(self) -> None:
        for channel in self._channels:
            ids = [(x.frame_id, x.id_mask) for x in self._pipeline.layouts if x and x.bus == channel.name]
            if self._publisher and self._publisher.channel is channel:
                ids += [(frame_id, EXTENDED | ID_BITS) for frame_id in self._publisher.ids]
            channel.listen_to(ids)
        self._latest = {name: reading for name, reading in self._latest.items() if name in self._pipeline.rates}

    def _follow_reload(self) -> None:
        """A bundle is loaded and checked in a thread, so readings go on meanwhile."""
        old = self._pipeline
        if self._reload_asked and self._reloading is None:
            self._reload_asked = False
            self._reloading = self._loader.submit(self._load, dict(old.rates), list(old.watched))
        if self._reloading is None or not self._reloading.done():
            return
        loaded, self._reloading = self._reloading, None
        try:
            new = loaded.result()
            new.request(old.rates, old.watched)  # a client may have changed them since
        except Exception as error:  # whatever is wrong with the new one, the old one works
            log.error("keeping the old bundle: %s", error if isinstance(error, EdgevsError) else first_line(error))
            return
        new.inherit(old)
        self._pipeline = new
        old.dispatcher.close()
        self._follow_requests()
        log.info("reloaded %s", self._config.bundle)

    def _open_control(self) -> None:
        try:
            self._control = ControlServer(self._config.control, self._wake.set)
        except EdgevsError as error:
            if self._config.control.socket is not None:
                raise
            log.warning("running without a control socket: %s", error)
        else:
            self._held.callback(self._control.close)

    def _answer(self, request: Request) -> object:
        pipeline, every = self._pipeline, self._pipeline.dispatcher.every
        if request.command == "list":
            return {
                n: SECOND / pipeline.period / every[n] if n in every else 0 for n in pipeline.bundle.manifest.sensors
            }
        name = pipeline.bundle.sensor_name(request.sensor)
        if request.command == "add":
            pipeline.request(pipeline.rates | {name: request.rate}, pipeline.watched)
        elif request.command == "drop":
            pipeline.request(
                {n: r for n, r in pipeline.rates.items() if n != name}, [n for n in pipeline.watched if n != name]
            )
        elif name not in every:
            raise EdgevsError(f"{name} is not being served. Add it first: edgevs sensor add {name}")
        else:
            now, reading = self._clock(), self._latest.get(name)
            allowed = (every[name] + 1 - pipeline.bundle.manifest.lead) * pipeline.period + LATEST
            is_fresh = reading is not None and now - reading.time * SECOND <= allowed
            return (
                reading if reading and is_fresh else Reading(now / SECOND, name, None, None, None, "unavailable")
            ).as_dict()
        self._follow_requests()
        return None


def _sleep(until_tick: float) -> float:
    """A tick closes with the first frame after it, which a busy bus sends at once and a quiet one does not."""
    if until_tick > 2 * _HEAD_START:
        return min(until_tick - _HEAD_START, _LONGEST_SLEEP)
    if until_tick > 0:
        return until_tick + _FIRST_POLL
    return min(_FIRST_POLL - until_tick / 2, _SLOWEST_POLL)
