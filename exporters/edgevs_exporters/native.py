"""The native engine's libraries: each graph as C, compiled for this processor. It needs no torch."""

import contextlib
import platform
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from edgevs_exporters.c_graphs import generate_native
from edgevs_exporters.compiler import find_compiler, run_compiler
from edgevs_exporters.tensorrt import BuiltEngine
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import libraries, open_engine
from edgevs_runtime.engines.base import EngineError, Shapes

# These allow vectors and fused multiply-adds, but unlike -ffast-math they keep NaN and the order of sums.
FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-fPIC", "-shared"]


def build(bundle: str | Path = "bundle", sensors: Iterable[str] | None = None) -> list[BuiltEngine]:
    """Every cost level of these sensors, or of all. What is built already, and still passes, is kept."""
    opened = Bundle(bundle)
    graphs = {graph.file: graph for name in opened.sensor_names(sensors) for graph in opened.levels(name)}
    return [_engine_of(opened, graph) for graph in tracked(list(graphs.values()), "compiling")]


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


def compiled(source: str) -> bytes:
    """A shared library. Options in CC come last, so that they decide."""
    program, *own = find_compiler()
    is_wrapper = bool(own) and not own[0].startswith("-")  # as in "ccache gcc"
    compiler = [program, own.pop(0)] if is_wrapper else [program]
    tuning = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "graph.c").write_text(source, "utf-8")
        rest = [*FLAGS, *own, "graph.c", "-o", "graph.so", "-lm"]
        try:
            run_compiler([*compiler, tuning, *rest], folder)
        except EdgevsError:  # a compiler that cannot tell which processor this is
            run_compiler([*compiler, *rest], folder)
        if not (folder / "graph.so").is_file():
            raise EdgevsError(f"{program} wrote no library. Name a C compiler in CC, or unset it")
        return (folder / "graph.so").read_bytes()
