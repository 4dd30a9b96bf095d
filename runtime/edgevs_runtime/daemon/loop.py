"""The daemon's loop: read the channels, close the ticks that are over, hand out the readings. It never waits."""

import gc
import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.frames import EXTENDED, ID_BITS, SECOND
from edgevs_runtime.bus.rejections import by_message, remarks
from edgevs_runtime.daemon.config import Config
from edgevs_runtime.daemon.control.recent import Recent, served_rates
from edgevs_runtime.daemon.control.server import ControlServer, Request
from edgevs_runtime.daemon.faults import Fault
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.inputs.links import wall_clock
from edgevs_runtime.daemon.inputs.merging import Merger
from edgevs_runtime.daemon.loading import Loader
from edgevs_runtime.daemon.outputs.metrics import Counts, serve_metrics
from edgevs_runtime.daemon.outputs.mqtt import MqttOutput
from edgevs_runtime.daemon.outputs.publishing import Publisher
from edgevs_runtime.daemon.outputs.sinks import Output, Record, RotatingFile, Sink, to_stdout
from edgevs_runtime.daemon.overload import Governor
from edgevs_runtime.daemon.state_keeping import CLOCK_TOLERANCE, StateKeeper, uptime
from edgevs_runtime.daemon.systemd import Notifier
from edgevs_runtime.engines import GPU_ENGINES
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK, Ticks

log = logging.getLogger("edgevs")
GRACE = 20_000  # microseconds that a tick waits for a quiet channel; a fifth of the period at most
LATEST = 250_000  # a tick older than this, and than a period, is skipped
_LONGEST_SLEEP = 0.033  # seconds; keeps a default socket buffer from filling at 1 Mbit/s
_HEAD_START = 0.002  # frames are read this long before a tick, so that few are left to delay it
_FIRST_POLL, _SLOWEST_POLL = 0.00005, 0.002
_TICKS_FOR_AN_OUTPUT, _TICKS_FOR_A_FILE = 50, 600  # that wait for one that is slow; a second's if those are more
_BUILD_SECONDS = 1800  # that systemd is asked to wait for a GPU engine that was named

Callback = Callable[[Sequence[Record]], None]


