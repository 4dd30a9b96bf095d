"""The steps of one graph: loops and calls of kernels, on scratch memory that is used again and again."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edgevs_exporters.c_graphs.steps import Form, Number, Step
from edgevs_exporters.c_graphs.tensors import (
    MAX_NUMBERS,
    Buffer,
    Formula,
    Shape,
    Tensor,
    Unsupported,
    View,
    checked_size,
    constant,
    named,
    without_repeats,
)
from edgevs_exporters.c_graphs.weights import ARRAYS, Weights
from edgevs_runtime.engines.base import PHASE

LANES = 8  # floats: the widest vector that the native kernels use
_DEEPEST_FORMULA = 12
_OF_A_STEP, _OF_AN_OPERAND, _OF_A_FUNCTION = 20, 4, 45  # instructions


class _InScratch(NamedTuple):
    """An index that is known once all buffers have their places."""

    buffer: Buffer
    offset: int


class Program:
    """A native one is for the kernels of vector_kernels.c, and any other for those of kernels.c."""

    def __init__(self, weights: Weights, is_native: bool) -> None:
        self.weights, self.is_native = weights, is_native
        self.instructions = 0.0  # roughly, on a Cortex-M4F
        self._steps: list[tuple[Form, list[Number | _InScratch]]] = []
        self._lives: dict[Buffer, tuple[int, int]] = {}  # the first and the last step that uses it

    def new(self, shape: Shape) -> View:
        return named("scratch", shape)

    def formula(self, text: str, *operands: Tensor | float) -> Tensor:
        tensors = [each if isinstance(each, View | Formula) else constant(each) for each in operands]
        shape = np.broadcast_shapes(*(each.shape for each in tensors))
        size = checked_size(shape)
        # A formula that is broadcast would be computed many times over.
        tensors = [self.stored(each) if checked_size(each.shape) < size else each for each in tensors]
        depth = 1 + max(each.depth if isinstance(each, Formula) else 0 for each in tensors)
        formula = Formula(text, tuple(tensors), shape, depth)
        return formula if depth < _DEEPEST_FORMULA else self.stored(formula)

    def stored(self, tensor: Tensor) -> View:
        return tensor if isinstance(tensor, View) else self._copy(tensor)

    def dense(self, tensor: Tensor) -> View:
        """With its elements side by side, in order."""
        view = self.stored(tensor)
        return view if view.cells.flags.c_contiguous else self._copy(view)

    def in_rows(self, tensor: Tensor) -> View:
        """With the elements of its last axis side by side."""
        view = self.stored(tensor)
        return view if view.shape[-1] == 1 or view.strides[-1] == 1 else self._copy(view)

    def reshaped(self, tensor: Tensor, shape: Sequence[int]) -> View:
        view = self.stored(tensor)
        cells = view.cells.reshape(shape)
        if cells.size and not np.may_share_memory(cells, view.cells):  # NumPy had to copy, and so must the C
            view = self._copy(view)
            cells = view.cells.reshape(shape)
        return view.seen_as(cells)

    def _copy(self, tensor: Tensor) -> View:
        if isinstance(tensor, View) and tensor.buffer.is_constant:
            return constant(tensor.cells)
        target = self.new(tensor.shape)
        self.assign(target, tensor)
        return target

    def assign(self, target: View, source: Tensor) -> None:
        """One nest of loops. `source` is broadcast to the target."""
        if not target.cells.size:
            return
        operands: list[View | float] = [target]
        expression = _expression(source, target.shape, operands)
        views = [each for each in operands if isinstance(each, View)]
        sizes, strides = _merged_axes(target.shape, [view.strides for view in views])
        numbers: list[Number | _InScratch] = [*sizes]
        own_strides = iter(strides)
        texts = [self._text(operand, own_strides, numbers) for operand in operands]
        self._steps.append((Form(len(sizes), f"{texts[0]} = {expression.format(*texts)};"), numbers))
        calls = _OF_A_FUNCTION * expression.count("_of(")
        self.instructions += _OF_A_STEP + target.cells.size * (_OF_AN_OPERAND * len(operands) + calls)

    def call(self, kernel: str, *arguments: View | Number | None, batch: Shape = (), bits: int = 32) -> None:
        """Call a kernel, once for each place in `batch`, which are the first axes of all the views.

        With fewer `bits`, the last view is a constant that is stored as integers.
        """
        views = [each for each in arguments if isinstance(each, View)]
        if not all(view.cells.size for view in views):
            raise Unsupported("it computes with an empty tensor")
        sizes, strides = _merged_axes(batch, [view.strides[: len(batch)] for view in views])
        numbers: list[Number | _InScratch] = [*sizes]
        own_strides, texts = iter(strides), []
        for argument in arguments:
            if isinstance(argument, View):
                own_bits = bits if argument is views[-1] else 32
                texts.append("&" + self._text(argument, own_strides, numbers, own_bits))
            else:
                texts.append("NULL" if argument is None else self._text(argument, own_strides, numbers))
        self._steps.append((Form(len(sizes), f"{kernel}({', '.join(texts)});"), numbers))
        self.instructions += _OF_A_STEP * (2 + math.prod(sizes)) + _OF_AN_OPERAND * views[0].cells.size

    def _text(
        self, operand: View | Number, strides: Iterator[list[int]], numbers: list[Number | _InScratch], bits: int = 32
    ) -> str:
        """Of a number, or of a view's element in the loops. What its {} stand for is added to `numbers`."""
        if not isinstance(operand, View):
            numbers.append(operand)
            return "{}"
        buffer, own_strides = operand.buffer, next(strides)
        if buffer.name == PHASE:
            return PHASE
        if buffer.is_constant:
            numbers.append(self.weights.store(buffer.numbers, bits).start + operand.offset)
        elif buffer.name == "scratch":
            now = len(self._steps)
            self._lives[buffer] = self._lives.get(buffer, (now, now))[0], now
            numbers.append(_InScratch(buffer, operand.offset))
        else:
            numbers.append(operand.offset)
        numbers += [stride for stride in own_strides if stride not in (0, 1)]
        terms = [f"i{depth}" if step == 1 else f"({{}} * i{depth})" for depth, step in enumerate(own_strides) if step]
        return f"{buffer.name or ARRAYS[bits]}[{' + '.join(['{}', *terms])}]"

    def finish(self) -> tuple[list[Step], int]:
        """The steps, and the floats of scratch that they need."""
        places = _places(self._lives, self._room)
        floats = max((place + self._room(buffer) for buffer, place in places.items()), default=0)
        if floats > 4 * MAX_NUMBERS:
            raise Unsupported(f"it needs {floats >> 18:,} MB of working memory, past the limit of 1,024 MB")

        def resolved(number: Number | _InScratch) -> Number:
            return places[number.buffer] + number.offset if isinstance(number, _InScratch) else number

        return [Step(form, tuple(map(resolved, numbers))) for form, numbers in self._steps], floats

    def _room(self, buffer: Buffer) -> int:
        return len(buffer.numbers) + (-len(buffer.numbers) % LANES if self.is_native else 0)


