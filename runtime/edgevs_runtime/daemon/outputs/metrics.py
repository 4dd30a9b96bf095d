"""The daemon's counts, and their Prometheus endpoint."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any

from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.bus.frames import id_text
from edgevs_runtime.bus.rejections import Rejection
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.outputs.sinks import Output
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.watch import Event

_BUCKETS = (0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, float("inf"))


@dataclass(eq=False)
class Counts:
    channels: Sequence[Channel]
    outputs: list[Output] = field(default_factory=list)
    ticks: int = 0
    late_ticks: int = 0
    skipped_ticks: int = 0
    engine_errors: int = 0
    level: int = 0
    readings: Counter[tuple[str, str]] = field(default_factory=Counter)  # by sensor and status
    events: Counter[tuple[str, str]] = field(default_factory=Counter)
    rejected: Counter[Rejection] = field(default_factory=Counter)
    corrections: Counter[str] = field(default_factory=Counter)  # "taken" and "refused"
    latencies: list[int] = field(default_factory=lambda: [0] * len(_BUCKETS))
    latency_sum: float = 0.0

    def add_tick(self, readings: Sequence[Reading], events: Sequence[Event], latency: float, is_late: bool) -> None:
        for reading in readings:
            self.readings[reading.sensor, reading.status] += 1
        for event in events:
            self.events[event.sensor, event.event] += 1
        self.latencies[bisect_left(_BUCKETS, latency)] += 1
        self.latency_sum += latency
        self.late_ticks += is_late

    def summary(self) -> str:
        frames = counted(sum(channel.frames for channel in self.channels), "frame")
        drops = counted(sum(channel.drops for channel in self.channels), "frame")
        parts = [f"{frames} and {counted(self.ticks, 'tick')} ({self.skipped_ticks} skipped)", f"{drops} dropped"]
        if self.rejected:
            parts.append(f"{counted(self.rejected.total(), 'frame')} rejected")
        if self.corrections:
            parts.append(
                f"{counted(self.corrections['taken'], 'correction')} taken, {self.corrections['refused']} refused"
            )
        parts += [f"{output.name} lost {counted(output.lost, 'reading')}" for output in self.outputs if output.lost]
        return "; ".join(parts)

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

        counter, gauge = partial(_family, CounterMetricFamily), partial(_family, GaugeMetricFamily)
        for family, name, about, attribute in (
            (counter, "frames", "Frames that passed the filters", "frames"),
            (counter, "error_frames", "Error frames", "error_frames"),
            (counter, "dropped_frames", "Frames that the kernel or the driver dropped", "drops"),
            (gauge, "channel_up", "Whether the channel is open", "is_up"),
        ):
            yield family(name, about, ["channel"], {(c.name,): getattr(c, attribute) for c in self.channels})
        rejected = {(bus, id_text(frame_id), reason): count for (bus, frame_id, reason), count in self.rejected.items()}
        yield counter("rejected_frames", "Frames that were not believed", ["channel", "id", "reason"], rejected)
        yield counter("ticks", "Ticks", [], {(): self.ticks})
        yield counter("late_ticks", "Ticks that were done after the next was due", [], {(): self.late_ticks})
        yield counter("skipped_ticks", "Ticks left without readings to catch up", [], {(): self.skipped_ticks})
        yield counter("engine_errors", "Runs of an engine that failed", [], {(): self.engine_errors})
        yield gauge("cost_level", "0 is the most accurate", [], {(): self.level})
        yield counter("readings", "Readings", ["sensor", "status"], dict(self.readings))
        yield counter("events", "Events of watched sensors", ["sensor", "event"], dict(self.events))
        outcomes = {(outcome,): self.corrections[outcome] for outcome in ("taken", "refused")}
        yield counter("corrections", "True values that sensors were told", ["outcome"], outcomes)
        losses = {(output.name,): output.lost for output in self.outputs}
        yield counter("output_losses", "Readings that an output lost", ["output"], losses)
        working = {(output.name,): output.is_working for output in self.outputs}
        yield gauge("output_up", "Whether the output works", ["output"], working)
        bounds = [f"{bound:g}".replace("inf", "+Inf") for bound in _BUCKETS]
        buckets = list(zip(bounds, accumulate(self.latencies), strict=True))
        about = "From a tick to its last reading"
        yield HistogramMetricFamily("edgevs_latency_seconds", about, buckets, self.latency_sum)


def _family(kind: Any, name: str, about: str, labels: list[str], values: Mapping[Any, float]) -> Any:
    metric = kind(f"edgevs_{name}", about, labels=labels)
    for key, value in values.items():
        metric.add_metric(key, value)
    return metric


def serve_metrics(settings: config.Metrics, counts: Counts) -> Callable[[], None]:
    """Gives the function that stops it."""
    from prometheus_client import CollectorRegistry, start_http_server

    registry = CollectorRegistry()
    registry.register(counts)
    try:
        server, _ = start_http_server(settings.port, settings.host, registry)
    except OSError as error:
        raise EdgevsError(
            f"cannot serve metrics on {settings.host}:{settings.port}: {error.strerror}. Choose another port"
        ) from error
    handler: Any = server.RequestHandlerClass
    handler.timeout = 5  # for a client that connects and says nothing
    server.handle_error = lambda *_: None  # type: ignore[method-assign]

    def stop() -> None:
        server.shutdown()
        server.server_close()

    return stop
