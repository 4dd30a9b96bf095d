"""The operators that only move numbers. Most give another view of the same memory, and so need no code."""

import math
from collections.abc import Callable
from itertools import accumulate

import numpy as np

from edgevs_exporters.c_graphs.node import Node
from edgevs_exporters.c_graphs.tensors import Tensor, Unsupported, View, checked_size, constant

_MOST_GATHERED_RUNS, _LONGEST_PATTERN = 4096, 16


def _reshape(node: Node) -> View:
    tensor, shape = node.tensor(), node.integers(1)
    if not node.attributes.get("allowzero"):
        shape = [size or tensor.shape[axis] for axis, size in enumerate(shape)]
    return node.program.reshaped(tensor, shape)


def _flatten(node: Node) -> View:
    tensor, axis = node.tensor(), node.attributes.get("axis", 1)
    return node.program.reshaped(tensor, [math.prod(tensor.shape[:axis]), math.prod(tensor.shape[axis:])])


def _squeeze(node: Node) -> View:
    view = node.view()
    return view.seen_as(view.cells.squeeze(tuple(node.integers(1, "axes")) or None))


def _unsqueeze(node: Node) -> View:
    view = node.view()
    return view.seen_as(np.expand_dims(view.cells, tuple(node.integers(1, "axes"))))


def _transpose(node: Node) -> View:
    view = node.view()
    return view.seen_as(view.cells.transpose(node.attributes.get("perm")))


def _expand(node: Node) -> View:
    view = node.view()
    shape = np.broadcast_shapes(view.shape, tuple(node.integers(1)))
    checked_size(shape)
    return view.spread_to(shape)


def _slice(node: Node) -> View:
    view, starts, ends = node.view(), node.integers(1), node.integers(2)
    axes = node.integers(3) or range(len(starts))
    steps = node.integers(4) or [1] * len(starts)
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        view = view.part(axis, slice(start, end, step))
    return view


def _split(node: Node) -> list[Tensor]:
    view = node.view()
    axis = node.axis(0, len(view.shape))
    sizes = node.integers(1, "split") or [-(-view.shape[axis] // node.outputs)] * node.outputs
    return [view.part(axis, slice(end - size, end)) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def _joined(node: Node, parts: list[Tensor], axis: int) -> View:
    shapes = [list(part.shape) for part in parts]
    sizes = [own.pop(axis) for own in shapes]
    if any(own != shapes[0] for own in shapes):
        raise ValueError(f"the parts of {node.operator} do not fit together")
    shape = (*shapes[0][:axis], sum(sizes), *shapes[0][axis:])
    joined = node.target if node.target is not None and node.target.shape == shape else node.program.new(shape)
    for part, size, end in zip(parts, sizes, accumulate(sizes), strict=True):
        node.program.assign(joined.part(axis, slice(end - size, end)), part)
    return joined


def _concat(node: Node) -> View:
    parts = node.tensors()
    return _joined(node, parts, node.axis(0, len(parts[0].shape)))


def _gather(node: Node) -> View:
    view, indices = node.view(), node.indices(1)
    axis = node.axis(0, len(view.shape))
    places = np.arange(view.shape[axis])[indices.ravel()]
    gathered = _in_a_pattern(view, axis, places) or _in_runs(node, view, axis, places)
    return node.program.reshaped(gathered, [*view.shape[:axis], *indices.shape, *view.shape[axis + 1 :]])


def _in_a_pattern(view: View, axis: int, places: np.ndarray) -> View | None:
    """Places that two nested loops can visit, such as 1, 0, 3, 2, are a view with two axes in place of the one."""
    for inner in (size for size in range(1, min(len(places), _LONGEST_PATTERN) + 1) if len(places) % size == 0):
        grid = places.reshape(-1, inner)
        steps = [np.unique(np.diff(grid, axis=along)) for along in (0, 1)]
        if all(len(own) <= 1 for own in steps):
            first = view.part(axis, slice(places[0], None)).cells
            shape, strides = list(first.shape), list(first.strides)
            shape[axis : axis + 1] = grid.shape
            strides[axis : axis + 1] = [int(own.sum()) * view.cells.strides[axis] for own in steps]
            return view.seen_as(np.lib.stride_tricks.as_strided(first, shape, strides))
    return None


def _in_runs(node: Node, view: View, axis: int, places: np.ndarray) -> View:
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    if len(runs) > _MOST_GATHERED_RUNS:
        raise Unsupported(f"its Gather takes more than {_MOST_GATHERED_RUNS:,} separate pieces")
    return _joined(node, [view.part(axis, slice(run[0], run[-1] + 1)) for run in runs], axis)


def _tile(node: Node) -> View:
    view = node.view()
    pairs = list(zip(node.integers(1), view.shape, strict=True))
    shape = tuple(repeats * size for repeats, size in pairs)
    checked_size(shape)
    with_gaps = view.seen_as(np.expand_dims(view.cells, tuple(range(0, 2 * len(pairs), 2))))
    return node.program.reshaped(with_gaps.spread_to(tuple(size for pair in pairs for size in pair)), shape)


def _pad(node: Node) -> View:
    tensor, pads = node.tensor(), node.integers(1)
    if node.attributes.get("mode", b"constant") != b"constant" or min(pads) < 0 or node.has(3):
        raise Unsupported("its Pad does more than add a constant")
    before, after = pads[: len(tensor.shape)], pads[len(tensor.shape) :]
    padded = inside = node.program.new(tuple(map(sum, zip(before, tensor.shape, after, strict=True))))
    node.program.assign(padded, node.tensor(2) if node.has(2) else constant(0))
    for axis, size in enumerate(tensor.shape):
        inside = inside.part(axis, slice(before[axis], before[axis] + size))
    node.program.assign(inside, tensor)
    return padded


MOVES: dict[str, Callable[[Node], Tensor | list[Tensor]]] = {
    "Concat": _concat,
    "Expand": _expand,
    "Flatten": _flatten,
    "Gather": _gather,
    "Identity": Node.tensor,
    "Pad": _pad,
    "Reshape": _reshape,
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _squeeze,
    "Tile": _tile,
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
}
