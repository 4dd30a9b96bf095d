"""Built TensorRT engines on disk. A file's name says all that it depends on, so a stale one is never found."""

import contextlib
import hashlib
import os
from pathlib import Path

from edgevs_runtime.base.atomic import new_file, safe_file_name
from edgevs_runtime.bundle.folder import ENGINES, Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines.base import EngineError
from edgevs_runtime.engines.caches import cache_folder
from edgevs_runtime.engines.tensorrt import TensorRt

PRECISIONS = ("fp32", "fp16")
_SEAL = 32  # bytes of SHA-256 before the content


def engine_folders(bundle: Bundle) -> list[Path]:
    """Where engines are looked for. New ones go into the first: the bundle's, or the cache if that is read-only."""
    own = bundle.path / ENGINES
    if own.is_symlink():
        raise EngineError(f"{own} is a link, which may lead outside the bundle. Remove it")
    with contextlib.suppress(EngineError):  # there is no cache
        cached = cache_folder() / "tensorrt"
        return [own, cached] if os.access(own if own.exists() else bundle.path, os.W_OK) else [cached, own]
    return [own]


def _key(bundle: Bundle, graph: Graph) -> str:
    return bundle.manifest.checksums[graph.file][:24]


def provider_folder(bundle: Bundle, graph: Graph) -> Path:
    """ONNX Runtime's TensorRT provider names engines by a graph's structure, so each graph needs its own folder."""
    return engine_folders(bundle)[0] / f"ort-{_key(bundle, graph)}"


def any_is_built(bundle: Bundle) -> bool:
    keys = tuple(_key(bundle, graph) for graph in bundle.manifest.graphs)
    return any(plan.name.startswith(keys) for folder in engine_folders(bundle) for plan in folder.glob("*.plan"))


def _device(trt: TensorRt, gpu: str) -> str:
    """A TensorRT-RTX engine fits every GPU of an architecture; any other, one model."""
    return safe_file_name(f"{gpu.split()[-1] if trt.is_rtx else gpu} {trt.version}")


def plan_name(bundle: Bundle, graph: Graph, trt: TensorRt, gpu: str, precision: str) -> str:
    return f"{_key(bundle, graph)}-{_device(trt, gpu)}-{precision}.plan"


def read_plan(bundle: Bundle, graph: Graph, trt: TensorRt, gpu: str) -> bytes:
    for folder in engine_folders(bundle):
        for precision in PRECISIONS:  # a build leaves only one
            path = folder / plan_name(bundle, graph, trt, gpu, precision)
            if os.path.exists(path):
                return read_sealed(path)
    raise EngineError(
        f"no engine of {graph.file} is built for {gpu} with {trt.version}. Run: edgevs build --bundle {bundle.path}"
    )


def timing_cache_path(bundle: Bundle, trt: TensorRt, gpu: str) -> Path:
    return engine_folders(bundle)[0] / f"{_device(trt, gpu)}.timings"


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()  # with the name, so a renamed file fails too


def write_sealed(path: Path, content: bytes) -> None:
    if path.is_symlink():
        path.unlink()
    with new_file(path) as scratch:
        scratch.write_bytes(_seal(path, content) + content)


def read_sealed(path: Path) -> bytes:
    try:
        raw = path.read_bytes() if path.is_file() and not path.is_symlink() else b""
    except OSError as error:
        raise EngineError(f"cannot read {path}: {error.strerror}. Check its permissions") from error
    if raw[:_SEAL] != _seal(path, raw[_SEAL:]):
        raise EngineError(f"{path} is damaged, or was built for something else. Run edgevs build on this device")
    return raw[_SEAL:]
