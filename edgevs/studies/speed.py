"""The paper's comparison of a pruned reading with the dense model's, at its size for CAN data. Weights are random."""

import contextlib
import ctypes
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from edgevs.model.settings import PRESETS, Settings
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


@dataclass(frozen=True)
class Speed:
    variant: str
    milliseconds: float
    faster: float  # than the dense model
    working_bytes: int | None  # the peak of resident memory in a reading, beyond the weights
    smaller: float | None


def paper_speed() -> list[Speed]:
    """Takes about a minute. Both sides run the six cycles in closed loop and reuse keys and values between them."""
    return compare_with_dense(PRESETS["paper"], SIGNALS, SENSORS)


def compare_with_dense(settings: Settings, signal_count: int, sensor_count: int) -> list[Speed]:
    signals, sensors = [f"signal{n}" for n in range(signal_count)], [f"sensor{n}" for n in range(sensor_count)]
    windows = np.random.default_rng(0).normal(size=(signal_count, settings.window.features)).astype(np.float32)
    windows[:, PRESENT] = 1
    threads, inputs = torch.get_num_threads(), signals[: settings.max_inputs]
    torch.set_num_threads(1)
    try:
        model = Transformer(settings, Wiring(dict.fromkeys(sensors, signals), [sensors])).eval()
        graph = to_onnx(
            Pass(model.rewired(Wiring({sensors[0]: inputs}, [])), sensors[:1], inputs), windows[: len(inputs)]
        )
        measured, dense = {}, Pass(model, sensors, signals)
        for weights, content in (("FP32", graph), ("INT8", with_int8_weights(graph))):
            with contextlib.closing(OnnxRuntimeEngine(content, Shapes(len(inputs), windows.shape[1], 1))) as engine:
                engine.window[...] = windows[: len(inputs)]
                measured[f"pruned, {len(inputs)} inputs, {weights}"] = _measure(engine.run, 60)
        log.info("timing the dense model")
        with torch.inference_mode():
            slow, large = _measure(lambda: dense(torch.from_numpy(windows[None])), 2)
    finally:
        torch.set_num_threads(threads)
    rows = {f"dense, {signal_count:,} inputs, {sensor_count} sensors, FP32, fused attention": (slow, large)} | measured
    return [
        Speed(name, 1000 * took, slow / took, peak, large / peak if large and peak else None)
        for name, (took, peak) in rows.items()
    ]


def _measure(work: Callable[[], object], runs: int) -> tuple[float, int | None]:
    """The median time after a first run, and how far resident memory rose in that."""
    peak = None
    with contextlib.suppress(OSError, AttributeError, TypeError):  # only Linux with glibc tells
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        before = resident_bytes() or 0
        work()
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) - before
    marks = [time.perf_counter()]
    for _ in range(runs):
        work()
        marks.append(time.perf_counter())
    return float(np.median(np.diff(marks))), peak
