"""ONNX Runtime: on the CPU, or with onnxruntime-gpu's CUDA or TensorRT provider."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.engines.base import Engine, EngineError, Shapes

log = logging.getLogger("edgevs")
PROVIDERS = {
    "cpu": "CPUExecutionProvider",
    "cuda": "CUDAExecutionProvider",
    "ort-tensorrt": "TensorrtExecutionProvider",
}
COSTLY_REWRITES = ["MatMulAddFusion"]  # makes three nodes of two, and in a tiny graph nodes are the cost
_NEEDS_THE_CPU = "fallback to CPU EP has been explicitly disabled"


def import_onnxruntime() -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime

        onnxruntime.set_default_logger_severity(4)  # failures reach the user as exceptions
    except (ImportError, AttributeError) as error:
        raise EngineError(f"ONNX Runtime is broken ({first_line(error)}). Run: edgevs doctor") from error
    return onnxruntime


def is_listed(name: str) -> bool:
    """A listed provider may still not work; only a session tells."""
    return PROVIDERS[name] in import_onnxruntime().get_available_providers()


class OnnxRuntimeEngine(Engine):
    def __init__(self, onnx: bytes, shapes: Shapes, name: str = "cpu", cache: Path | None = None) -> None:
        super().__init__(shapes)
        self.name = name
        ort = import_onnxruntime()
        if not is_listed(name):
            raise EngineError(
                f"this ONNX Runtime has no {PROVIDERS[name]}. It comes with onnxruntime-gpu. Run: edgevs doctor"
            )
        self.is_partly_on_cpu = False
        self._taken, self._given = self.buffers(shapes.taken), self.buffers(shapes.given)
        try:
            self._session = self._open(ort, onnx, _providers(ort, name, cache))
            self._session.disable_fallback()
            self._binding = self._bind() if name == "cpu" else None
        except Exception as error:  # its exceptions share no base class
            raise EngineError(f"the {name} engine does not start: {first_line(error)}. Run: edgevs doctor") from error
        if self._session.get_providers()[0] != PROVIDERS[name]:
            raise EngineError(
                f"{PROVIDERS[name]} does not start: is there a GPU, with CUDA and cuDNN? Run: edgevs doctor"
            )

    def _open(self, ort: Any, onnx: bytes, providers: list[Any]) -> Any:
        """A GPU provider leaves what it lacks to the CPU without a word. Only forbidding that shows it."""
        if self.name != "cpu":
            try:
                return _session(ort, onnx, providers, may_use_cpu=False)
            except Exception as error:
                if _NEEDS_THE_CPU not in str(error):
                    raise
                self.is_partly_on_cpu = True
        return _session(ort, onnx, providers, may_use_cpu=True)

    def _bind(self) -> Any:
        binding = self._session.io_binding()
        for name, array in self._taken.items():
            binding.bind_input(name, "cpu", 0, np.float32, array.shape, array.ctypes.data)
        for name, array in self._given.items():
            binding.bind_output(name, "cpu", 0, np.float32, array.shape, array.ctypes.data)
        return binding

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


def _session(ort: Any, onnx: bytes, providers: list[Any], may_use_cpu: bool) -> Any:
    options = ort.SessionOptions()
    # The graphs are so small that more threads, or spinning ones, only burn the processor.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.load_model_format", "ONNX")
    options.add_session_config_entry("session.disable_cpu_ep_fallback", "0" if may_use_cpu else "1")
    options.log_severity_level = 4
    return ort.InferenceSession(onnx, options, providers, enable_fallback=False, disabled_optimizers=COSTLY_REWRITES)


def _providers(ort: Any, name: str, cache: Path | None) -> list[Any]:
    if name == "cpu":
        return [PROVIDERS["cpu"]]
    # TF32 has the mantissa of FP16, and is on by default. Older releases refuse the option.
    has_option = tuple(map(int, ort.__version__.split(".")[:2])) >= (1, 18)
    cuda = PROVIDERS["cuda"], {"use_tf32": "0"} if has_option else {}
    return [cuda] if name == "cuda" else [(PROVIDERS[name], _cache_options(cache)), cuda]


def _cache_options(cache: Path | None) -> dict[str, Any]:
    if cache is None:
        return {}
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        log.warning("cannot make %s (%s), so engines are built at each start. Set EDGEVS_CACHE", cache, error.strerror)
        return {}
    return {"trt_engine_cache_enable": True, "trt_engine_cache_path": str(cache), "trt_timing_cache_enable": True}
