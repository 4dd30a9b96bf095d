"""One TensorRT engine for each graph of a bundle. It needs no torch, since it runs on the Jetson."""

import contextlib
import logging
import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError, require
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines import plans
from edgevs_runtime.engines.base import EngineError, Shapes
from edgevs_runtime.engines.checking import self_check
from edgevs_runtime.engines.tensorrt import TensorRt, TensorRtEngine, current_gpu, import_tensorrt

log = logging.getLogger("edgevs")
_WORKSPACE = 256 << 20
_RTX_SERIES = {"20": "sm75", "30": "sm86", "40": "sm89", "50": "sm120"}
_JETSON = re.compile(r"jetson|orin|xavier|thor|nano|agx|tegra|sm_?(?:72|87|110)$")
_STILL_USABLE = "The bundle still runs with --engine cpu"


@dataclass(frozen=True)
class BuiltEngine:
    sensors: list[str]
    path: Path
    precision: str
    seconds: float  # 0 for one that was there already
    checked: bool  # False when built for another machine, which checks it on loading


def build(bundle: str | Path = "bundle", *, target: str | None = None, precision: str = "fp32") -> list[BuiltEngine]:
    """For this device's GPU, or, with TensorRT-RTX, for the desktop GPU that `target` names."""
    if precision not in plans.PRECISIONS:
        raise EdgevsError(f"there is no precision '{precision}'. Choose fp32 or fp16")
    opened = Bundle(bundle)
    if any(graph.weights == "int8" for graph in opened.manifest.graphs):
        raise EdgevsError(f"{bundle} has INT8 graphs, which are for the CPU. Export it again without --int8")
    architecture = _other_architecture(target, opened)
    if architecture:
        require("tensorrt_rtx", "rtx", f"building for {target}")
    try:
        trt = import_tensorrt(("tensorrt_rtx",)) if architecture else import_tensorrt()
    except EngineError as error:
        raise EngineError(f"{error}. Without a GPU, use --target cpu") from error
    try:
        gpu = architecture or current_gpu()
    except EngineError as error:
        raise EngineError(
            f"{error}. Without a GPU, use --target cpu, or name a desktop GPU to build for, as --target rtx4090"
        ) from error
    builder = _Builder(trt, opened, gpu, precision, architecture)
    return [builder.engine_of(graph) for graph in tracked(opened.manifest.graphs, f"building for {gpu}")]


def is_jetson() -> bool:
    return Path("/etc/nv_tegra_release").exists()


def _other_architecture(target: str | None, bundle: Bundle) -> str | None:
    name = re.sub(r"[ _.-]|geforce|nvidia", "", (target or "").lower())
    if name in ("", "auto", "local", "cuda", "native") or (_JETSON.search(name) and is_jetson()):
        return None
    if _JETSON.search(name):
        raise EdgevsError(
            f"an engine for a Jetson can only be built on that Jetson. Copy {bundle.path} there, "
            f"and run edgevs build on it"
        )
    if match := re.fullmatch(r"(?:sm)?(\d{2,3})", name):
        return f"sm{match[1]}"
    if match := re.fullmatch(r"rtx([2-5]0)\d\d\w*", name):
        return _RTX_SERIES[match[1]]
    raise EdgevsError(
        f"there is no target '{target}'. Choose cpu, c or fmu; name a GPU as rtx4090 or sm86; "
        "or leave --target out for this device's GPU"
    )


