"""Strict stand-ins for CUDA and for TensorRT 8.6, 10 and 11.

Each TensorRT has only the names of its version. Device memory is real and separate, work on a stream happens only
when it is synchronised, and engines compute with ONNX Runtime through the addresses that they were given.
"""

import ctypes
import enum
import json
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import onnx
import onnxruntime

Status = enum.IntEnum(
    "Status",
    ["cudaSuccess", "cudaErrorMemoryAllocation", "cudaErrorInsufficientDriver", "cudaErrorStreamCaptureInvalidated"],
    start=0,
)
Copy = enum.Enum("Copy", ["cudaMemcpyHostToDevice", "cudaMemcpyDeviceToHost", "cudaMemcpyDeviceToDevice"])
OK = Status.cudaSuccess
ALIGNMENT = 256


def _is_within(pool, address, size):
    return any(start <= address <= start + len(memory) - size for start, memory in pool.items())


class FakeCuda:
    cudaError_t, cudaMemcpyKind, cudaStreamNonBlocking = Status, Copy, 1
    cudaStreamCaptureMode = enum.Enum("Mode", ["cudaStreamCaptureModeThreadLocal"])

    def __init__(self):
        self.device, self.pinned, self.streams, self.graphs = {}, {}, {}, {}
        self.name, self.failing, self.can_capture = b"Orin", {}, True
        self.capturing, self.launches, self.handles = None, 0, 0

    def held(self):
        return len(self.device) + len(self.pinned) + len(self.streams) + len(self.graphs)

    def _allocate(self, pool, size, function):
        if function in self.failing:
            return self.failing[function], None
        room = np.full(size + ALIGNMENT, 0xFF, np.uint8)
        memory = room[-room.ctypes.data % ALIGNMENT :][:size]
        pool[memory.ctypes.data] = memory
        return OK, memory.ctypes.data

    def _handle(self, pool, content):
        self.handles += 1
        pool[self.handles] = content
        return OK, self.handles

    def _free(self, pool, key):
        del pool[key]
        return (OK,)

    def is_on_device(self, address, size):
        return _is_within(self.device, address, size)

    def enqueue(self, stream, work):
        (self.streams[stream] if self.capturing is None else self.capturing).append(work)

    def cudaGetDeviceCount(self):
        return (self.failing["cudaGetDeviceCount"], None) if "cudaGetDeviceCount" in self.failing else (OK, 1)

    def cudaGetDevice(self):
        return OK, 0

    def cudaDriverGetVersion(self):
        return OK, 12060

    def cudaGetDeviceProperties(self, device):
        return OK, SimpleNamespace(name=self.name, major=8, minor=7)

    def cudaMalloc(self, size):
        return self._allocate(self.device, size, "cudaMalloc")

    def cudaMallocHost(self, size):
        return self._allocate(self.pinned, size, "cudaMallocHost")

    def cudaFree(self, address):
        return self._free(self.device, address)

    def cudaFreeHost(self, address):
        return self._free(self.pinned, address)

    def cudaStreamCreateWithFlags(self, flags):
        return self._handle(self.streams, [])

    def cudaStreamDestroy(self, stream):
        return self._free(self.streams, stream)

    def cudaMemcpyAsync(self, target, source, size, kind, stream):
        assert _is_within(self.pinned if kind is Copy.cudaMemcpyHostToDevice else self.device, source, size)
        assert _is_within(self.pinned if kind is Copy.cudaMemcpyDeviceToHost else self.device, target, size)
        self.enqueue(stream, lambda: ctypes.memmove(target, source, size))
        return (OK,)

    def cudaStreamSynchronize(self, stream):
        assert self.capturing is None
        while self.streams[stream]:
            self.streams[stream].pop(0)()
        return (self.failing.get("cudaStreamSynchronize", OK),)

    def cudaStreamBeginCapture(self, stream, mode):
        assert not self.streams[stream] and mode in self.cudaStreamCaptureMode
        self.capturing = []
        return (OK,)

    def cudaStreamEndCapture(self, stream):
        work, self.capturing = self.capturing, None
        return self._handle(self.graphs, work) if self.can_capture else (Status.cudaErrorStreamCaptureInvalidated, None)

    def cudaGraphInstantiate(self, graph, flags):
        return self._handle(self.graphs, list(self.graphs[graph]))

    def cudaGraphLaunch(self, graph, stream):
        self.launches += 1
        self.streams[stream] += self.graphs[graph]
        return (OK,)

    def cudaGraphDestroy(self, graph):
        return self._free(self.graphs, graph)

    cudaGraphExecDestroy = cudaGraphDestroy

    def cudaGetLastError(self):
        return (OK,)


