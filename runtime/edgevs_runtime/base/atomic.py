"""Writing files and folders so that a crash leaves the earlier ones whole."""

import ctypes
import logging
import os
import re
import shutil
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError

log = logging.getLogger("edgevs")
_NOT_CSV = re.compile(r"(?i)\.(?:xlsx?|tsv|gz|zip|xz|bz2|zst|mf4|mdf|mat|tdms|jsonl?|h5|feather|parquet|pq)")


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = error.strerror or error
        raise EdgevsError(f"cannot write {path}: {cause}. Choose another place or make room") from error


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` when the block ends well."""
    with _writing(path):
        if path.exists() and not stat.S_ISREG(path.stat().st_mode):  # a pipe or a device is written, not replaced
            yield path
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = _scratch_beside(target)
        try:
            yield scratch
            _sync(scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def check_not_an_input(out: str | Path | None, inputs: Iterable[Path]) -> None:
    if out is not None and Path(out).exists() and any(Path(out).samefile(path) for path in inputs):
        raise EdgevsError(f"{out} is also an input, and would be overwritten. Choose another name")


def warn_unless_named_as_csv(out: Path | None) -> None:
    if out is not None and _NOT_CSV.fullmatch(out.suffix):
        log.warning("%s is written as plain CSV, whatever its ending. Give it the ending .csv", out)


def check_replaceable(path: Path, our_files: Callable[[Path], set[str]]) -> None:
    """Refuse a folder with anything in it but `our_files`, the names that edgevs wrote there."""
    if not path.exists():
        return
    if not path.is_dir():
        raise EdgevsError(f"{path} is a file, not a folder. Choose another --out")
    if foreign := sorted({entry.name for entry in path.iterdir()} - our_files(path)):
        raise EdgevsError(
            f"{path} holds '{foreign[0]}', which edgevs did not put there, so it is left alone. Choose another --out"
        )


@contextmanager
def new_folder(path: Path, our_files: Callable[[Path], set[str]]) -> Iterator[Path]:
    """A folder to fill, which takes the place of `path` when the block ends well."""
    check_replaceable(path, our_files)
    target = path.resolve()
    scratch = _scratch_beside(target)
    with _writing(path):
        scratch.mkdir(parents=True)
        try:
            yield scratch
            for file in scratch.iterdir():
                if file.is_file():
                    _sync(file)
            check_replaceable(path, our_files)
            if target.exists():
                _exchange(scratch, target)
            else:
                scratch.rename(target)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _exchange(new: Path, old: Path) -> None:
    """Swap two folders: in one step on Linux, and otherwise in three."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    here, swap = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    if rename and rename(here, os.fsencode(new), here, os.fsencode(old), swap) == 0:
        return
    aside = _scratch_beside(old)
    old.rename(aside)
    try:
        new.rename(old)
    except BaseException:
        aside.rename(old)
        raise
    aside.rename(new)


def safe_file_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.-]", "_", text).lstrip(".-")[:120] or "_"


def spreadsheet_text(text: str) -> str:
    """A CSV cell that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip("'").startswith(("=", "+", "-", "@", "\t", "\r")) else text
