"""The operators that compute. Cheap ones become formulas that share a loop; the others call a kernel."""

import math
from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from edgevs_exporters.c_graphs.node import Node
from edgevs_exporters.c_graphs.program import ALIGNMENT, Program
from edgevs_exporters.c_graphs.tensors import Tensor, Unsupported, View, constant, without_repeats

# Truth is 1 or 0, as a float. Each operand appears once, so that nothing is computed twice.
_FORMULAS = {
    "Abs": "fabsf({0})",
    "Add": "({0} + {1})",
    "Div": "({0} / {1})",
    "Equal": "(float)({0} == {1})",
    "Erf": "erff({0})",
    "Greater": "(float)({0} > {1})",
    "GreaterOrEqual": "(float)({0} >= {1})",
    "Less": "(float)({0} < {1})",
    "LessOrEqual": "(float)({0} <= {1})",
    "Mul": "({0} * {1})",
    "Neg": "(-{0})",
    "Not": "(1.0f - {0})",
    "Reciprocal": "(1.0f / {0})",
    "Relu": "larger({0}, 0.0f)",
    "Sqrt": "sqrtf({0})",
    "Sub": "({0} - {1})",
    "Where": "({0} != 0.0f ? {1} : {2})",
}
_CHAINS = {"Max": "larger({0}, {1})", "Min": "smaller({0}, {1})", "Sum": "({0} + {1})"}
_KERNELS = {"Asinh": "each_asinh", "Exp": "each_exp", "Log": "each_log", "Sigmoid": "each_sigmoid", "Tanh": "each_tanh"}


def _formula(node: Node) -> Tensor:
    return node.program.formula(_FORMULAS[node.operator], *node.tensors())


def _chain(node: Node) -> Tensor:
    result, *others = node.tensors()
    for other in others:
        result = node.program.formula(_CHAINS[node.operator], result, other)
    return result


def _clip(node: Node) -> Tensor:
    result = node.tensor()
    for place, text in ((1, _CHAINS["Max"]), (2, _CHAINS["Min"])):
        if node.has(place):
            result = node.program.formula(text, result, node.tensor(place))
    return result


def _cast(node: Node) -> Tensor:
    if node.attributes["to"] != TensorProto.FLOAT:
        raise Unsupported("its Cast gives another type than float32")
    return node.tensor()


def _pow(node: Node) -> Tensor:
    base, exponent = node.view(), node.inputs[1]
    if isinstance(exponent, np.ndarray) and exponent.shape == () and exponent == 2:
        return node.program.formula(_FORMULAS["Mul"], base, base)
    return node.program.formula("powf({0}, {1})", base, node.tensor(1))


def _each(program: Program, kernel: str, tensor: Tensor) -> View:
    source, target = program.dense(tensor), program.new(tensor.shape)
    program.call(kernel, target, source, source.cells.size)
    return target


def _kernel(node: Node) -> View:
    return _each(node.program, _KERNELS[node.operator], node.tensor())


def _softplus(node: Node) -> Tensor:
    """In a form that cannot overflow."""
    program, view = node.program, node.view()
    small = _each(program, "each_exp", program.formula("(-fabsf({0}))", view))
    rest = _each(program, "each_log", program.formula("(1.0f + {0})", small))
    return program.formula("(larger({0}, 0.0f) + {1})", view, rest)


