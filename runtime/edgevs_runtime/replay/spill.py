"""A replay's long arrays, in temporary files that are mapped into memory, so that its length costs disk and not RAM."""

import math
import mmap
import os
import tempfile

import numpy as np
from numpy.typing import DTypeLike

from edgevs_runtime.base.spool import room_needed

IN_MEMORY = 4 << 20  # bytes, so that a short replay needs no file
_FILE_BYTES = 64 << 20  # many arrays share a file, since each mapping holds a descriptor
_ALIGNMENT = 64


class Spill:
    """Its arrays are like any other. A file has no name, and goes with the last of its arrays."""

    def __init__(self) -> None:
        self._allowance = IN_MEMORY
        self._free = np.empty(0, np.uint8)  # the rest of the newest file

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size <= self._allowance:
            self._allowance -= size
            return np.empty(shape, dtype)
        if size > len(self._free):
            self._free = _mapped_file(max(size, _FILE_BYTES))
        array = self._free[:size].view(dtype).reshape(shape)
        self._free = self._free[math.ceil(size / _ALIGNMENT) * _ALIGNMENT :]
        return array

    def kept(self, array: np.ndarray) -> np.ndarray:
        copy = self.empty(array.shape, array.dtype)
        copy[...] = array
        page_out(copy)
        return copy


def page_out(*arrays: np.ndarray) -> None:
    """After a use of arrays that may be spilled. Their values stay, and are mapped in again when they are next read."""
    for array in arrays:
        owner: object = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, _Mapping) and hasattr(mmap, "MADV_DONTNEED"):
            owner.madvise(mmap.MADV_DONTNEED)


class _Mapping(mmap.mmap):
    """One that is known to be shared with its file. Paging out another could lose what was written to it."""


def _mapped_file(size: int) -> np.ndarray:
    with room_needed(), tempfile.TemporaryFile(prefix="edgevs-") as file:
        if hasattr(os, "posix_fallocate"):  # on a full disk, writing to a sparse file's mapping would kill the process
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.truncate(size)
        return np.ndarray(size, np.uint8, _Mapping(file.fileno(), size))
