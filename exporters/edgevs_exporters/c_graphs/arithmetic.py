"""The operators that compute. Cheap ones become formulas that share a loop; the others call a kernel."""

import math
from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from edgevs_exporters.c_graphs.node import Node
from edgevs_exporters.c_graphs.program import LANES, Program
from edgevs_exporters.c_graphs.tensors import Tensor, Unsupported, View, constant, without_repeats
from edgevs_exporters.c_graphs.weights import fewest_bits

# Truth is 1 or 0, as a float. Each operand appears once, so that nothing is computed twice.
_FORMULAS = {
    "Abs": "fabsf({0})",
    "Add": "({0} + {1})",
    "Div": "({0} / {1})",
    "Equal": "(({0} == {1}) ? 1.0f : 0.0f)",
    "Erf": "erff({0})",
    "Greater": "(({0} > {1}) ? 1.0f : 0.0f)",
    "GreaterOrEqual": "(({0} >= {1}) ? 1.0f : 0.0f)",
    "Less": "(({0} < {1}) ? 1.0f : 0.0f)",
    "LessOrEqual": "(({0} <= {1}) ? 1.0f : 0.0f)",
    "Mul": "({0} * {1})",
    "Neg": "(-{0})",
    "Not": "(1.0f - {0})",
    "Reciprocal": "(1.0f / {0})",
    "Relu": "at_least({0}, 0.0f)",
    "Sqrt": "sqrtf({0})",
    "Sub": "({0} - {1})",
    "Where": "(({0} != 0.0f) ? {1} : {2})",
}
_CHAINS = {"Max": "larger({0}, {1})", "Min": "smaller({0}, {1})", "Sum": "({0} + {1})"}
_AGAINST_CONSTANTS = {"Max": "at_least({0}, {1})", "Min": "at_most({0}, {1})"}  # only the first can be NaN
_FUNCTIONS = ["Asinh", "Exp", "Log", "Sigmoid", "Tanh"]


def _formula(node: Node) -> Tensor:
    return node.program.formula(_FORMULAS[node.operator], *node.tensors())


def _link(program: Program, operator: str, first: Tensor, second: Tensor) -> Tensor:
    is_constant = isinstance(second, View) and second.buffer.is_constant
    texts = _CHAINS | _AGAINST_CONSTANTS if is_constant else _CHAINS
    return program.formula(texts[operator], first, second)


def _chain(node: Node) -> Tensor:
    result, *others = node.tensors()
    for other in others:
        result = _link(node.program, node.operator, result, other)
    return result


def _clip(node: Node) -> Tensor:
    result = node.tensor()
    for place, operator in ((1, "Max"), (2, "Min")):
        if node.has(place):
            result = _link(node.program, operator, result, node.tensor(place))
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


def _each(program: Program, function: str, tensor: Tensor) -> Tensor:
    """Vectors need a loop of their own. Without them, a call within a formula takes less code and scratch."""
    if not program.is_native:
        return program.formula(f"{function}_of({{0}})", tensor)
    source, target = program.dense(tensor), program.new(tensor.shape)
    program.call(f"each_{function}", target, source, source.cells.size)
    return target


def _function(node: Node) -> Tensor:
    return _each(node.program, node.operator.lower(), node.tensor())


def _softplus(node: Node) -> Tensor:
    """In a form that cannot overflow."""
    program, view = node.program, node.view()
    small = _each(program, "exp", program.formula("(-fabsf({0}))", view))
    rest = _each(program, "log", program.formula("(1.0f + {0})", small))
    return program.formula("(at_least({0}, 0.0f) + {1})", view, rest)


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
    powers = program.stored(_each(program, "exp", program.formula(_FORMULAS["Sub"], scores, highest)))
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


