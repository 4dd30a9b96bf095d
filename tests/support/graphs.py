"""ONNX graphs written by hand, and the generated C run on them."""

import ctypes
import subprocess
from functools import cache

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edgevs_exporters.c_graphs import generate, generate_native
from edgevs_exporters.c_graphs.translation import OPERATORS
from edgevs_exporters.native import compiled
from edgevs_runtime.engines.base import Engine, Shapes
from edgevs_runtime.engines.libraries import Library
from edgevs_runtime.engines.native import NativeEngine

ROWS, COLUMNS = 7, 12  # of the window of the graph of all operators
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wdouble-promotion", "-Wshadow", "-Wvla"]


class Builder:
    def __init__(self):
        self.nodes, self.constants = [], []

    def op(self, kind, *operands, out=None, **attributes):
        """Operands are names, lists or ints for int64 constants, and anything else for float32 ones.

        `out` is the result's name, or a number of results.
        """
        several = isinstance(out, int)
        names = [f"t{len(self.nodes)}.{n}" for n in range(out)] if several else [out or f"t{len(self.nodes)}"]
        self.nodes.append(helper.make_node(kind, [self._named(each) for each in operands], names, **attributes))
        return names if several else names[0]

    def _named(self, operand):
        if isinstance(operand, str):
            return operand
        array = np.asarray(operand, np.int64 if isinstance(operand, list | int) else np.float32)
        self.constants.append(numpy_helper.from_array(array, f"constant{len(self.constants)}"))
        return self.constants[-1].name

    def onnx(self, shapes):
        taken, given = (
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in tensors.items()]
            for tensors in (shapes.taken, shapes.given)
        )
        graph = helper.make_graph(self.nodes, "by hand", taken, given, self.constants)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8).SerializeToString()


def _cases(op):
    """Every operator, in sizes on both sides of a vector's, and on views that are sliced, reversed and transposed."""
    weights = np.random.default_rng(0).normal
    x = op("Squeeze", "window", [0])
    turned, cube = op("Transpose", x), op("Reshape", x, [0, 3, -1])
    odd = op("Slice", x, [-1, 1], [-99, 99], [0, 1], [-2, 3])
    row, few = op("Gather", x, -2), op("Slice", x, [2, 0], [3, 3])
    positive = op("Add", op("Abs", x), 0.1)
    for name in ("Abs", "Asinh", "Erf", "Exp", "Identity", "Neg", "Relu", "Sigmoid", "Softplus", "Tanh"):
        yield from (op(name, odd), op(name, few), op(name, x))
    yield from (op(name, positive) for name in ("Log", "Reciprocal", "Sqrt"))
    for name in ("Add", "Sub", "Mul", "Max", "Min", "Sum"):
        yield from (op(name, x, row), op(name, weights(size=(ROWS, 1)), op("Neg", row)), op(name, odd, -0.5))
    yield from (op("Div", x, positive), op("Max", x, row, 0.3), op("Pow", x, 2.0), op("Pow", positive, -1.5))
    yield from (op("Clip", x, -0.5, 0.7), op("Clip", x, "", 0.7), op("Add", x, np.tile(weights(size=COLUMNS), (7, 1))))
    for name in ("Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual"):
        yield from (op("Where", op(name, x, row), x, 2.0), op("Cast", op("Not", op(name, x, row)), to=1))
    for axes in ([0], [-1], [1], [0, 2], None):
        yield op("ReduceSum", cube, axes or "", keepdims=0)
        yield from (op(name, cube, axes=axes) for name in ("ReduceMax", "ReduceMean", "ReduceMin"))
    yield from (op("Softmax", x), op("Softmax", cube, axis=1), op("Softmax", op("Sub", turned, 1e3)))
    yield op("LayerNormalization", x, weights(size=COLUMNS), weights(size=COLUMNS))
    yield op("LayerNormalization", cube, weights(size=(3, 4)), axis=1, epsilon=0.1)
    for rows, columns in ((1, 1), (1, 75), (2, 43), (3, 7), (5, 8), (7, 17), (4, 64)):
        left = op("Slice", x, [0, 1], [rows, COLUMNS])
        yield op("Gemm", left, weights(size=(columns, 11)), weights(size=columns), transB=1)
        yield op("Gemm", left, weights(size=(11, columns)), weights(size=(rows, 1)))
    yield from (op("Gemm", x, x, transB=1), op("Gemm", x, x, row, transA=1), op("Gemm", x, turned, 1.0, alpha=0.5))
    yield from (op("MatMul", x, row), op("MatMul", row, turned), op("MatMul", weights(size=(3, ROWS)), x))
    yield from (op("MatMul", cube, op("Transpose", cube, perm=[0, 2, 1])), op("MatMul", cube, weights(size=(4, 9))))
    yield from (op("MatMul", weights(size=(2, 1, 5, 3)), cube), op("MatMul", weights(size=3), cube))
    yield from (op("Concat", x, op("Neg", x), weights(size=(ROWS, 2)), axis=-1), op("Flatten", cube, axis=2))
    yield from (op("Gather", x, [[3, 4], [-1, 0]], axis=1), op("Tile", odd, [2, 3]), op("Expand", row, [2, 1, 1]))
    for places in ([1, 0, 3, 2, 5, 4], [9, 2], [4, 4, 4], [11, 7, 3, 10, 6, 2], [0, 1, 5, 6, 7], [6]):
        yield from (op("Gather", x, places, axis=1), op("Gather", turned, places))
    yield from (op("Pad", odd, [1, 0, 0, 2], 9.0), op("Unsqueeze", turned, [0, -1]))
    yield from (*op("Split", x, [5, 7], axis=1, out=2), *op("Split", turned, out=3))


