"""Filling the engine cache from another process.

ONNX Runtime's TensorRT provider builds its engine while a session is created. Release 1.23, which JetPack 6 has, holds
Python's global lock for all that time, so in a thread of the daemon it would stop the loop and its watchdog too.
"""

import subprocess
import sys
from collections.abc import Sequence

from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import open_engine

BUILDS_WHEN_OPENED = "ort-tensorrt"


def prebuild(bundle: Bundle, engine: str, graphs: Sequence[Graph]) -> bool:
    """Gives whether all were built. The reason why not is told when the daemon opens them itself."""
    if not graphs:
        return True
    files = dict.fromkeys(graph.file for graph in graphs)
    # It looks for modules where this process does, and not in the working folder.
    program = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import open_each; open_each(*sys.argv[1:])"
    command = [sys.executable, "-c", program, str(bundle.path), engine, *files]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False).returncode == 0


def open_each(path: str, engine: str, *files: str) -> None:
    bundle = Bundle(path)
    graphs = {graph.file: graph for graph in bundle.manifest.graphs}
    for file in files:
        open_engine(bundle, graphs[file], engine).close()
