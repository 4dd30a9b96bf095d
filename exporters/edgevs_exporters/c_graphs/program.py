"""The body of one graph's C function: loops and calls of kernels, on scratch memory that is used again and again."""

from collections.abc import Callable, Sequence

import numpy as np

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
    literal,
    named,
    without_repeats,
)

ALIGNMENT = 8  # floats: the widest vector that the kernels use
_DEEPEST_FORMULA = 12


class Weights:
    """The constants of one graph or of many. Equal ones are kept once."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names: dict[bytes, str] = {}

    def name_of(self, numbers: np.ndarray) -> str:
        name = self._names.setdefault(numbers.tobytes(), f"w{len(self._names)}")
        self.arrays[name] = numbers
        return name

    @property
    def count(self) -> int:
        return sum(len(numbers) for numbers in self.arrays.values())


class Program:
    """`loop_hint` stands before each innermost loop. No round of such a loop depends on another."""

    def __init__(self, weights: Weights, loop_hint: str = "") -> None:
        self._weights, self._loop_hint = weights, loop_hint
        self._steps: list[list[str]] = []
        self._scratch: list[Buffer] = []
        self._lives: dict[Buffer, tuple[int, int]] = {}  # the first and the last step that uses it

    def new(self, shape: Shape) -> View:
        view = named(f"t{len(self._scratch)}", shape)
        self._scratch.append(view.buffer)
        return view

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
        views = [target]
        expression = self._expression(source, views)
        sizes, strides = _merged_axes(target.shape, [view.strides for view in views])
        indices = [f"i{depth}" for depth in range(len(sizes))]
        cells = [
            f"{self._name(view)}[{_index(view.offset, own, indices)}]" for view, own in zip(views, strides, strict=True)
        ]
        statement = f"{cells[0]} = {expression.format(*cells)};"
        self._steps.append(_nested(indices, sizes, statement, self._loop_hint))

    def _expression(self, source: Tensor, views: list[View]) -> str:
        """With a {number} for each view that it reads, which it adds to `views`."""
        if isinstance(source, Formula):
            return source.text.format(*(self._expression(operand, views) for operand in source.operands))
        if source.buffer.is_constant:
            source = without_repeats(source)
            if source.cells.size == 1:
                text = literal(source.cells.item())
                return f"({text})" if text.startswith("-") else text
        views.append(source.spread_to(views[0].shape))
        return f"{{{len(views) - 1}}}"

    def call(self, kernel: str, *arguments: View | int | None, batch: Shape = ()) -> None:
        """Call a kernel, once for each place in `batch`, which are the first axes of all the views."""
        views = [each for each in arguments if isinstance(each, View)]
        if not all(view.cells.size for view in views):
            raise Unsupported("it computes with an empty tensor")
        sizes, strides = _merged_axes(batch, [view.strides[: len(batch)] for view in views])
        indices = [f"i{depth}" for depth in range(len(sizes))]
        pointers = iter(
            f"&{self._name(view)}[{_index(view.offset, own, indices)}]"
            for view, own in zip(views, strides, strict=True)
        )
        texts = [next(pointers) if isinstance(each, View) else str(each or 0) for each in arguments]
        self._steps.append(_nested(indices, sizes, f"{kernel}({', '.join(texts)});"))

    def _name(self, view: View) -> str:
        """Also notes that the step being written uses it."""
        buffer, now = view.buffer, len(self._steps)
        if buffer.is_constant:
            return self._weights.name_of(buffer.numbers)
        first, _ = self._lives.get(buffer, (now, now))
        self._lives[buffer] = first, now
        return buffer.name

    def finish(self, arguments: Sequence[str]) -> tuple[list[str], int]:
        """The lines of the body, and the floats of scratch that they need."""
        places = _places([buffer for buffer in self._scratch if buffer in self._lives], self._lives.__getitem__)
        floats = max((place + _padded(buffer) for buffer, place in places.items()), default=0)
        if floats > 4 * MAX_NUMBERS:
            raise Unsupported(f"it needs {floats >> 18:,} MB of working memory, past the limit of 1,024 MB")
        used = {buffer.name for buffer in self._lives} | ({"scratch"} if places else set())
        lines = [
            f"float *const {buffer.name} = scratch + {places[buffer]};" for buffer in self._scratch if buffer in places
        ]
        lines += [f"(void){name};" for name in arguments if name not in used]
        return lines + [line for step in self._steps for line in step], floats


def _padded(buffer: Buffer) -> int:
    return -(-len(buffer.numbers) // ALIGNMENT) * ALIGNMENT


def _places(buffers: list[Buffer], life_of: Callable[[Buffer], tuple[int, int]]) -> dict[Buffer, int]:
    """The largest first, each at the lowest place that is free for all of its life."""
    places: dict[Buffer, int] = {}
    for buffer in sorted(buffers, key=_padded, reverse=True):
        first, last = life_of(buffer)
        neighbours = [other for other in places if life_of(other)[0] <= last and first <= life_of(other)[1]]
        place = 0
        for other in sorted(neighbours, key=places.__getitem__):
            if place + _padded(buffer) <= places[other]:
                break
            place = max(place, places[other] + _padded(other))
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


def _index(offset: int, strides: list[int], indices: list[str]) -> str:
    terms = [index if step == 1 else f"{step} * {index}" for index, step in zip(indices, strides, strict=True) if step]
    if offset or not terms:
        terms.append(str(offset))
    return " + ".join(terms)


def _nested(indices: list[str], sizes: list[int], statement: str, hint: str = "") -> list[str]:
    lines = [f"for (int {index} = 0; {index} < {size}; ++{index})" for index, size in zip(indices, sizes, strict=True)]
    if lines and hint:
        lines[-1] = f"{hint} {lines[-1]}"
    return ["    " * depth + line for depth, line in enumerate([*lines, statement])]
