"""The constants of one graph or of many, in one array for each type. Equal ones are kept once."""

from typing import NamedTuple

import numpy as np

from edgevs_exporters.c_graphs.tensors import Unsupported

ARRAYS = {32: "weights", 16: "weights16", 8: "weights8"}  # by the bits of an element
FEWEST_TO_ROUND = 48  # a smaller matrix saves less than its scale costs


class Stored(NamedTuple):
    bits: int
    start: int
    scale: float = 1.0


def in_steps(matrix: np.ndarray, bits: int) -> tuple[np.ndarray, np.float32]:
    """The nearest integers of so many bits, and the scale that they are to be multiplied by."""
    scale = np.float32(float(np.abs(matrix).max()) / (2 ** (bits - 1) - 1))
    scale = max(scale, np.finfo(np.float32).tiny)
    return np.round(matrix.astype(float) / float(scale)).astype(f"i{bits // 8}"), scale


def fewest_bits(matrix: np.ndarray) -> int:
    """That hold it as exactly as a float does. That is 32, unless it was rounded."""
    if matrix.size >= FEWEST_TO_ROUND and np.isfinite(matrix).all():
        for bits in (8, 16):
            integers, scale = in_steps(matrix, bits)
            if np.allclose(integers * float(scale), matrix, rtol=3e-7, atol=0):
                return bits
    return 32


class Weights:
    """Each constant starts at a multiple of `alignment`."""

    def __init__(self, alignment: int = 1) -> None:
        self._alignment = alignment
        self._parts: dict[int, list[np.ndarray]] = {bits: [] for bits in ARRAYS}
        self._ends = dict.fromkeys(ARRAYS, 0)
        self._known: dict[tuple[int, bytes], Stored] = {}

    def store(self, numbers: np.ndarray, bits: int = 32) -> Stored:
        key = bits, numbers.tobytes()
        if key not in self._known:
            if np.isnan(numbers).any():
                raise Unsupported("one of its weights is not a number")
            elements, scale = (numbers, np.float32(1)) if bits == 32 else in_steps(numbers, bits)
            self._known[key] = Stored(bits, self._ends[bits], float(scale))
            self._parts[bits].append(np.pad(elements, (0, -len(elements) % self._alignment)))
            self._ends[bits] += len(self._parts[bits][-1])
        return self._known[key]

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {ARRAYS[bits]: np.concatenate(parts) for bits, parts in self._parts.items() if parts}

    @property
    def count(self) -> int:
        return sum(self._ends.values())

    @property
    def byte_count(self) -> int:
        return sum(end * bits // 8 for bits, end in self._ends.items())
