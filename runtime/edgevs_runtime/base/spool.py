"""Arrays set aside on disk, so that a file is parsed once and read twice in constant memory."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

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
    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="edgevs-")
        self._path = f"{self._folder.name}/spool"
        self._sizes: list[int] = []

    def append(self, *arrays: np.ndarray) -> None:
        with room_needed(), open(self._path, "ab") as file:
            for array in arrays:
                np.save(file, array)
        self._sizes.append(len(arrays))

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        if self._sizes:
            with open(self._path, "rb") as file:
                for size in self._sizes:
                    yield [np.load(file) for _ in range(size)]

    def __del__(self) -> None:
        self._folder.cleanup()
