"""Where decoded drives and checkpoints are kept between runs."""

import hashlib
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import msgspec

from edgevs_runtime.base.errors import EdgevsError

_PARTS = ("stamps", "surveys", "ticks", "amended", "searches", "checkpoints")
_VERSION = 5  # raise it whenever decoding or an entry's layout changes


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgevs"
    return Path(os.environ.get("EDGEVS_CACHE") or usual)


def cache_path(part: str, *key: object) -> Path:
    """The place for whatever follows from `key` alone."""
    folder = cache_folder() / part
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EdgevsError(
            f"cannot make the cache {folder}: {error.strerror}. Set EDGEVS_CACHE to a folder with room"
        ) from error
    return folder / hashlib.sha256(msgspec.json.encode([_VERSION, *key])).hexdigest()[:40]


@dataclass(frozen=True)
class CacheInfo:
    path: Path
    drives: int
    bytes: int


def _entries() -> list[Path]:
    """Only what edgevs names as it does, since EDGEVS_CACHE may point at a folder with other things in it."""
    return [entry for part in _PARTS for entry in (cache_folder() / part).glob("[0-9a-f]" * 40 + "*")]


def cache(*, clear: bool = False) -> CacheInfo:
    """Where the cache is and how large, after emptying it if `clear` says so."""
    for entry in _entries() if clear else ():
        if entry.is_dir():
            shutil.rmtree(entry, ignore_errors=True)
        else:
            entry.unlink(missing_ok=True)
    entries = _entries()
    size = sum(file.stat().st_size for entry in entries for file in [entry, *entry.glob("*")] if file.is_file())
    return CacheInfo(cache_folder(), sum(entry.parent.name == "ticks" and entry.is_dir() for entry in entries), size)
