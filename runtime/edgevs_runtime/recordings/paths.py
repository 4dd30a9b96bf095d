"""What a user names as recordings (files, folders, archives, DataFrames), as a list of paths."""

import logging
import re
from collections.abc import Iterable, Mapping
from io import IOBase
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.base.in_memory import InMemory, is_data_frame
from edgevs_runtime.base.streams import members, on_disk

if TYPE_CHECKING:
    from pandas import DataFrame

log = logging.getLogger("edgevs")
Paths = Union[str, Path, "DataFrame", Iterable[Union[str, Path, "DataFrame"]], Mapping[str, "DataFrame"]]
_NOT_DATA = re.compile(
    r"(?i).*\.(dbc|kcd|sym|arxml|md|json|toml|ya?ml|html|pdf|png|jpe?g|ini|py|onnx|ldx|tdms_index|mps)|(readme|licen[sc]e).*"
)


def as_paths(paths: Paths, frames_as: str = "DataFrame") -> list[Path]:
    """DataFrames are named by their keys in a mapping, and else by `frames_as` and their place."""
    if isinstance(paths, Mapping) and any(map(is_data_frame, paths.values())):
        return [_as_path(table, str(name)) for name, table in paths.items()]
    is_one = hasattr(paths, "shape") or isinstance(paths, str | IOBase) or not isinstance(paths, Iterable)
    given: Any = [paths] if is_one else paths
    return [_as_path(one, f"{frames_as} {place}") for place, one in enumerate(given, 1)]


def _as_path(given: object, name: str) -> Path:
    if is_data_frame(given):
        return InMemory.of(given, name)
    if not isinstance(given, str | PathLike):
        raise EdgevsError(f"a value of type {type(given).__name__} is no recording. Give paths or pandas DataFrames")
    return given if isinstance(given, Path) else Path(given)


def list_files(paths: Paths) -> list[Path]:
    """Each file once, with folders and archives opened."""
    files: list[Path] = []
    for path in as_paths(paths):
        if isinstance(path, InMemory):
            files.append(path)
            continue
        if not on_disk(path).exists():
            hint = "" if len(path.parts) > 1 else "; if it is a signal, join names with commas, as --sensors A,B"
            raise EdgevsError(f"{path} does not exist. Check the path{hint}")
        inside = files_in(path)
        files += inside if inside == [path] else _recordings_among(inside, path)
    if not files:
        raise EdgevsError("no files were given. Name a log, a table or a folder of them")
    return list({identity(file): file for file in files}.values())


def identity(path: Path) -> Path | int:
    """Equal for two names of one file."""
    return id(path) if isinstance(path, InMemory) else path.resolve()


def files_on_disk(paths: Paths) -> list[Path]:
    """What an output must not overwrite."""
    files = [path for path in as_paths(paths) if not isinstance(path, InMemory)]
    return [on_disk(path) for path in list_files(files)] if files else []


def files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return members(path)
    return [
        member for file in path.rglob("*") if file.is_file() and not _is_hidden(file, path) for member in members(file)
    ]


def _is_hidden(file: Path, folder: Path) -> bool:
    """As are the files that Excel keeps beside an open workbook."""
    return any(part.startswith((".", "~$")) for part in file.relative_to(folder).parts)


def _recordings_among(files: list[Path], folder: Path) -> list[Path]:
    files = [file for file in files if not _is_hidden(file, folder)]
    if others := sorted(file.name for file in files if _NOT_DATA.fullmatch(file.name)):
        log.info("%s: passed over %s, as no logs or tables", folder, listed(others))
    if len(others) == len(files):
        raise EdgevsError(f"{folder} holds no logs or tables. Name the folder that does")
    return sorted((file for file in files if not _NOT_DATA.fullmatch(file.name)), key=natural_order)


def natural_order(path: Path) -> list[str]:
    return [part.zfill(24) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