def fake_tensorrt(version, cuda):
    major, trt = int(version.split(".")[0]), ModuleType("tensorrt")
    trt.__version__, trt.float32 = version, "float32"
    trt.state = state = SimpleNamespace(builds=[], bias=0.0, parses=True, builds_fail=False)
    creation = {8: ["EXPLICIT_BATCH"], 10: ["EXPLICIT_BATCH", "STRONGLY_TYPED"], 11: ["STRONGLY_TYPED"]}[major]
    trt.NetworkDefinitionCreationFlag = enum.IntEnum("Creation", creation, start=0)
    trt.BuilderFlag = enum.Enum("BuilderFlag", ["TF32"] + ["FP16", "PREFER_PRECISION_CONSTRAINTS"] * (major < 11))
    trt.MemoryPoolType, trt.LayerType = (
        enum.Enum("Pool", ["WORKSPACE"]),
        enum.Enum("Type", ["MATRIX_MULTIPLY", "OTHER"]),
    )

    class ILogger:
        Severity = enum.IntEnum("Severity", ["INTERNAL_ERROR", "ERROR", "WARNING"], start=0)

    class Layer:
        __slots__ = ("output_type", "precision", "type")
        num_outputs = 1

        def __init__(self, node):
            self.type = trt.LayerType.MATRIX_MULTIPLY if node.op_type in ("MatMul", "Gemm") else trt.LayerType.OTHER
            self.precision = self.output_type = None

        def get_output(self, index):
            return SimpleNamespace(dtype=trt.float32)

        def set_output_type(self, index, kind):
            assert major < 11
            self.output_type = kind

    class Network:
        def __init__(self, flags):
            assert major > 8 or flags == 1, "the ONNX parser of 8.6 needs an explicit batch"
            self.is_typed, self.layers, self.onnx = major == 11 or (major == 10 and flags & 2), [], b""

        num_layers = property(lambda self: len(self.layers))

        def get_layer(self, index):
            return self.layers[index]

    class OnnxParser:
        def __init__(self, network, logger):
            self.network, self.num_errors = network, 0

        def parse(self, content):
            model = onnx.load_from_string(content)
            self.network.onnx, self.network.layers = content, list(map(Layer, model.graph.node))
            self.num_errors = int(not state.parses or [(o.domain, o.version) for o in model.opset_import] != [("", 17)])
            return not self.num_errors

        def get_error(self, index):
            return "In node 3: no importer registered"

    class Config:
        __slots__ = ("cache", "flags")

        def __init__(self):
            self.flags, self.cache = {trt.BuilderFlag.TF32}, None

        def set_memory_pool_limit(self, pool, size):
            assert pool is trt.MemoryPoolType.WORKSPACE and size > 0

        def set_flag(self, flag):
            self.flags.add(flag)

        def clear_flag(self, flag):
            self.flags.discard(flag)

        def create_timing_cache(self, content):
            return SimpleNamespace(content=content, serialize=lambda: content + b"+")

        def set_timing_cache(self, cache, ignore_mismatch):
            self.cache = cache
            return True

        def get_timing_cache(self):
            return self.cache

    class Builder:
        def __init__(self, logger):
            self.logger = logger

        create_network, create_builder_config = staticmethod(Network), staticmethod(Config)

        def build_serialized_network(self, network, config):
            flags = {flag.name for flag in config.flags}
            assert not (network.is_typed and flags & {"FP16", "PREFER_PRECISION_CONSTRAINTS"})
            if state.builds_fail:
                return self.logger.log(ILogger.Severity.ERROR, "Cuda Runtime (out of memory)")
            state.builds.append(SimpleNamespace(flags=flags, network=network, timings=config.cache.content))
            return memoryview(json.dumps([version, cuda.name.decode()]).encode() + b"\n" + network.onnx)

    class Context:
        def __init__(self, session, shapes):
            self._session, self._shapes, self._addresses, self._changes = session, shapes, {}, 0

        def set_tensor_address(self, name, address):
            self._addresses[name] = address
            self._changes += 1
            return name in self._shapes and address % ALIGNMENT == 0

        def execute_async_v3(self, stream):
            changes = self._changes

            def compute():
                assert changes == self._changes, "a context was changed under its CUDA graph"
                tensors = {name: self._tensor(name) for name in self._shapes}
                found = self._session.run(None, {t.name: tensors[t.name] for t in self._session.get_inputs()})
                for output, values in zip(self._session.get_outputs(), found, strict=True):
                    tensors[output.name][...] = values + state.bias

            cuda.enqueue(stream, compute)
            return cuda.can_capture or cuda.capturing is None

        def _tensor(self, name):
            count = int(np.prod(self._shapes[name]))
            assert cuda.is_on_device(self._addresses[name], 4 * count)
            memory = (ctypes.c_float * count).from_address(self._addresses[name])
            return np.ctypeslib.as_array(memory).reshape(self._shapes[name])

    class Engine:
        num_io_tensors = property(lambda self: len(self._shapes))

        def __init__(self, content):
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = 1
            self._session = onnxruntime.InferenceSession(content, options)
            self._shapes = {t.name: t.shape for t in [*self._session.get_inputs(), *self._session.get_outputs()]}

        def get_tensor_name(self, index):
            return list(self._shapes)[index]

        def get_tensor_shape(self, name):
            return self._shapes[name]

        def get_tensor_dtype(self, name):
            return trt.float32

        def create_execution_context(self):
            return Context(self._session, self._shapes)

    class Runtime:
        __slots__ = ("logger",)

        def __init__(self, logger):
            self.logger = logger

        def deserialize_cuda_engine(self, plan):
            made_by, _, content = bytes(plan).partition(b"\n")
            if made_by != json.dumps([version, cuda.name.decode()]).encode():
                return self.logger.log(ILogger.Severity.ERROR, "The engine plan file is not compatible")
            return Engine(content)

    trt.ILogger, trt.Builder, trt.OnnxParser, trt.Runtime = ILogger, Builder, OnnxParser, Runtime
    return trt


def install_providers(monkeypatch):
    """ONNX Runtime as if it had GPU providers, which like the real ones lack Asinh. Gives each session's providers."""
    real, asked = onnxruntime.InferenceSession, []

    class Session(real):
        def __init__(self, content, options, providers, **others):
            self._names = [each if isinstance(each, str) else each[0] for each in providers]
            may_use_cpu = options.get_session_config_entry("session.disable_cpu_ep_fallback") == "0"
            if not may_use_cpu and any(node.op_type == "Asinh" for node in onnx.load_from_string(content).graph.node):
                real(content, options, [], **others)  # raises the real refusal
            asked.append(providers)
            super().__init__(content, providers=["CPUExecutionProvider"])

        def get_providers(self):
            return self._names

    listed = ["TensorrtExecutionProvider", "CUDAExecutionProvider", "CPUExecutionProvider"]
    monkeypatch.setattr(onnxruntime, "InferenceSession", Session)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: listed)
    return asked


def install(monkeypatch, version):
    cuda = FakeCuda()
    trt = fake_tensorrt(version, cuda)
    monkeypatch.setitem(sys.modules, "tensorrt", trt)
    monkeypatch.setitem(sys.modules, "cuda.bindings.runtime", cuda)
    return trt.state, cuda