def _product(program: Program, left: View, right: View, bias: View | None = None) -> Tensor:
    """(..., row, depth) times (..., depth, column), plus a bias that broadcasts to the result."""
    depth = left.shape[-1]
    if right.shape[-2] != depth:
        raise ValueError(f"a matrix of {left.shape} is multiplied by one of {right.shape}")
    if bias is not None and bias.buffer.is_constant:
        bias = without_repeats(bias)
    if program.is_native:
        return _product_by_vectors(program, left, right, bias)
    is_one_row = bias is not None and math.prod(bias.shape[:-1]) == 1
    if depth == 1:
        result = program.formula(_FORMULAS["Mul"], left, right)
    elif is_one_row:
        return _plain_product(program, left, right, bias)
    else:
        result = _plain_product(program, left, right, None)
    return result if bias is None else program.formula(_FORMULAS["Add"], result, bias)


def _in_batches(program: Program, left: View, right: View, columns: int) -> tuple[View, View, View]:
    """Room for the product, and both factors with its first axes."""
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    target = program.new((*batch, left.shape[-2], columns))
    return target, left.spread_to((*batch, *left.shape[-2:])), right.spread_to((*batch, *right.shape[-2:]))


def _plain_product(program: Program, left: View, right: View, bias: View | None) -> View:
    """On dense matrices, since each argument of a call costs flash."""
    (rows, depth), columns = left.shape[-2:], right.shape[-1]
    right = constant(right.cells) if right.buffer.is_constant else program.dense(right)
    bits = fewest_bits(right.cells) if right.buffer.is_constant else 32
    scale = [] if bits == 32 else [program.weights.store(right.buffer.numbers, bits).scale]
    target, left, right = _in_batches(program, program.dense(left), right, columns)
    if bias is not None:
        bias = program.dense(bias.spread_to((*bias.shape[:-1], columns))).spread_to(target.shape)
    arguments = target, bias, left, right, rows, depth, columns, *scale
    program.call(f"product{bits}", *arguments, batch=target.shape[:-2], bits=bits)
    is_quick = bits == 32 and columns >= 8
    program.instructions += target.cells.size * depth * (2.6 * (1 + -columns % 8 / columns) if is_quick else 7)
    return target


def _product_by_vectors(program: Program, left: View, right: View, bias: View | None) -> View:
    (rows, depth), columns = left.shape[-2:], right.shape[-1]
    is_by_columns = not right.buffer.is_constant and right.strides[-2] == 1  # weights are laid out as the kernel likes
    by_dots = columns < LANES or is_by_columns
    left, right = program.in_rows(left), program.in_rows(_swapped(right) if by_dots else right)
    target, left, right = _in_batches(program, left, right, columns)
    if bias is not None:
        bias = program.in_rows(bias.spread_to((*bias.shape[:-1], columns))).spread_to(target.shape)
    operands = left, left.strides[-2], right, right.strides[-2], bias, bias.strides[-2] if bias else 0
    program.call("dots" if by_dots else "product", target, *operands, rows, depth, columns, batch=target.shape[:-2])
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
        result = program.stored(_product(program, left.seen_as(left.cells[None]), right))
        return result.seen_as(result.cells[..., 0, :])
    return program.stored(_product(program, left, right))


def _gemm(node: Node) -> Tensor:
    program, options = node.program, node.attributes
    left = _swapped(node.view(0)) if options.get("transA") else node.view(0)
    right = _swapped(node.view(1)) if options.get("transB") else node.view(1)
    alpha, beta = options.get("alpha", 1.0), options.get("beta", 1.0)
    if alpha == beta == 1:
        return _product(program, left, right, node.view(2) if node.has(2) else None)
    bias = node.tensor(2) if node.has(2) else 0.0
    return program.formula("(({0} * {1}) + ({2} * {3}))", alpha, _product(program, left, right), beta, bias)


ARITHMETIC: dict[str, Callable[[Node], Tensor | list[Tensor]]] = {
    **dict.fromkeys(_FORMULAS, _formula),
    **dict.fromkeys(_CHAINS, _chain),
    **dict.fromkeys(_FUNCTIONS, _function),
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
