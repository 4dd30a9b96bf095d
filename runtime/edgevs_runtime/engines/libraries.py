"""The native engine's libraries. They are code, so they come from this user's cache, and never from a bundle."""

import hashlib
import os
import platform
import shutil
import stat
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import msgspec
import numpy as np

from edgevs_runtime.base import documents
from edgevs_runtime.base.atomic import new_folder
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines.base import EngineError, Shapes
from edgevs_runtime.engines.caches import cache_folder

KIND = "edgevs native engine"
VERSION = 4  # raise it with each release that changes the generated code, or how it is called
_INDEX, _WEIGHTS = "engine.json", "weights.bin"
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "CPU implementer", "CPU part", "Features", "isa")


@dataclass(frozen=True)
class _Index:
    library: documents.FileName
    scratch_floats: int
    checksums: dict[documents.FileName, str]


@dataclass(frozen=True)
class Library:
    path: Path
    weights: np.ndarray
    scratch_floats: int


@cache
def processor() -> str:
    """All that decides whether code that was tuned here runs there."""
    try:
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    described = sorted({line for line in lines if line.partition(":")[0].strip() in _PROCESSOR_FIELDS})
    return "\n".join([platform.system(), platform.machine(), *(described or [platform.processor(), platform.node()])])


def folder_of(bundle: Bundle, graph: Graph | None) -> Path:
    """Of a graph's library, or for None of the one that serves the bundle's ticks.

    Its name stands for all that the library depends on, so a stale one is never found.
    """
    if graph:
        content: object = bundle.manifest.checksums[graph.file], Shapes.of(bundle.manifest, graph)
    else:
        content = documents.checksum(msgspec.json.encode(bundle.manifest))
    parts = VERSION, content, processor()
    folder = cache_folder() / "native" / hashlib.sha256(repr(parts).encode()).hexdigest()[:40]
    if any(path.is_relative_to(bundle.path.resolve()) for path in (folder.resolve(), folder.absolute())):
        raise EngineError(
            f"the cache {cache_folder()} lies inside {bundle.path}, and no code is loaded from a bundle. "
            "Set EDGEVS_CACHE to another folder"
        )
    return folder


def is_built(bundle: Bundle, graph: Graph | None) -> bool:
    try:
        return (folder_of(bundle, graph) / _INDEX).exists()
    except (EngineError, OSError):
        return False


def write(folder: Path, library: bytes, weights: np.ndarray, scratch_floats: int) -> None:
    # A process loads each path only once, so another library needs another name.
    name = f"{documents.checksum(library)[:16]}.so"
    files = {name: library, _WEIGHTS: weights.tobytes()}
    checksums = {file: documents.checksum(content) for file, content in files.items()}
    try:
        with new_folder(folder, lambda old: {entry.name for entry in old.iterdir()}) as new:
            for file, content in files.items():
                (new / file).write_bytes(content)
            documents.write_document(new / _INDEX, KIND, VERSION, _Index(name, scratch_floats, checksums))
            for path in (new, *new.iterdir()):
                path.chmod(path.stat().st_mode & ~(stat.S_IWGRP | stat.S_IWOTH))
    except (EdgevsError, OSError) as error:
        cause = getattr(error.__cause__ or error, "strerror", None) or error
        raise EdgevsError(f"cannot write {folder}: {cause}. Set EDGEVS_CACHE to a folder of yours with room") from error


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def read(bundle: Bundle, graph: Graph | None) -> Library:
    """Verified first, since loading a damaged library would end the process."""
    folder, remedy = folder_of(bundle, graph), f"Run: edgevs build --target cpu --bundle {bundle.path}"
    if not is_built(bundle, graph):
        what = f"engine of {graph.file}" if graph else f"tick of {bundle.path}"
        raise EngineError(f"no native {what} is built for this processor in {cache_folder()}. {remedy}")
    try:
        index = documents.read_document(folder / _INDEX, KIND, VERSION, _Index, remedy)
        documents.read_checked(folder, index.library, index.checksums, remedy)
        weights = documents.read_checked(folder, _WEIGHTS, index.checksums, remedy)
    except EdgevsError as error:
        raise EngineError(str(error)) from error
    for path in (folder, folder / _INDEX, folder / index.library):
        if _is_open_to_others(path):
            raise EngineError(f"another user can change {path}, so it is not loaded as code. {remedy}")
    return Library((folder / index.library).absolute(), np.frombuffer(weights, np.float32), index.scratch_floats)


def _is_open_to_others(path: Path) -> bool:
    if os.name != "posix":
        return False
    status = path.stat()
    return status.st_uid not in (0, os.geteuid()) or bool(status.st_mode & stat.S_IWOTH)
