"""The paper's comparison of a pruned reading with the dense model's, at its size for CAN data. Weights are random."""

import contextlib
import ctypes
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from edgevs.model.settings import PRESETS, Settings
from edgevs.model.streaming import StreamedPass, StreamingTransformer
from edgevs.model.transformer import Pass, Transformer
from edgevs.model.wiring import Wiring
from edgevs_exporters.onnx_graph import to_onnx
from edgevs_exporters.precision import with_int8_weights
from edgevs_runtime.device.timing import resident_bytes
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine
from edgevs_runtime.ticks.history import PRESENT

log = logging.getLogger("edgevs")
SIGNALS, SENSORS = 1713, 16
_DENSE_RUNS, _PRUNED_RUNS = 2, 30


@dataclass(frozen=True)
class Speed:
    variant: str
    milliseconds: float  # of the processor's time
    faster: float  # than the variant `against`
    working_bytes: int | None  # the peak of resident memory in a reading, beyond the weights and the state
    smaller: float | None
    engine: str = ""
    against: str = ""  # the first variant of the same engine


class _Cost(NamedTuple):
    variant: str
    seconds: float
    peak: int | None


def paper_speed() -> list[Speed]:
    """Takes about a minute."""
    return compare_with_dense(PRESETS["paper"], SIGNALS, SENSORS)


def compare_with_dense(settings: Settings, signal_count: int, sensor_count: int) -> list[Speed]:
    """Pruned against dense in PyTorch, since only that fuses attention; then the exported graphs against each other."""
    signals, sensors = [f"signal{n}" for n in range(signal_count)], [f"sensor{n}" for n in range(sensor_count)]
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        dense = StreamingTransformer(settings, Wiring(dict.fromkeys(sensors, signals), [sensors])).eval()
        pruned = dense.rewired(Wiring({sensors[0]: signals[: settings.max_inputs]}, []))
        return _compared("PyTorch", list(_in_torch(dense, pruned))) + _compared("ONNX Runtime", list(_exported(pruned)))
    finally:
        torch.set_num_threads(threads)


def _compared(engine: str, costs: list[_Cost]) -> list[Speed]:
    against, slow, large = costs[0]
    return [
        Speed(name, 1000 * took, slow / took, peak, large / peak if large and peak else None, engine, against)
        for name, took, peak in costs
    ]


def _in_torch(dense: StreamingTransformer, pruned: StreamingTransformer) -> Iterator[_Cost]:
    log.info("timing the dense model")
    name = f"dense, {len(dense.wiring.signals):,} inputs, {len(dense.wiring.sensors)} sensors, FP32"
    yield _cycle_in_torch(f"{name}, fused attention", dense, _DENSE_RUNS)
    dense.has_bias_matrix = True
    yield _cycle_in_torch(f"{name}, bias as a matrix", dense, _DENSE_RUNS)
    yield _cycle_in_torch(f"pruned, {len(pruned.wiring.signals)} inputs, FP32", pruned, _PRUNED_RUNS)


@torch.inference_mode()
def _cycle_in_torch(variant: str, model: StreamingTransformer, runs: int) -> _Cost:
    served = StreamedPass(model, model.wiring.sensors, model.wiring.signals)
    window, state = torch.from_numpy(_window(model))[None], torch.ones(1, served.state_size)  # a warm one
    return _measure(variant, lambda: served(window, state, torch.ones(1, 1)), runs)


def _exported(pruned: StreamingTransformer) -> Iterator[_Cost]:
    settings, wiring = pruned.settings, pruned.wiring
    anew = Transformer(replace(settings, streaming=False), wiring).eval()
    graph = to_onnx(Pass(anew, wiring.sensors, wiring.signals), _window(anew))
    yield _in_onnx_runtime(f"pruned, all {settings.cycles} cycles anew, FP32", graph, _window(anew), 0)
    served, window = StreamedPass(pruned, wiring.sensors, wiring.signals), _window(pruned)
    graph = to_onnx(served, window, served.state_size)
    for weights, content in (("FP32", graph), ("INT8", with_int8_weights(graph))):
        yield _in_onnx_runtime(f"pruned, one cycle, {weights}", content, window, served.state_size)


def _in_onnx_runtime(variant: str, graph: bytes, window: np.ndarray, state_size: int) -> _Cost:
    with contextlib.closing(OnnxRuntimeEngine(graph, Shapes(len(window), window.shape[1], 1, state_size))) as engine:
        engine.window[...], engine.phase[0] = window, 1
        state = np.ones_like(engine.state)

        def reading() -> None:
            engine.state[:] = state  # the runtime does this for each reading too
            engine.run()

        return _measure(variant, reading, _PRUNED_RUNS)


def _window(model: Transformer) -> np.ndarray:
    window = np.random.default_rng(0).normal(size=(len(model.wiring.signals), model.settings.window.features))
    window[:, PRESENT] = 1
    return window.astype(np.float32)


def _measure(variant: str, work: Callable[[], object], runs: int) -> _Cost:
    """The median time after a first run, and how far resident memory rose in that."""
    peak = None
    with contextlib.suppress(OSError, AttributeError, TypeError):  # only Linux with glibc tells
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        before = resident_bytes() or 0
        work()
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) - before
    marks = [time.process_time()]
    for _ in range(runs):
        work()
        marks.append(time.process_time())
    return _Cost(variant, max(float(np.median(np.diff(marks))), 1e-9), peak)