def _reduced(program: Program, kernel: str, tensor: Tensor, axis: int) -> View:
    """The axis stays, with a size of 1."""
    source, shape = program.dense(tensor), tensor.shape
    target = program.new((*shape[:axis], 1, *shape[axis + 1 :]))
    program.call(kernel, target, source, math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
    return target


def _reduce(node: Node) -> Tensor:
    program, result = node.program, node.tensor()
    shape, asked = result.shape, node.integers(1, "axes")
    if not asked and node.attributes.get("noop_with_empty_axes"):
        return result
    axes = sorted({range(len(shape))[axis] for axis in asked or range(len(shape))})
    if node.operator == "ReduceMin":
        result = program.formula(_FORMULAS["Neg"], result)
    for axis in axes:
        result = _reduced(program, "sums" if node.operator in ("ReduceSum", "ReduceMean") else "maxima", result, axis)
    if not node.attributes.get("keepdims", 1):
        result = program.reshaped(result, [size for axis, size in enumerate(shape) if axis not in axes])
    if node.operator == "ReduceMean":
        return program.formula(_FORMULAS["Div"], result, math.prod(shape[axis] for axis in axes))
    return program.formula(_FORMULAS["Neg"], result) if node.operator == "ReduceMin" else result


def _softmax(node: Node) -> Tensor:
    program, scores = node.program, node.program.dense(node.tensor())
    axis = node.axis(-1, len(scores.shape))
    highest = _reduced(program, "maxima", scores, axis)
    powers = _each(program, "each_exp", program.formula(_FORMULAS["Sub"], scores, highest))
    return program.formula(_FORMULAS["Div"], powers, _reduced(program, "sums", powers, axis))


def _layer_normalization(node: Node) -> Tensor:
    program, source = node.program, node.program.dense(node.tensor())
    width = math.prod(source.shape[node.axis(-1, len(source.shape)) :])
    target = program.new(source.shape)
    epsilon = constant(node.attributes.get("epsilon", 1e-5))
    program.call("standardise", target, source, epsilon, source.cells.size // width, width)
    scaled = program.formula(_FORMULAS["Mul"], target, node.tensor(1))
    return program.formula(_FORMULAS["Add"], scaled, node.tensor(2)) if node.has(2) else scaled


def _swapped(view: View) -> View:
    return view.seen_as(view.cells.swapaxes(-1, -2))


def _product(program: Program, left: View, right: View, bias: View | None = None) -> View:
    """(..., row, depth) times (..., depth, column), plus a bias that broadcasts to the result."""
    (rows, depth), columns = left.shape[-2:], right.shape[-1]
    if right.shape[-2] != depth:
        raise ValueError(f"a matrix of {left.shape} is multiplied by one of {right.shape}")
    # Weights can be laid out as the kernel likes; that depends on their shape alone, so graphs still share them.
    is_by_columns = not right.buffer.is_constant and right.strides[-2] == 1
    by_dots = columns < ALIGNMENT or is_by_columns
    left, right = program.in_rows(left), program.in_rows(_swapped(right) if by_dots else right)
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    left, right = left.spread_to((*batch, *left.shape[-2:])), right.spread_to((*batch, *right.shape[-2:]))
    target = program.new((*batch, rows, columns))
    if bias is not None:
        bias = without_repeats(bias) if bias.buffer.is_constant else bias
        bias = program.in_rows(bias.spread_to((*bias.shape[:-1], columns))).spread_to(target.shape)
    operands = left, left.strides[-2], right, right.strides[-2], bias, bias.strides[-2] if bias else 0
    program.call("dots" if by_dots else "product", target, *operands, rows, depth, columns, batch=batch)
    return target


def _matmul(node: Node) -> View:
    program, left, right = node.program, node.view(0), node.view(1)
    if len(right.shape) == 1:
        result = _matmul_of_matrices(program, left, right.seen_as(right.cells[:, None]))
        return result.seen_as(result.cells[..., 0])
    return _matmul_of_matrices(program, left, right)


def _matmul_of_matrices(program: Program, left: View, right: View) -> View:
    if len(right.shape) == 2:  # all rows meet the same matrix, so one call does
        result = _product(program, program.reshaped(left, [-1, left.shape[-1]]), right)
        return program.reshaped(result, [*left.shape[:-1], right.shape[-1]])
    if len(left.shape) == 1:
        result = _product(program, left.seen_as(left.cells[None]), right)
        return result.seen_as(result.cells[..., 0, :])
    return _product(program, left, right)


def _gemm(node: Node) -> Tensor:
    program, options = node.program, node.attributes
    left = _swapped(node.view(0)) if options.get("transA") else node.view(0)
    right = _swapped(node.view(1)) if options.get("transB") else node.view(1)
    alpha, beta = options.get("alpha", 1.0), options.get("beta", 1.0)
    if alpha == beta == 1:
        return _product(program, left, right, node.view(2) if node.has(2) else None)
    bias = node.tensor(2) if node.has(2) else 0.0
    return program.formula("({0} * {1} + {2} * {3})", alpha, _product(program, left, right), beta, bias)


ARITHMETIC: dict[str, Callable[[Node], Tensor | list[Tensor]]] = {
    **dict.fromkeys(_FORMULAS, _formula),
    **dict.fromkeys(_CHAINS, _chain),
    **dict.fromkeys(_KERNELS, _kernel),
    **dict.fromkeys(["ReduceMax", "ReduceMean", "ReduceMin", "ReduceSum"], _reduce),
    "Cast": _cast,
    "Clip": _clip,
    "Gemm": _gemm,
    "LayerNormalization": _layer_normalization,
    "MatMul": _matmul,
    "Pow": _pow,
    "Softmax": _softmax,
    "Softplus": _softplus,
}
