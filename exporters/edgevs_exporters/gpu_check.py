"""`doctor --gpu`: building, checking and timing a bundle on all that this machine's GPU offers."""

import contextlib
import logging
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from edgevs_exporters import native, tensorrt
from edgevs_runtime import engines
from edgevs_runtime.base.errors import EdgevsError, counted, first_line
from edgevs_runtime.bundle.folder import ENGINES, Bundle, Checks
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.device.doctor import Finding, machine_findings
from edgevs_runtime.engines import onnx_runtime, plans
from edgevs_runtime.engines.base import RUN, RUN_AND_KEEP, Engine
from edgevs_runtime.engines.checking import SelfCheckFailed, excess

log = logging.getLogger("edgevs")
_TICKS, _UNTIMED_TICKS = 300, 30
_COLD_AT = 200  # the tick at which the host writes into the states, as for a new drive


def check_gpu(bundle: str | Path = "bundle") -> list[Finding]:
    """The machine's findings, and one for each engine. TensorRT's engines are built in a copy of the bundle."""
    Bundle(bundle)
    findings = machine_findings()
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(bundle, Path(scratch, "bundle"), ignore=shutil.ignore_patterns(ENGINES))
        trial = _Trial(Bundle(copy))
        findings.append(Finding("bundle", "ok", trial.description))
        on_processor = [trial.finding("cpu"), trial.finding("native", partial(native.build, copy, None))]
        on_gpu = list(_on_gpu(trial, copy, findings))
    if not on_gpu:
        on_gpu.append(Finding("GPU", "problem", "no engine can use one here", "see CUDA and TensorRT above"))
    return findings + on_processor + on_gpu


def _on_gpu(trial: "_Trial", bundle: Path, machine: Sequence[Finding]) -> Iterator[Finding]:
    working = {finding.topic for finding in machine if finding.state == "ok"}
    for name in onnx_runtime.PROVIDERS:
        if name in engines.GPU_ENGINES and f"engine {name}" in working:
            yield trial.finding(name)
    if {"CUDA", "TensorRT"} <= working:
        for precision in plans.PRECISIONS:
            yield trial.finding("tensorrt", partial(tensorrt.build, bundle, precision=precision), precision)


class _Trial:
    """The self-check's windows, round and round, for all sensors at once. The first engine is the measure."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self._graphs = [graph for graph in bundle.manifest.graphs if graph.level == 0]
        windows = [bundle.checks(graph).windows for graph in self._graphs]
        self._windows = np.concatenate([own[np.arange(_TICKS) % len(own)] for own in windows], 1, dtype=np.float32)
        self._columns = _consecutive([len(graph.inputs) for graph in self._graphs])
        self._slots = _consecutive([len(graph.outputs) for graph in self._graphs])
        strides = np.array([graph.memory.stride if graph.memory else 1 for graph in self._graphs])
        into_stride = np.arange(_TICKS)[:, None] % strides + 1
        self._actions = np.where(into_stride == strides, RUN_AND_KEEP, RUN).astype(np.uint8)
        self._phases = (into_stride / strides).astype(np.float32)
        self._expected: np.ndarray | None = None

    @property
    def description(self) -> str:
        kilobytes = sum(len(self._bundle.onnx(graph)) for graph in self._graphs) / 1000
        with_state = sum(graph.memory is not None for graph in self._graphs)
        return f"{counted(len(self._graphs), 'graph')} of {kilobytes:,.0f} kB in all, {with_state} with a state"

    def finding(self, name: str, build: Callable[[], object] | None = None, precision: str = "") -> Finding:
        topic, started = f"{name} {precision}".strip(), time.monotonic()
        log.info("trying %s", topic)
        try:
            if build:
                build()
            with contextlib.ExitStack() as stack:
                opened = [self._open(graph, name, stack) for graph in self._graphs]
                ready_in = time.monotonic() - started
                results, seconds = self._run(opened)
            deviation = self._deviation(results)
        except Exception as error:  # whatever one engine does is part of the report
            is_optional = name == "native" or (precision == "fp16" and isinstance(error, SelfCheckFailed))
            detail = str(error) if isinstance(error, EdgevsError) else f"{type(error).__name__}: {first_line(error)}"
            return Finding(topic, "absent" if is_optional else "problem", detail)
        median, p99 = 1e6 * np.quantile(seconds[_UNTIMED_TICKS:], [0.5, 0.99])
        detail = f"a tick in {median:,.0f} µs (p99 {p99:,.0f}); ready in {ready_in:.1f} s; "
        detail += f"off by {deviation:.2g} of the tolerance"
        if deviation <= 1:
            return Finding(topic, "ok", detail)
        return Finding(topic, "problem", detail, "do not use this engine, and please send us this report")

    def _open(self, graph: Graph, name: str, stack: contextlib.ExitStack) -> Engine:
        return stack.enter_context(contextlib.closing(engines.open_engine(self._bundle, graph, name)))

    def _run(self, opened: Sequence[Engine]) -> tuple[np.ndarray, np.ndarray]:
        """Tick by tick, as on a live bus. Gives the results (tick, 3, output), and each tick's seconds."""
        states = [np.zeros(engine.shapes.state, np.float32) for engine in opened]
        batch = engines.open_batch(opened, self._columns, states)
        results, seconds = np.zeros((_TICKS, 3, self._slots[-1][-1] + 1), np.float32), np.zeros(_TICKS)
        for tick in range(_TICKS):
            if tick == _COLD_AT:
                for state in states:
                    state[:] = 0
            rows, started = slice(tick, tick + 1), time.perf_counter()
            if batch:
                batch.run(self._windows[rows], self._actions[rows], self._phases[rows], results[rows])
            else:
                self._run_one_by_one(opened, states, tick, results[tick])
            seconds[tick] = time.perf_counter() - started
        return results, seconds

    def _run_one_by_one(self, opened: Sequence[Engine], states: list[np.ndarray], tick: int, out: np.ndarray) -> None:
        for number, (engine, state) in enumerate(zip(opened, states, strict=True)):
            engine.window[...] = self._windows[tick, self._columns[number]]
            engine.state[:], engine.phase[0] = state, self._phases[tick, number]
            engine.run()
            rows = engine.results.reshape(-1, engine.shapes.sensors)
            out[: len(rows), self._slots[number]] = rows
            if self._actions[tick, number] == RUN_AND_KEEP:
                state[:] = engine.next_state

    def _deviation(self, results: np.ndarray) -> float:
        if self._expected is None:
            self._expected = results
        ratios = []
        for graph, slots in zip(self._graphs, self._slots, strict=True):
            found, expected = (
                Checks(self._windows, *each[..., slots].swapaxes(0, 1)) for each in (results, self._expected)
            )
            ratios.append(excess(found, expected, graph).max())
        return float(np.max(ratios))


def _consecutive(counts: Sequence[int]) -> list[np.ndarray]:
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
