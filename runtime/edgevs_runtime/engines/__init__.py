"""Opening an engine for a graph. No engine is handed out before it has passed the bundle's self-check."""

import importlib.util
import logging
import sys
import time
from collections.abc import Sequence

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import libraries, onnx_runtime, plans, tensorrt
from edgevs_runtime.engines.base import Engine, EngineError, Shapes
from edgevs_runtime.engines.checking import self_check
from edgevs_runtime.engines.native import Batch as Batch
from edgevs_runtime.engines.native import NativeEngine
from edgevs_runtime.engines.native import open_batch as open_batch

log = logging.getLogger("edgevs")
NAMES = ("cpu", "native", "cuda", "ort-tensorrt", "tensorrt")
_SMALL_GRAPH = 1 << 20  # bytes; up to here no other engine comes near the native one, so none is tried


def _start(bundle: Bundle, graph: Graph, name: str) -> Engine:
    shapes = Shapes.of(bundle.manifest, graph)
    if name == "native":
        return NativeEngine(libraries.read(bundle, graph), shapes)
    if name == "tensorrt":
        trt, gpu = tensorrt.import_tensorrt(), tensorrt.current_gpu()
        return tensorrt.TensorRtEngine(trt, plans.read_plan(bundle, graph, trt, gpu), shapes)
    cache = plans.provider_folder(bundle, graph) if name == "ort-tensorrt" else None
    engine = onnx_runtime.OnnxRuntimeEngine(bundle.onnx(graph), shapes, name, cache)
    if engine.is_partly_on_cpu:
        log.warning(
            "the %s engine lacks an operator of %s, and runs that part on the CPU. "
            "Export the bundle again, without --int8",
            name,
            graph.file,
        )
    return engine


def candidates(bundle: Bundle, graphs: Sequence[Graph] = ()) -> list[str]:
    """The engines that may work here for these graphs, or for all. None is started."""
    is_built = all(libraries.is_built(bundle, graph) for graph in graphs or bundle.manifest.graphs)
    return [*_others(bundle), "native"] if is_built else _others(bundle)


def _others(bundle: Bundle) -> list[str]:
    names = [name for name in onnx_runtime.PROVIDERS if onnx_runtime.is_listed(name)]
    is_installed = any(name in sys.modules or importlib.util.find_spec(name) for name in ("tensorrt", "tensorrt_rtx"))
    return [*names, "tensorrt"] if is_installed and plans.any_is_built(bundle) else names


def latencies(engine: Engine, runs: int) -> np.ndarray:
    """In seconds."""
    marks = [time.perf_counter()]
    for _ in range(runs):
        engine.run()
        marks.append(time.perf_counter())
    return np.diff(marks)


def open_engine(bundle: Bundle, graph: Graph, name: str = "auto") -> Engine:
    """The engine with this name and no other; for `auto`, the fastest that passes."""
    if name == "auto":
        return _fastest(bundle, graph)
    if name not in NAMES:
        raise EdgevsError(f"there is no engine '{name}'. Choose auto, {', '.join(NAMES)}")
    engine = _start(bundle, graph, name)
    try:
        self_check(engine, bundle, graph)
    except BaseException:
        engine.close()
        raise
    return engine


def _fastest(bundle: Bundle, graph: Graph) -> Engine:
    working: list[Engine] = []
    failures: list[tuple[str, EngineError]] = []

    def attempt(name: str) -> None:
        try:
            working.append(open_engine(bundle, graph, name))
        except EngineError as error:
            failures.append((name, error))

    if libraries.is_built(bundle, graph):
        attempt("native")
    if not working or len(bundle.onnx(graph)) > _SMALL_GRAPH:
        for name in _others(bundle):
            attempt(name)
    if not working:
        raise failures[0][1]
    for name, failure in failures:
        log.warning("not using %s: %s", name, failure)
    if len(working) > 1:
        working.sort(key=lambda engine: np.median(latencies(engine, 30)))
    for slower in working[1:]:
        slower.close()
    return working[0]
