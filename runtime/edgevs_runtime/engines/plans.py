"""Built TensorRT engines on disk. A file's name says all that it depends on, so a stale one is never found."""

import hashlib
from pathlib import Path

from edgevs_runtime.base.atomic import new_file, safe_file_name
from edgevs_runtime.bundle.folder import ENGINES, Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines.base import EngineError
from edgevs_runtime.engines.tensorrt import TensorRt

_SEAL = 32  # bytes of SHA-256 before the content


def engine_folder(bundle: Bundle) -> Path:
    folder = bundle.path / ENGINES
    if folder.is_symlink():
        raise EngineError(f"{folder} is a link, which may lead outside the bundle. Remove it")
    return folder


def _device(trt: TensorRt, gpu: str) -> str:
    """A TensorRT-RTX engine fits every GPU of an architecture; any other, one model."""
    return safe_file_name(f"{gpu.split()[-1] if trt.is_rtx else gpu} {trt.version}")


def plan_path(bundle: Bundle, graph: Graph, trt: TensorRt, gpu: str, precision: str) -> Path:
    return engine_folder(bundle) / f"{bundle.manifest.checksums[graph.file][:24]}-{_device(trt, gpu)}-{precision}.plan"


def timing_cache_path(bundle: Bundle, trt: TensorRt, gpu: str) -> Path:
    return engine_folder(bundle) / f"{_device(trt, gpu)}.timings"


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