@cache
def graph_of_all_operators():
    """A graph whose estimates are the results of all cases, and the operator behind each estimate."""
    builder = Builder()
    results = list(_cases(builder.op))
    kinds = {name: node.op_type for node in builder.nodes for name in node.output}
    assert set(kinds.values()) == set(OPERATORS)
    flat = [builder.op("Reshape", name, [1, -1]) for name in results]
    builder.op("Concat", *flat, axis=1, out="estimate")
    inferred = onnx.shape_inference.infer_shapes(onnx.load_from_string(builder.onnx(Shapes(ROWS, COLUMNS, None))))
    sizes = {
        each.name: each.type.tensor_type.shape.dim[-1].dim_value
        for each in inferred.graph.value_info
        if each.name in flat
    }
    operators = np.repeat([kinds[name] for name in results], [sizes[name] for name in flat])
    shapes = Shapes(ROWS, COLUMNS, len(operators))
    return builder.onnx(shapes), shapes, operators


def write_c(folder, graphs):
    code = generate(graphs)
    (folder / "graphs.c").write_text(code.source)
    (folder / "graphs.h").write_text(code.header)
    return code


class PortableEngine(Engine):
    """The C for control units, compiled for this machine."""

    name = "portable"

    def __init__(self, folder, graph, shapes, compiler="gcc", level="-O1", beside=()):
        """The code is written for the graphs `beside` it too. `number` says which one runs, and its own is 0."""
        super().__init__(shapes)
        self.number, self.code = 0, write_c(folder, {str(n): each for n, each in enumerate([graph, *beside])})
        self._scratch = np.full(self.code.scratch_floats, np.nan, np.float32)
        command = [compiler, *STRICT, level, "-shared", "-fPIC", "graphs.c", "-o", "portable.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self._function = ctypes.CDLL(str(folder / "portable.so")).edgevs_graph

    def run(self):
        arrays = self.window, self.state, self.estimate, self.spread, self.novelty, self.next_state, self._scratch
        pointers = [ctypes.c_void_p(array.ctypes.data if array.size else None) for array in arrays]
        self._function(self.number, *pointers[:2], ctypes.c_float(self.phase[0]), *pointers[2:])
        return self.estimate

    def close(self):
        pass


def native_engine(folder, graph, shapes):
    code = generate_native(graph, "graph", shapes)
    (folder / "native.so").write_bytes(compiled(code.source))
    return NativeEngine(Library(folder / "native.so", code.weights, code.scratch_floats), shapes)
