"""The daemon's counts, and their Prometheus endpoint."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.outputs.sinks import Sink

_BUCKETS = (0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, float("inf"))


@dataclass(eq=False)
class Counts:
    channels: Sequence[Channel]
    sinks: list[Sink] = field(default_factory=list)
    ticks: int = 0
    late_ticks: int = 0
    skipped_ticks: int = 0
    engine_errors: int = 0
    level: int = 0
    readings: Counter[tuple[str, str]] = field(default_factory=Counter)  # by sensor and status
    events: Counter[tuple[str, str]] = field(default_factory=Counter)
    latencies: list[int] = field(default_factory=lambda: [0] * len(_BUCKETS))
    latency_sum: float = 0.0

    def add_latency(self, seconds: float) -> None:
        self.latencies[bisect_left(_BUCKETS, seconds)] += 1
        self.latency_sum += seconds

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

        def family(kind: Any, name: str, about: str, labels: list[str], values: dict[Any, float]) -> Any:
            metric = kind(f"edgevs_{name}", about, labels=labels)
            for key, value in values.items():
                metric.add_metric(key, value)
            return metric

        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        for kind, name, about, attribute in (
            (counter, "frames", "Frames that passed the filters", "frames"),
            (counter, "error_frames", "Error frames", "error_frames"),
            (counter, "dropped_frames", "Frames that the kernel or the driver dropped", "drops"),
            (gauge, "channel_up", "Whether the channel is open", "is_up"),
        ):
            yield family(kind, name, about, ["channel"], {(c.name,): getattr(c, attribute) for c in self.channels})
        yield family(counter, "ticks", "Ticks", [], {(): self.ticks})
        yield family(counter, "late_ticks", "Ticks that were done after the next was due", [], {(): self.late_ticks})
        yield family(counter, "skipped_ticks", "Ticks left without readings to catch up", [], {(): self.skipped_ticks})
        yield family(counter, "engine_errors", "Runs of an engine that failed", [], {(): self.engine_errors})
        yield family(gauge, "cost_level", "0 is the most accurate", [], {(): self.level})
        yield family(counter, "readings", "Readings", ["sensor", "status"], dict(self.readings))
        yield family(counter, "events", "Events of watched sensors", ["sensor", "event"], dict(self.events))
        yield family(
            counter,
            "output_losses",
            "Readings that an output lost",
            ["output"],
            {(s.name,): s.lost for s in self.sinks},
        )
        buckets = list(
            zip((f"{b:g}".replace("inf", "+Inf") for b in _BUCKETS), accumulate(self.latencies), strict=True)
        )
        yield HistogramMetricFamily(
            "edgevs_latency_seconds", "From a tick to its last reading", buckets, self.latency_sum
        )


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
