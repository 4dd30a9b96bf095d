"""Memory and threads for a training."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from edgevs.data.examples import BUDGET
from edgevs.model.architectures import architecture_of
from edgevs.model.settings import Settings
from edgevs_runtime.base.errors import EdgevsError

_LIBRARIES = 500e6
_ACTIVATIONS = 20  # kept for the backward pass, per token, unit of width and layer
_WORTH_THREADS = 1e6  # numbers in a batch's tokens


def available_memory() -> float:
    """What the machine and this process's control group have left; infinite where that cannot be read."""
    amounts = [float("inf")]
    with contextlib.suppress(OSError, IndexError):
        amounts.append(1024.0 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(OSError, ValueError):
        amounts.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(amounts)


def _numbers_in_batch(settings: Settings, candidates: int) -> int:
    inputs = candidates if settings.search == "none" else min(candidates, settings.max_inputs)
    return settings.batch * architecture_of(settings).numbers_in_row(settings, inputs)


def check_memory(settings: Settings, candidates: int, ticks: int, device: torch.device) -> None:
    examples = 4 * min(10 * BUDGET, 4 * ticks * candidates * settings.window.features)
    batch = 4 * _ACTIVATIONS * settings.layers * _numbers_in_batch(settings, candidates)
    on_gpu = device.type == "cuda"
    needed = examples + batch + _LIBRARIES * on_gpu
    free = torch.cuda.mem_get_info(device)[0] if on_gpu else available_memory()
    if needed > free:
        raise EdgevsError(
            f"this training needs about {needed / 1e9:.3g} GB of {'GPU ' * on_gpu}memory, "
            f"and {free / 1e9:.3g} GB are free. "
            "Lower --set batch=N, exclude signals, or use the default preset"
        )


@contextlib.contextmanager
def tuned_process(settings: Settings, candidates: int) -> Iterator[None]:
    """A small model is as fast on one thread, and far faster once anything else wants a core."""
    threads = torch.get_num_threads()
    if _numbers_in_batch(settings, candidates) < _WORTH_THREADS:
        torch.set_num_threads(1)
    if os.name == "posix" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # glibc would hand each step's tensors back to the kernel, and fault them in again at the next.
        mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
        mallopt(-1, 128 << 20)  # M_TRIM_THRESHOLD
    try:
        # NumPy's matrices are all small here, and its idle threads spin.
        with threadpool_limits(1, "blas"), torch.random.fork_rng([]):
            yield
    finally:
        torch.set_num_threads(threads)