class _Builder:
    def __init__(self, trt: TensorRt, bundle: Bundle, gpu: str, precision: str, architecture: str | None) -> None:
        self._trt, self._bundle, self._gpu = trt, bundle, gpu
        self._asked, self._architecture = precision, architecture
        self._folders = plans.engine_folders(bundle)
        self._has_fp32_products = not (trt.is_rtx and gpu.endswith("sm75"))
        self._has_types = trt.is_rtx or int(trt.api.__version__.split(".")[0]) >= 10
        self._timings = plans.timing_cache_path(bundle, trt, gpu)
        if not self._has_fp32_products and precision == "fp32":
            raise EdgevsError("TensorRT-RTX has no FP32 matrix products on sm75 (RTX 20). Add --precision fp16")

    def engine_of(self, graph: Graph) -> BuiltEngine:
        precision, started = self._precision_of(graph), time.monotonic()
        names = {each: plans.plan_name(self._bundle, graph, self._trt, self._gpu, each) for each in plans.PRECISIONS}
        path, seconds = self._working(graph, names[precision]), 0.0
        if path is None:
            plan, path = self._build(graph, precision), self._folders[0] / names[precision]
            self._check(graph, plan)
            plans.write_sealed(path, plan)
            seconds = time.monotonic() - started
        for other in {self._folders[0] / name for name in names.values()} - {path}:  # they would be found first
            other.unlink(missing_ok=True)
        sensors = [output.sensor for output in graph.outputs]
        return BuiltEngine(sensors, path, precision, seconds, checked=self._architecture is None)

    def _precision_of(self, graph: Graph) -> str:
        if self._asked == "fp16" and graph.memory and not self._has_types:
            log.info("%s stays in FP32: %s cannot be held to FP32 for its state alone", graph.file, self._trt.version)
            return "fp32"
        return self._asked

    def _working(self, graph: Graph, name: str) -> Path | None:
        """The engine of an earlier build. One in the cache does not do for a bundle that can hold its own."""
        is_read_only = not self._folders[0].is_relative_to(self._bundle.path)
        for folder in self._folders if is_read_only else self._folders[:1]:
            with contextlib.suppress(EngineError):  # not there, damaged, or wrong
                self._check(graph, plans.read_sealed(folder / name))
                return folder / name
        return None

    def _check(self, graph: Graph, plan: bytes) -> None:
        if self._architecture is None:
            with contextlib.closing(TensorRtEngine(self._trt, plan, Shapes.of(self._bundle.manifest, graph))) as engine:
                self_check(engine, self._bundle, graph)

    def _build(self, graph: Graph, precision: str) -> bytes:
        trt, api = self._trt, self._trt.api
        trt.errors.clear()
        try:
            builder = api.Builder(trt.logger)
        except TypeError as error:  # how pybind11 says that a factory gave no object
            raise trt.failure("does not start", f"Run: edgevs doctor. {_STILL_USABLE}") from error
        network = builder.create_network(self._network_flags())
        parser = api.OnnxParser(network, trt.logger)
        if not parser.parse(self._source(graph, precision)):
            trt.errors[:0] = [str(parser.get_error(index)) for index in range(parser.num_errors)]
            raise trt.failure(f"cannot parse {graph.file}", f"Upgrade TensorRT. {_STILL_USABLE}")
        config = builder.create_builder_config()
        config.set_memory_pool_limit(api.MemoryPoolType.WORKSPACE, _WORKSPACE)
        self._set_precision(network, config, precision)
        self._set_architecture(config)
        cache = None if trt.is_rtx else self._timing_cache(config)  # TensorRT-RTX times nothing while building
        if (plan := builder.build_serialized_network(network, config)) is None:
            raise trt.failure(f"cannot build {graph.file}", f"Run: edgevs doctor. {_STILL_USABLE}")
        if cache is not None:
            plans.write_sealed(self._timings, bytes(config.get_timing_cache().serialize()))
        return bytes(plan)

    def _network_flags(self) -> int:
        flags = self._trt.api.NetworkDefinitionCreationFlag
        if not self._has_types:
            return 1 << int(flags.EXPLICIT_BATCH)
        is_optional = not self._trt.is_rtx and self._trt.api.__version__.startswith("10.")
        return 1 << int(flags.STRONGLY_TYPED) if is_optional else 0

    def _source(self, graph: Graph, precision: str) -> bytes:
        if precision == "fp32" or not self._has_types:
            return self._bundle.onnx(graph)
        from edgevs_exporters.precision import with_fp16_products  # only this needs the onnx package

        return with_fp16_products(self._bundle.onnx(graph), self._has_fp32_products)

    def _set_precision(self, network: Any, config: Any, precision: str) -> None:
        api = self._trt.api
        if hasattr(api.BuilderFlag, "TF32"):
            config.clear_flag(api.BuilderFlag.TF32)  # on by default, with the mantissa of FP16
        if precision == "fp32" or self._has_types:
            return
        config.set_flag(api.BuilderFlag.FP16)
        config.set_flag(api.BuilderFlag.PREFER_PRECISION_CONSTRAINTS)  # OBEY can fail a build over a reshape
        for layer in map(network.get_layer, range(network.num_layers)):
            outputs = [layer.get_output(index) for index in range(layer.num_outputs)]
            if layer.type != api.LayerType.MATRIX_MULTIPLY and all(output.dtype == api.float32 for output in outputs):
                layer.precision = api.float32
                for index in range(layer.num_outputs):
                    layer.set_output_type(index, api.float32)

    def _set_architecture(self, config: Any) -> None:
        if self._architecture is None:
            return
        known = {
            name.lower(): value
            for name, value in self._trt.api.ComputeCapability.__members__.items()
            if name[:2] == "SM"
        }
        if self._architecture not in known:
            raise EdgevsError(
                f"{self._trt.version} cannot build for {self._architecture}. It can for: {', '.join(known)}"
            )
        config.num_compute_capabilities = 1
        config.set_compute_capability(known[self._architecture], 0)

    def _timing_cache(self, config: Any) -> Any:
        """The config does not own it, so the caller keeps it alive through the build."""
        with contextlib.suppress(EngineError):
            cache = config.create_timing_cache(plans.read_sealed(self._timings))
            if cache is not None and config.set_timing_cache(cache, False):
                return cache
        cache = config.create_timing_cache(b"")
        config.set_timing_cache(cache, False)
        return cache
