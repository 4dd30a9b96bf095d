"""MAT files of version 7.3, which are HDF5, through h5py."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from edgevs_runtime.recordings.instruments.channels import Recording, check_size
from edgevs_runtime.recordings.instruments.variables import MAX_DEPTH, OBJECT, Other, as_recording


def read(path: Path) -> Recording:
    with h5py.File(path, "r") as file:
        return as_recording({name: _plain(item, 0) for name, item in _members(file).items() if name[:1] != "#"})


def _members(group: Any) -> dict[str, Any]:
    """Without links, which may lead to other files."""
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _class_of(item: Any) -> str:
    stated = item.attrs.get("MATLAB_class", "")
    return stated.decode() if isinstance(stated, bytes) else str(stated)


def _plain(item: Any, depth: int) -> Any:
    if "MATLAB_object_decode" in item.attrs or _class_of(item) == "function_handle":
        return OBJECT
    if "MATLAB_sparse" in item.attrs or depth > MAX_DEPTH:
        return Other("sparse or too deeply nested")
    if isinstance(item, h5py.Group):
        return _struct(_members(item), depth)
    if item.external or item.is_virtual:
        return Other("kept in another file")
    if item.attrs.get("MATLAB_empty"):  # its content is its shape
        return "" if _class_of(item) == "char" else []
    check_size(item.size)
    array = np.asarray(item[()])
    if h5py.check_ref_dtype(item.dtype):
        return [_plain(item.file[reference], depth + 1) for reference in array.ravel()]
    if _class_of(item) == "char":
        lines = ["".join(map(chr, line)) for line in np.atleast_2d(array).T]
        return lines[0] if len(lines) == 1 else lines
    return array.T


def _struct(members: dict[str, Any], depth: int) -> Any:
    """Each field of an array of structs is a list of references, which has no class."""
    fields = {name: _plain(item, depth + 1) for name, item in members.items()}
    if not fields or not all(isinstance(fields[name], list) and not _class_of(members[name]) for name in fields):
        return fields
    return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
