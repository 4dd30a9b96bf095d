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
from edgevs_runtime.engines.base import BatchRunner, Engine, EngineError, Shapes
from edgevs_runtime.engines.checking import self_check
from edgevs_runtime.engines.launching import GpuBatch
from edgevs_runtime.engines.native import Batch, NativeEngine

log = logging.getLogger("edgevs")
NAMES = ("cpu", "native", "cuda", "ort-tensorrt", "tensorrt")
GPU_ENGINES = ("cuda", "ort-tensorrt", "tensorrt")
ON_PROCESSOR = "auto on the processor"  # for the time in which the GPU's engines are being tried
_SMALL_GRAPH = 1 << 20  # bytes; the processor runs such a graph in less time than a round trip to a GPU takes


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


def trials(bundle: Bundle, graph: Graph) -> list[str]:
    """The engines that `auto` chooses among. For a small graph it builds none, and tries only one that was built."""
    names = sorted(candidates(bundle, [graph]), key=lambda name: name != "native")
    if not _is_small(bundle, graph):
        return names
    wanted = ("native", "cpu") if "native" in names else ("cpu", "tensorrt")
    return [name for name in names if name in wanted]


def _is_small(bundle: Bundle, graph: Graph) -> bool:
    return len(bundle.onnx(graph)) <= _SMALL_GRAPH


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
        return _fastest(bundle, graph, trials(bundle, graph))
    if name == ON_PROCESSOR:
        return _fastest(bundle, graph, [each for each in trials(bundle, graph) if each not in GPU_ENGINES])
    if name not in NAMES:
        raise EdgevsError(f"there is no engine '{name}'. Choose auto, {', '.join(NAMES)}")
    engine = _start(bundle, graph, name)
    try:
        self_check(engine, bundle, graph)
    except BaseException:
        engine.close()
        raise
    return engine


def _fastest(bundle: Bundle, graph: Graph, names: Sequence[str]) -> Engine:
    working: list[Engine] = []
    failures: list[tuple[str, EngineError]] = []
    for name in names:
        try:
            working.append(open_engine(bundle, graph, name))
        except EngineError as error:
            failures.append((name, error))
        if name == "native" and working and _is_small(bundle, graph):
            break
    if not working:
        raise failures[0][1]
    for name, failure in failures:
        log.warning("not using %s: %s", name, failure)
    if len(working) > 1:
        working.sort(key=lambda engine: np.median(latencies(engine, 30)))
    for slower in working[1:]:
        slower.close()
    return working[0]


def open_batch(
    engines: Sequence[Engine], columns: Sequence[np.ndarray], states: Sequence[np.ndarray]
) -> BatchRunner | None:
    """None unless all of the engines are native, or all TensorRT's. It compiles and loads nothing.

    `columns` say where each engine's inputs are among the signals. `states` are the caller's kept states; the cost
    levels of a pass share one array.
    """
    native = [engine for engine in engines if isinstance(engine, NativeEngine)]
    on_gpu = [engine for engine in engines if isinstance(engine, tensorrt.TensorRtEngine)]
    if len(native) == len(engines) > 0:
        return Batch(native, columns, states)
    return GpuBatch(on_gpu, columns, states) if len(on_gpu) == len(engines) > 0 else None