def _expression(source: Tensor, shape: Shape, operands: list[View | float]) -> str:
    """With a {number} for each view or single constant that it reads, which it adds to `operands`."""
    if isinstance(source, Formula):
        return source.text.format(*(_expression(operand, shape, operands) for operand in source.operands))
    if source.buffer.is_constant:
        source = without_repeats(source)
    is_single = source.buffer.is_constant and source.cells.size == 1 and not np.isnan(source.cells).any()
    operands.append(source.cells.item() if is_single else source.spread_to(shape))
    return f"{{{len(operands) - 1}}}"


def _places(lives: dict[Buffer, tuple[int, int]], room_of: Callable[[Buffer], int]) -> dict[Buffer, int]:
    """The largest first, each at the lowest place that is free for all of its life."""
    places: dict[Buffer, int] = {}
    for buffer in sorted(lives, key=room_of, reverse=True):
        first, last = lives[buffer]
        neighbours = [other for other in places if lives[other][0] <= last and first <= lives[other][1]]
        place = 0
        for other in sorted(neighbours, key=places.__getitem__):
            if place + room_of(buffer) <= places[other]:
                break
            place = max(place, places[other] + room_of(other))
        places[buffer] = place
    return places


def _merged_axes(shape: Shape, strides: list[Shape]) -> tuple[list[int], list[list[int]]]:
    """The fewest loops that cover a shape: neighbouring axes become one where every view runs straight through."""
    sizes: list[int] = []
    merged: list[list[int]] = [[] for _ in strides]
    for axis, size in enumerate(shape):
        if size == 1:
            continue
        pairs = list(zip(merged, strides, strict=True))
        if sizes and all(own[-1] == steps[axis] * size for own, steps in pairs):
            sizes[-1] *= size
            for own, steps in pairs:
                own[-1] = steps[axis]
        else:
            sizes.append(size)
            for own, steps in pairs:
                own.append(steps[axis])
    return sizes, merged
