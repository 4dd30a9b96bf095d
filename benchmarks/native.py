"""The native engine against ONNX Runtime, in one run and in processor time: a call, and a whole replay.

python benchmarks/native.py BUNDLE [DRIVE...]

With emx-onnx-cgen on the PATH, its C is timed too. With arm-none-eabi-gcc as well, the flash of both is measured.
"""

import ctypes
import logging
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import edgevs
from edgevs_exporters import c_graphs, native
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import open_engine
from edgevs_runtime.engines.base import Engine

PEER, CROSS_COMPILER = "emx-onnx-cgen", "arm-none-eabi-gcc"
# No heap and no file of weights, and sums in single precision, which is its fastest.
PEER_OPTIONS = ["--large-temp-threshold=0", "--large-weight-threshold=0", "--fp32-accumulation-strategy=simple"]
CORTEX_M4F = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os", "-fstack-usage"]
# All sources become one object, in which the compiler may merge equal weights by itself.
MERGED = ["-flto", "-fmerge-all-constants", "-r", "-nostdlib", "-flinker-output=nolto-rel", "-w"]


def in_turn(works: dict[str, Callable[[], object]], calls: int, rounds: int) -> dict[str, float]:
    """The median seconds of a call. Short turns, so that a busy machine slows all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            started = time.process_time()
            for _ in range(calls):
                work()
            seconds[name].append((time.process_time() - started) / calls)
    return {name: float(np.median(own)) for name, own in seconds.items()}


def peer_source(bundle: Bundle, graph: Graph, folder: Path) -> Path:
    source = folder / f"peer{bundle.manifest.graphs.index(graph)}.c"
    if not source.exists():
        command = [PEER, "compile", bundle.path / graph.file, source, f"--model-name={source.stem}", *PEER_OPTIONS]
        subprocess.run(command, check=True, capture_output=True)
        # Its weights are global, and those of two graphs have the same names.
        source.write_text(re.sub(r"(?m)^(?:extern )?const ", "static const ", source.read_text()))
    return source


def peer_call(source: Path, engine: Engine, flags: list[str]) -> Callable[[], object]:
    """On the engine's buffers. A wrapper holds their addresses, so that a call costs Python as little as ours."""
    buffers = engine.buffers(engine.shapes.taken | engine.shapes.given).values()
    addresses = ", ".join(f"(void *){array.ctypes.data}u" for array in buffers)
    wrapper = source.with_name(f"call{len(flags)}.c")
    wrapper.write_text(f'#include "{source.name}"\nvoid call(void) {{ {source.stem}({addresses}); }}\n')
    # Linked apart: with -ffast-math, the library would change the whole process's handling of subnormal numbers.
    subprocess.run(["cc", "-march=native", *flags, "-c", wrapper, "-o", wrapper.with_suffix(".o")], check=True)
    subprocess.run(["cc", "-shared", wrapper.with_suffix(".o"), "-o", wrapper.with_suffix(".so"), "-lm"], check=True)
    call, expected = ctypes.CDLL(str(wrapper.with_suffix(".so"))).call, engine.run().copy()
    engine.estimate[:] = np.nan
    call()
    np.testing.assert_allclose(engine.estimate, expected, rtol=1e-3, atol=1e-3)
    return call


def time_calls(bundle: Bundle, graph: Graph, peer_folder: Path | None) -> None:
    engines = {name: open_engine(bundle, graph, name) for name in ("cpu", "native")}
    for engine in engines.values():
        engine.window[...] = bundle.checks(graph).windows[0]
    works = {name: engine.run for name, engine in engines.items()}
    if peer_folder:
        source, flags = peer_source(bundle, graph, peer_folder), native.FLAGS
        works[PEER] = peer_call(source, engines["cpu"], flags)
        works[f"{PEER} -ffast-math"] = peer_call(source, engines["cpu"], [*flags, "-ffast-math"])
    seconds = in_turn(works, 200, 15)
    figures = [f"{name} {1e6 * own:.1f} us ({own / seconds['native']:.1f} times)" for name, own in seconds.items()]
    print(f"{graph.file}, {len(graph.inputs)} inputs: {', '.join(figures)}")


def flash_and_stack(sources: list[Path]) -> str:
    folder = Path(tempfile.mkdtemp(dir=sources[0].parent))
    subprocess.run([CROSS_COMPILER, *CORTEX_M4F, *MERGED, *sources, "-o", "all.o"], cwd=folder, check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", folder / "all.o"], text=True)
    flash = int(sizes.splitlines()[1].split()[0])
    stack = max(int(line.split("\t")[1]) for usage in folder.glob("*.su") for line in usage.read_text().splitlines())
    return f"{flash / 1000:.0f} kB of flash, and {stack:,} bytes of stack in the largest function"


def measure_flash(bundle: Bundle, graphs: list[Graph], folder: Path) -> None:
    code = c_graphs.generate({graph.file: bundle.onnx(graph) for graph in graphs})
    (folder / "graphs.h").write_text(code.header)
    (folder / "graphs.c").write_text(code.source)
    print(f"{len(graphs)} graphs on a Cortex-M4F")
    print(f"  edgevs: {flash_and_stack([folder / 'graphs.c'])}; {4 * code.scratch_floats:,} bytes of scratch")
    print(f"  {PEER}: {flash_and_stack([peer_source(bundle, graph, folder) for graph in graphs])}")


def main(path: str, *drives: str) -> None:
    logging.disable(logging.WARNING)  # each replay would repeat what it finds wrong with the drives
    bundle = Bundle(path)
    graphs = [graph for graph in bundle.manifest.graphs if graph.level == 0]
    print(f"compiling took {sum(engine.seconds for engine in native.build(path)):.1f} s")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if shutil.which(PEER) else None
        for graph in graphs:
            time_calls(bundle, graph, folder if graph is graphs[0] else None)
        if folder and shutil.which(CROSS_COMPILER):
            measure_flash(bundle, graphs, folder)
    if drives:
        replays = {name: partial(edgevs.replay, list(drives), path, engine=name) for name in ("cpu", "native")}
        replays["native"]()  # the first pays for the imports
        slow, fast = in_turn(replays, 1, 1).values()
        print(f"replay: {slow:.2f} s with cpu, {fast:.2f} s with native, which is {slow / fast:.1f} times as fast")


main(*sys.argv[1:])
