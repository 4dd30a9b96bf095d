"""Native TensorRT 8.6, 10 and 11, and TensorRT-RTX. Not yet run on a GPU: see docs/jetson.md."""

import importlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.engines.base import Engine, EngineError, Shapes, Tensors
from edgevs_runtime.engines.cuda import Cuda
from edgevs_runtime.engines.launching import Launch, Launcher

INSTALL = 'On a Jetson, make the environment with --system-site-packages; elsewhere run: pip install ".[tensorrt]"'
_WITH_STATE = Launch(due=(0,), kept=(), sends_states=True, fetches_states=True)  # alone, its caller keeps the state


@dataclass(frozen=True)
class TensorRt:
    api: Any
    logger: Any  # TensorRT keeps the first logger of a process, so there is only one
    errors: list[str]

    @property
    def is_rtx(self) -> bool:
        return self.api.__name__ == "tensorrt_rtx"

    @property
    def version(self) -> str:
        return f"{'TensorRT-RTX' if self.is_rtx else 'TensorRT'} {self.api.__version__}"

    def failure(self, what: str, advice: str) -> EngineError:
        cause = first_line(RuntimeError(self.errors[0])) if self.errors else "it gave no reason"
        if "out of memory" in cause.lower() or "outofmemory" in cause.lower():
            advice = "The GPU has too little free memory: stop other programs on it"
        self.errors.clear()
        return EngineError(f"{self.version} {what}: {cause}. {advice}")


@cache
def _with_logger(api: Any) -> TensorRt:
    errors: list[str] = []

    class Logger(api.ILogger):
        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(api.ILogger.Severity.ERROR) and len(errors) < 20:
                errors.append(message)

    return TensorRt(api, Logger(), errors)


def import_tensorrt(modules: tuple[str, ...] = ("tensorrt", "tensorrt_rtx")) -> TensorRt:
    for name in modules:
        try:
            api = importlib.import_module(name)
        except (ImportError, OSError):
            continue
        if not hasattr(api, "Builder"):  # a package of stubs
            continue
        if name == "tensorrt" and tuple(map(int, api.__version__.split(".")[:2])) < (8, 6):
            raise EngineError(
                f"TensorRT {api.__version__} is older than 8.6. Upgrade to JetPack 6, or use --engine cpu"
            )
        return _with_logger(api)
    raise EngineError(f"TensorRT is not installed. {INSTALL}")


def current_gpu() -> str:
    return Cuda().gpu()


class TensorRtEngine(Engine):
    name = "tensorrt"

    def __init__(self, trt: TensorRt, plan: bytes, shapes: Shapes) -> None:
        super().__init__(shapes)
        self._trt = trt
        self._runtime = self._engine = None
        self._context: Any = None
        self.launcher: Launcher | None = None  # the one that has its context now, which may be a batch's
        self._alone: Launcher | None = None
        try:
            self._load(plan, shapes.taken | shapes.given)
        except BaseException:
            self.close()
            raise

    def _load(self, plan: bytes, shapes: Tensors) -> None:
        api, rebuild = self._trt.api, "Run edgevs build on this device"
        self._trt.errors.clear()
        try:
            runtime = self._runtime = api.Runtime(self._trt.logger)
        except TypeError as error:  # how pybind11 says that a factory gave no object
            raise self._trt.failure("does not start", "Run: edgevs doctor") from error
        # `engine_host_code_allowed` stays off, so a plan cannot bring code for the host.
        if (engine := runtime.deserialize_cuda_engine(plan)) is None:
            raise self._trt.failure("cannot load the engine", rebuild)
        self._engine = engine
        names = [engine.get_tensor_name(index) for index in range(engine.num_io_tensors)]
        found = {name: tuple(engine.get_tensor_shape(name)) for name in names}
        if found != shapes or any(engine.get_tensor_dtype(name) != api.float32 for name in names):
            raise EngineError(f"the engine has the tensors {found}, not float32 {shapes}. {rebuild}")
        if (context := engine.create_execution_context()) is None:
            raise self._trt.failure("cannot make an execution context", "Is the GPU's memory full?")
        self._context = context

    def set_address(self, tensor: str, address: int) -> None:
        if not self._context.set_tensor_address(tensor, address):
            raise self._trt.failure("refuses the buffers", "Run: edgevs doctor")

    def enqueue(self, stream: int) -> None:
        if not self._context.execute_async_v3(stream):
            raise self._trt.failure("failed to run", "Run: edgevs doctor")

    def run(self) -> np.ndarray:
        if self._alone is None or not self._alone.is_open:
            self._alone = Launcher([self], [0])
        (tensors,) = self._alone.tensors
        for name in self.shapes.taken:
            tensors[name][:] = getattr(self, name).ravel()
        self._alone.run(_WITH_STATE)
        for name in self.shapes.given:
            getattr(self, name)[:] = tensors[name]
        return self.estimate

    def close(self) -> None:
        try:
            if self.launcher:
                self.launcher.close()
        finally:
            self._context = None
            self._engine = None  # after its context, and before its runtime
            self._runtime = None
