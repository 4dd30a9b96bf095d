"""Tensors while code is generated: places in memory, and formulas that are not computed yet."""

import math
from dataclasses import dataclass

import numpy as np

MAX_NUMBERS = 1 << 26  # in one tensor, so that every index fits an int
Shape = tuple[int, ...]


class Unsupported(ValueError):
    """The graph may be sound, but no C can be made of it. The text completes "cannot be turned into C: ..."."""


@dataclass(eq=False)
class Buffer:
    """A stretch of an array of the C code."""

    name: str  # of the array that it lies in; empty for constants
    numbers: np.ndarray  # flat float32; only those of constants mean anything

    @property
    def is_constant(self) -> bool:
        return not self.name


@dataclass(frozen=True, eq=False)
class View:
    """Part of a buffer. NumPy does the slicing and transposing, so no view can reach outside its buffer."""

    buffer: Buffer
    cells: np.ndarray  # a NumPy view of `buffer.numbers`

    @property
    def shape(self) -> Shape:
        return self.cells.shape

    @property
    def offset(self) -> int:
        return (self.cells.ctypes.data - self.buffer.numbers.ctypes.data) // 4

    @property
    def strides(self) -> Shape:
        return tuple(step // 4 if size > 1 else 0 for size, step in zip(self.shape, self.cells.strides, strict=True))

    def seen_as(self, cells: np.ndarray) -> "View":
        return View(self.buffer, cells)

    def part(self, axis: int, places: slice) -> "View":
        index = [slice(None)] * self.cells.ndim
        index[axis] = places
        return self.seen_as(self.cells[tuple(index)])

    def spread_to(self, shape: Shape) -> "View":
        return self.seen_as(np.broadcast_to(self.cells, shape))


@dataclass(frozen=True, eq=False)
class Formula:
    """An expression for each element. It becomes part of the loop of whatever reads it."""

    text: str  # C, with {0}, {1} and so on for the operands, each once and in that order
    operands: tuple["Tensor", ...]
    shape: Shape
    depth: int


Tensor = View | Formula


def checked_size(shape: Shape) -> int:
    if math.prod(shape) > MAX_NUMBERS:
        raise Unsupported(f"it has a tensor of {math.prod(shape):,} numbers, past the limit of {MAX_NUMBERS:,}")
    return math.prod(shape)


def named(name: str, shape: Shape) -> View:
    numbers = np.empty(checked_size(shape), np.float32)
    return View(Buffer(name, numbers), numbers.reshape(shape))


def constant(values: np.ndarray | float) -> View:
    checked_size(np.shape(values))
    numbers = np.array(values, np.float32, order="C").reshape(-1)
    return View(Buffer("", numbers), numbers.reshape(np.shape(values)))


def without_repeats(view: View) -> View:
    """A constant that broadcasts to this one, and has only one copy of rows or columns that are all equal."""
    cells = view.cells
    for axis in range(cells.ndim):
        first = cells.take([0], axis)
        if (cells == first).all():
            cells = first
    return constant(cells)


def literal(number: float) -> str:
    if math.isinf(number):
        return "INFINITY" if number > 0 else "-INFINITY"
    return f"{np.float32(number)!s}f"  # the shortest text that gives the same float
