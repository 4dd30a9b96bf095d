"""Arrays set aside on disk, so that a file is parsed once and read twice in constant memory."""

import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError


@contextmanager
def room_needed() -> Iterator[None]:
    """Around writing to the temporary folder."""
    try:
        yield
    except OSError as error:
        raise EdgevsError(f"cannot write to {tempfile.gettempdir()}: {error}. Make room, or set TMPDIR") from error


class Spool:
    """Its file is open only while it is used, since a drive's thousands of files have a spool each."""

    def __init__(self) -> None:
        with room_needed():
            descriptor, self._path = tempfile.mkstemp(prefix="edgevs-")
        os.close(descriptor)
        weakref.finalize(self, _remove, self._path, os.getpid())
        self._entries: list[list[tuple[np.dtype, tuple[int, ...]]]] = []

    def append(self, *arrays: np.ndarray) -> None:
        with room_needed(), open(self._path, "ab") as file:
            for array in arrays:
                file.write(array.ravel().view(np.uint8).data)
        self._entries.append([(array.dtype, array.shape) for array in arrays])

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        with open(self._path, "rb") as file:
            for entry in self._entries:
                yield [np.fromfile(file, dtype, math.prod(shape)).reshape(shape) for dtype, shape in entry]


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker leaves it to its parent
        Path(path).unlink(missing_ok=True)