class Daemon:
    def __init__(self, config: Config, clock: Callable[[], int] = wall_clock, channels: Sequence[Channel] = ()) -> None:
        self._config, self._clock = config, clock
        self._channels = list(channels) or [Channel(settings) for settings in config.channel]
        self.counts = Counts(self._channels)
        self._recent = Recent(self.counts, LATEST)
        self._wake = threading.Event()
        self._stopping = self._reload_asked = self._has_ticked = False
        self._governor, self._notifier = Governor(), Notifier()
        self._skipping, self._clock_set, self._rejecting = Fault(), Fault(), Fault()
        self._refusing = Fault()
        self._publisher: Publisher | None = None
        self._control: ControlServer | None = None
        self._keeper: StateKeeper | None = None
        if config.engine in GPU_ENGINES:
            self._notifier.ask_for_time(_BUILD_SECONDS)
        self._loader = Loader(config, [channel.name for channel in self._channels], self._follow_requests)
        self._merger = Merger(len(self._channels), min(GRACE, self._pipeline.period // 5))
        self._boot_time = clock() / SECOND - uptime()
        self._held = ExitStack()
        self._held.callback(self._loader.close)

    @property
    def _pipeline(self) -> Pipeline:
        return self._loader.pipeline

    def stop(self) -> None:
        """Safe in a signal handler, as is `reload`."""
        self._stopping = True

    def reload(self) -> None:
        self._reload_asked = True

    def run(self, on_readings: Callback | None = None) -> None:
        with self._held:
            self.open(on_readings)
            gc.freeze()  # a full collection of all that was loaded would stop the loop for tens of milliseconds
            self._held.callback(gc.unfreeze)
            while not self._stopping:
                self._wake.wait(self.turn())
                self._wake.clear()
            self._notifier.send("STOPPING=1")
            self.turn()
        log.info("stopped after %s", self.counts.summary())

    def open(self, on_readings: Callback | None = None) -> None:
        config = self._config
        self._open_outputs(on_readings)
        self._follow_requests()
        if config.metrics:
            self._held.callback(serve_metrics(config.metrics, self.counts))
        if config.control.enabled:
            self._open_control()
        for channel in self._channels:
            channel.start(config.wait)
        if config.state.enabled:
            self._keeper = keeper = StateKeeper(config, self._pipeline.bundle.manifest)
            self._held.callback(lambda: keeper.close(self._pipeline))
            keeper.take_up(self._pipeline, self._clock())
        names = ", ".join(channel.name for channel in self._channels)
        self._notifier.send("READY=1")
        log.info("running: %s, listening on %s", counted(len(self._pipeline.rates), "sensor"), names)

    def close(self) -> None:
        """For one who has called `open` and `turn`, in place of `run`."""
        self._held.close()

    def turn(self) -> float:
        """One turn of the loop. Gives the seconds until the next is needed."""
        self._notifier.alive()
        if self._reload_asked:
            self._reload_asked = False
            self._loader.reload(self._check_new_bundle)
        if self._control:
            self._control.serve(self._answer)
        self._loader.follow()
        if self._keeper and self._has_ticked:  # a turn after the tick, so that saving delays no reading
            self._keeper.save_if_due(self._pipeline, self._clock())
        blocks = self._close_ticks()
        self._has_ticked = bool(blocks)
        for block in blocks:
            if block.starts_segment:
                self._check_clock()
            for tick in block.parts(1) if len(block) > 1 else [block]:
                self._serve(tick)
            self._count_rejections()
        self._count_corrections()
        self._recent.note_traffic()
        return _sleep((self._pipeline.ticker.next_time - self._clock()) / SECOND)

    def _close_ticks(self) -> list[Ticks]:
        now, ticker = self._clock(), self._pipeline.ticker
        batches = [channel.read() for channel in self._channels]
        if self._publisher:
            self._publisher.observe(batches[self._channels.index(self._publisher.channel)])
        frames, horizon = self._merger.merge(batches, now)
        segments = ticker.segments
        blocks = self._pipeline.ticks(frames) if frames else []
        clock = ticker.clock
        # Most turns end within the open tick, and then the ticker need not hear of the time.
        is_in_tick = clock is not None and clock - MAX_STEP_BACK <= horizon <= min(ticker.next_time, clock + SECOND)
        if not is_in_tick:
            blocks += ticker.advance(horizon)
        if ticker.segments > max(segments, 1):
            self._recent.forget_readings()
            self._clock_set.happen("the clock was set, or the daemon was held up; the sensors warm up again")
        return blocks

    def _serve(self, tick: Ticks) -> None:
        pipeline, counts = self._pipeline, self.counts
        dispatcher, period = pipeline.dispatcher, pipeline.period
        due = tick.first * period
        counts.ticks += 1
        if self._clock() - due > max(LATEST, period):
            pipeline.step([tick], earliest=tick.first + 1)
            counts.skipped_ticks += 1
            self._skipping.happen("ticks are being skipped to catch up. Request fewer sensors or lower rates")
            return
        started, failures = time.monotonic(), dispatcher.engine_failures
        readings, events = pipeline.step([tick]), pipeline.take_events()
        latency = max(0, self._clock() - due)
        records: list[Record] = [*readings, *events]
        if records:
            for output in counts.outputs:
                output.put(records)
        self._recent.note(pipeline, readings)
        counts.add_tick(readings, events, latency / SECOND, is_late=latency > period)
        counts.engine_errors += dispatcher.engine_failures - failures
        share_of_period = (time.monotonic() - started) * SECOND / period
        dispatcher.level = self._governor.level_after(dispatcher.level, dispatcher.deepest_level, share_of_period)
        counts.level = dispatcher.level

    def _check_clock(self) -> None:
        """A jump of the wall clock is time off only if the computer's uptime jumped too, as after a sleep."""
        before, self._boot_time = self._boot_time, self._clock() / SECOND - uptime()
        if abs(self._boot_time - before) > CLOCK_TOLERANCE:
            self._pipeline.dispatcher.distrust_clock()

    def _count_corrections(self) -> None:
        corrections = self._pipeline.corrections
        if corrections["refused"] > self.counts.corrections["refused"]:
            self._refusing.happen(self._pipeline.last_refusal)
        if corrections:
            self.counts.corrections = corrections.copy()  # other threads read it

    def _count_rejections(self) -> None:
        pipeline = self._pipeline
        if not pipeline.rejected or pipeline.rejected.total() == self.counts.rejected.total():
            return
        new = pipeline.rejected - self.counts.rejected
        self.counts.rejected = pipeline.rejected.copy()  # other threads read it
        signals = [replace(s, layout=layout) for s, layout in zip(pipeline.signals, pipeline.layouts, strict=True)]
        self._rejecting.happen("; ".join(remarks(by_message(new, signals))))

    def _open_outputs(self, on_readings: Callback | None) -> None:
        config = self._config
        depth = max(_TICKS_FOR_AN_OUTPUT, SECOND // self._pipeline.period)  # ticks that are caught up come in a burst
        for channel in self._channels:
            self._held.callback(channel.close)  # after the publisher, which may still have frames for it
        if config.stdout:
            self._add_output(Sink("stdout", to_stdout, depth, is_expected=self._stop_if_unheard))
        if config.file:
            self._add_output(Sink("file", RotatingFile(config.file), max(depth, _TICKS_FOR_A_FILE)))
        if config.publish:
            self._publisher = Publisher(config.publish, self._pipeline.bundle.manifest, self._channels)
            self._add_output(self._publisher)
        if config.mqtt:
            self._add_output(MqttOutput(config.mqtt))
        if on_readings:
            self._add_output(Sink("callback", on_readings, depth))

    def _add_output(self, output: Output) -> None:
        self.counts.outputs.append(output)
        self._held.callback(output.close)

    def _stop_if_unheard(self, error: Exception) -> bool:
        """End as other commands do after `| head`, unless someone else may depend on this daemon."""
        has_other_outputs = len(self.counts.outputs) > 1 or self._config.metrics is not None
        has_clients = self._control is not None and self._control.was_used
        if has_other_outputs or has_clients or not isinstance(error, ConnectionError):
            return False
        self.stop()
        return True

    def _check_new_bundle(self, manifest: Manifest) -> None:
        if self._publisher:
            self._publisher.check_ids(manifest)

    def _follow_requests(self) -> None:
        layouts = [layout for layout in self._pipeline.layouts if layout]
        for channel in self._channels:
            ids = [pair for layout in layouts if layout.bus == channel.name for pair in layout.filters]
            if self._publisher and self._publisher.channel is channel:
                ids += [(frame_id, EXTENDED | ID_BITS) for frame_id in self._publisher.ids]
            channel.listen_to(ids)
        self._recent.keep_only_served(self._pipeline)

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
        pipeline = self._pipeline
        if request.command == "list":
            return served_rates(pipeline)
        if request.command == "overview":
            return self._recent.overview(pipeline, self._clock())
        if request.command == "correct":
            pipeline.correct(request.sensor, request.value)
            return None
        name = pipeline.bundle.sensor_name(request.sensor)
        if request.command == "add":
            pipeline.dispatcher.ticks_between(name, request.rate)  # refuses a bad rate before any engine is opened
            return self._loader.add(name, request.rate)
        if request.command == "drop":
            return self._loader.drop(name)
        return self._recent.reading(pipeline, name, self._clock()).as_dict()


def _sleep(until_tick: float) -> float:
    """A tick closes with the first frame after it, which a busy bus sends at once and a quiet one does not."""
    if until_tick > 2 * _HEAD_START:
        return min(until_tick - _HEAD_START, _LONGEST_SLEEP)
    if until_tick > 0:
        return until_tick + _FIRST_POLL
    return min(_FIRST_POLL - until_tick / 2, _SLOWEST_POLL)
