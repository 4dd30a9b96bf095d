"""The CUDA runtime, whose Python calls return a status and raise nothing."""

import ctypes
import importlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from edgevs_runtime.engines.base import EngineError

_ADVICE = {
    "cudaErrorInsufficientDriver": "Install an NVIDIA driver as new as cuda-bindings, or use --engine cpu",
    "cudaErrorNoDevice": "There is no NVIDIA GPU, or this user may not open it. Use --engine cpu",
    "cudaErrorMemoryAllocation": "The GPU has too little free memory. Stop other programs on it",
}


class Cuda:
    """All that is allocated through it is freed by `close`, in reverse order."""

    def __init__(self) -> None:
        self.api: Any = None
        for module in ("cuda.bindings.runtime", "cuda.cudart"):  # the second is its name before cuda-python 12.6
            try:
                self.api = self.api or importlib.import_module(module)
            except ImportError:
                continue
        if self.api is None:
            raise EngineError(
                'CUDA has no Python bindings here. Run: pip install "cuda-bindings==12.*" (13.* for CUDA 13)'
            )
        self._owned = ExitStack()

    def call(self, function: str, *arguments: Any) -> Any:
        try:
            status, *results = getattr(self.api, function)(*arguments)
        except RuntimeError as error:  # raised only when the CUDA library itself cannot be loaded
            raise EngineError(f"CUDA does not load: {error}. {_ADVICE['cudaErrorInsufficientDriver']}") from error
        if status != self.api.cudaError_t.cudaSuccess:
            raise EngineError(f"{function} failed with {status.name}. {_ADVICE.get(status.name, 'Run: edgevs doctor')}")
        return results[0] if results else None

    def own(self, create: str, destroy: str, *arguments: Any) -> Any:
        handle = self.call(create, *arguments)
        self._owned.callback(self.call, destroy, handle)
        return handle

    def gpu(self) -> str:
        """The current device's name and architecture."""
        self.call("cudaGetDeviceCount")
        properties = self.call("cudaGetDeviceProperties", self.call("cudaGetDevice"))
        name = properties.name.split(b"\0")[0].decode(errors="replace")
        return f"{name} sm{properties.major}{properties.minor}"

    def pinned(self, count: int) -> np.ndarray:
        address = int(self.own("cudaMallocHost", "cudaFreeHost", 4 * count))
        array = np.ctypeslib.as_array((ctypes.c_float * count).from_address(address))
        array[...] = 0
        return array

    def capture(self, stream: Any, work: Callable[[], None]) -> Any:
        """`work` as a CUDA graph, or None where it cannot be captured."""
        self.call("cudaStreamBeginCapture", stream, self.api.cudaStreamCaptureMode.cudaStreamCaptureModeThreadLocal)
        try:
            work()
            recorded = True
        except EngineError:
            recorded = False
        try:
            graph = self.own("cudaStreamEndCapture", "cudaGraphDestroy", stream)
            if recorded:
                return self.own("cudaGraphInstantiate", "cudaGraphExecDestroy", graph, 0)
        except EngineError:
            pass
        self.api.cudaGetLastError()  # clears the error that the capture left
        return None

    def close(self) -> None:
        self._owned.close()
