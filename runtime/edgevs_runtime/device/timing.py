"""What a bundle's graphs cost on each engine of this machine."""

import contextlib
import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgevs_runtime import engines
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines.base import EngineError

log = logging.getLogger("edgevs")
_SECONDS_EACH = 0.25


@dataclass(frozen=True)
class Timing:
    sensor: str
    level: int
    inputs: int
    engine: str
    median_ms: float
    p99_ms: float
    memory_bytes: int | None  # how much the process grew with this engine; None where that cannot be read
    file_bytes: int


def resident_bytes() -> int | None:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return None


def bench(
    bundle: str | Path = "bundle", *, sensors: Iterable[str] | None = None, engine: str | None = None
) -> list[Timing]:
    """Time every graph on one engine, or on all that work here."""
    opened = Bundle(bundle)
    graphs = list({g.file: g for name in opened.sensor_names(sensors) for g in opened.levels(name)}.values())
    timings = []
    with contextlib.ExitStack() as stack:  # all stay open, so that none reuses another's memory
        for name in [engine] if engine else engines.candidates(opened, graphs):
            try:
                stack.callback(engines.open_engine(opened, graphs[0], name).close)  # pays for the library's own set-up
            except EngineError as error:
                if engine or name == "cpu":
                    raise
                log.warning("not timing %s: %s", name, error)
                continue
            timings += [_timing(opened, graph, name, stack) for graph in tracked(graphs, f"timing {name}")]
    return timings


def _timing(bundle: Bundle, graph: Graph, name: str, stack: contextlib.ExitStack) -> Timing:
    before = resident_bytes()
    engine = engines.open_engine(bundle, graph, name)
    stack.callback(engine.close)
    runs = int(np.clip(_SECONDS_EACH / np.median(engines.latencies(engine, 10)), 100, 2000))
    after = resident_bytes()
    median_ms, p99_ms = (1000 * np.quantile(engines.latencies(engine, runs), [0.5, 0.99])).tolist()
    grown = None if before is None or after is None else max(after - before, 0)
    sensors = ",".join(output.sensor for output in graph.outputs)
    return Timing(
        sensors, graph.level, len(graph.inputs), engine.name, median_ms, p99_ms, grown, len(bundle.onnx(graph))
    )
