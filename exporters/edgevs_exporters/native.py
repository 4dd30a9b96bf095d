"""The native engine's libraries: each graph as C, and the tick around them, for this processor. It needs no torch."""

import contextlib
import logging
import platform
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from edgevs_exporters.c_graphs import generate_native
from edgevs_exporters.compiler import find_compiler, run_compiler
from edgevs_exporters.ecu import native_tick
from edgevs_exporters.native_checks import check_against_python
from edgevs_exporters.tensorrt import BuiltEngine
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import libraries, open_engine
from edgevs_runtime.engines.base import EngineError, Shapes
from edgevs_runtime.engines.native import load_tick_library

log = logging.getLogger("edgevs")
# These allow vectors and fused multiply-adds, but unlike -ffast-math they keep NaN and the order of sums.
FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-fPIC", "-shared"]
# Without fused multiply-adds, windows and limits are rounded as NumPy rounds them.
TICK_FLAGS = ["-std=c11", "-O2", "-fno-math-errno", "-ffp-contract=off", "-fvisibility=hidden", "-fPIC", "-shared"]


def build(bundle: str | Path = "bundle", sensors: Iterable[str] | None = None) -> list[BuiltEngine]:
    """Every cost level of these sensors, or of all. What is built already, and still passes, is kept."""
    opened = Bundle(bundle)
    graphs = {graph.file: graph for name in opened.sensor_names(sensors) for graph in opened.levels(name)}
    built = [_engine_of(opened, graph) for graph in tracked(list(graphs.values()), "compiling")]
    try:
        _build_tick(opened, opened.sensor_names(sensors))
    except EdgevsError as error:
        log.warning("the native engine's ticks will be served by Python, which is slower: %s", error)
    return built


def _engine_of(bundle: Bundle, graph: Graph) -> BuiltEngine:
    folder, started = libraries.folder_of(bundle, graph), time.monotonic()
    sensors = [output.sensor for output in graph.outputs]
    with contextlib.suppress(EngineError):  # not there, damaged, or wrong
        open_engine(bundle, graph, "native").close()
        return BuiltEngine(sensors, folder, "fp32", 0.0, True)
    code = generate_native(bundle.onnx(graph), str(bundle.path / graph.file), Shapes.of(bundle.manifest, graph))
    libraries.write(folder, compiled(code.source), code.weights, code.scratch_floats)
    try:
        open_engine(bundle, graph, "native").close()
    except BaseException:
        libraries.remove(folder)
        raise
    return BuiltEngine(sensors, folder, "fp32", time.monotonic() - started, True)


def _build_tick(bundle: Bundle, sensors: list[str]) -> None:
    """One library serves any of the bundle's sensors. It is checked with these, whose engines are built."""
    with contextlib.suppress(EngineError):  # not there, damaged, or wrong
        check_against_python(load_tick_library(bundle), bundle, sensors)
        return
    folder, (source, included) = libraries.folder_of(bundle, None), native_tick.sources(bundle)
    libraries.write(folder, compiled(source, TICK_FLAGS, included), np.zeros(0, np.float32), 0)
    try:
        check_against_python(load_tick_library(bundle), bundle, sensors)
    except BaseException:
        libraries.remove(folder)
        raise


def compiled(source: str, flags: Sequence[str] = FLAGS, included: Mapping[str, str] | None = None) -> bytes:
    """A shared library. Options in CC come last, so that they decide."""
    program, *own = find_compiler()
    is_wrapper = bool(own) and not own[0].startswith("-")  # as in "ccache gcc"
    compiler = [program, own.pop(0)] if is_wrapper else [program]
    tuning = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, content in {**(included or {}), "graph.c": source}.items():
            (folder / name).write_text(content, "utf-8")
        rest = [*flags, *own, "graph.c", "-o", "graph.so", "-lm"]
        try:
            run_compiler([*compiler, tuning, *rest], folder)
        except EdgevsError:  # a compiler that cannot tell which processor this is
            run_compiler([*compiler, *rest], folder)
        if not (folder / "graph.so").is_file():
            raise EdgevsError(f"{program} wrote no library. Name a C compiler in CC, or unset it")
        return (folder / "graph.so").read_bytes()
