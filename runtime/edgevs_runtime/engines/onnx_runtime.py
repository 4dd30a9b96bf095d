"""ONNX Runtime: on the CPU, or with onnxruntime-gpu's CUDA or TensorRT provider."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.engines.base import Engine, EngineError, Shapes

PROVIDERS = {
    "cpu": "CPUExecutionProvider",
    "cuda": "CUDAExecutionProvider",
    "ort-tensorrt": "TensorrtExecutionProvider",
}
COSTLY_REWRITES = ["MatMulAddFusion"]  # makes three nodes of two, and in a tiny graph nodes are the cost
REINSTALL = "pip uninstall -y onnxruntime onnxruntime-gpu && pip install "


def import_onnxruntime() -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime

        onnxruntime.set_default_logger_severity(4)  # failures reach the user as exceptions
    except (ImportError, AttributeError) as error:
        raise EngineError(f"ONNX Runtime is broken ({first_line(error)}). Run: {REINSTALL}onnxruntime") from error
    return onnxruntime


def is_listed(name: str) -> bool:
    """A listed provider may still not work; only a session tells."""
    return PROVIDERS[name] in import_onnxruntime().get_available_providers()


class OnnxRuntimeEngine(Engine):
    def __init__(self, onnx: bytes, shapes: Any, name: Any = "cpu", cache: Any = None) -> None:
        if isinstance(shapes, tuple):  # doctor's probe gives the window's shape, the outputs, and then the name
            shapes, name, cache = Shapes(shapes[0], shapes[1], name), cache, None
        super().__init__(shapes)
        self.name = name
        ort = import_onnxruntime()
        if not is_listed(name):
            raise EngineError(f"this ONNX Runtime has no {PROVIDERS[name]}. Run: {REINSTALL}onnxruntime-gpu")
        options = ort.SessionOptions()
        # The graphs are so small that more threads, or spinning ones, only burn the processor.
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.add_session_config_entry("session.load_model_format", "ONNX")
        options.log_severity_level = 4
        self._taken, self._given = self.buffers(shapes.taken), self.buffers(shapes.given)
        try:
            self._session = ort.InferenceSession(
                onnx, options, _providers(name, cache), enable_fallback=False, disabled_optimizers=COSTLY_REWRITES
            )
            self._session.disable_fallback()
            self._binding = self._session.io_binding()
            for tensor, array in self._taken.items():
                self._binding.bind_input(tensor, "cpu", 0, np.float32, array.shape, array.ctypes.data)
            for tensor, array in self._given.items():
                self._binding.bind_output(tensor, "cpu", 0, np.float32, array.shape, array.ctypes.data)
        except Exception as error:  # its exceptions share no base class
            raise EngineError(f"the {name} engine does not start: {first_line(error)}. Run: edgevs doctor") from error
        if self._session.get_providers()[0] != PROVIDERS[name]:
            raise EngineError(
                f"{PROVIDERS[name]} does not start: is there a GPU, with CUDA and cuDNN? Run: edgevs doctor"
            )

    def run(self) -> np.ndarray:
        try:
            if self.name == "cpu":
                self._session.run_with_iobinding(self._binding)
            else:  # a bound input is copied to the GPU when it is bound, not at each run
                found = self._session.run(list(self._given), self._taken)
                for array, values in zip(self._given.values(), found, strict=True):
                    array[...] = values
        except Exception as error:
            raise EngineError(f"the {self.name} engine failed: {first_line(error)}. Run: edgevs doctor") from error
        return self.estimate

    def close(self) -> None:
        self._binding = self._session = None


def _providers(name: str, cache: Path | None) -> list[Any]:
    if name != "ort-tensorrt":
        return [PROVIDERS[name]]
    settings: dict[str, Any] = {}
    if cache is not None:
        try:
            cache.mkdir(parents=True, exist_ok=True)
            settings = {
                "trt_engine_cache_enable": True,
                "trt_engine_cache_path": str(cache),
                "trt_timing_cache_enable": True,
            }
        except OSError:
            pass  # a read-only bundle: the provider builds at each start
    return [(PROVIDERS[name], settings), PROVIDERS["cuda"]]
