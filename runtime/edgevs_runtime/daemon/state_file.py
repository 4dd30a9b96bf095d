"""The file that a daemon's saved state is in. It is untrusted input, like every stored format."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from msgspec import Meta

from edgevs_runtime.base import documents
from edgevs_runtime.base.atomic import new_file

KIND, VERSION = "edgevs state", 1
REMEDY = "The sensors start cold"


@dataclass(frozen=True)
class Array:
    type: Annotated[str, Meta(pattern=r"\A[<|](f[48]|[iu][1248]|b1|U[1-9]\d{0,7})\Z")]  # as NumPy writes it
    shape: Annotated[list[Annotated[int, Meta(ge=0, le=1 << 28)]], Meta(max_length=2)]
    data: bytes  # base64 in the file

    def __post_init__(self) -> None:
        if len(self.data) != math.prod(self.shape) * np.dtype(self.type).itemsize:
            raise ValueError("an array does not fit its shape")

    @classmethod
    def of(cls, array: np.ndarray) -> "Array":
        return cls(array.dtype.str, list(array.shape), array.tobytes())

    def values(self) -> np.ndarray:
        return np.frombuffer(self.data, self.type).reshape(self.shape).copy()


@dataclass(frozen=True)
class Boot:
    """One run of the computer, from its start to its shutdown."""

    id: str
    time: float  # of its start, in seconds on the wall clock. It moves when that clock is set
    is_synchronised: bool = False


@dataclass(frozen=True)
class State:
    bundle: str  # a checksum of the bundle's checksums
    boot: Boot
    arrays: dict[str, Array]

    def snapshot(self) -> dict[str, np.ndarray]:
        return {name: array.values() for name, array in self.arrays.items()}


def write_state(path: Path, bundle: str, boot: Boot, snapshot: Mapping[str, np.ndarray]) -> None:
    state = State(bundle, boot, {name: Array.of(array) for name, array in snapshot.items()})
    with new_file(path) as scratch:
        documents.write_document(scratch, KIND, VERSION, state)


def read_state(path: Path) -> State:
    return documents.read_document(path, KIND, VERSION, State, REMEDY)
