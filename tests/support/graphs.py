"""ONNX graphs written by hand, and the generated C run on them."""

import ctypes
import subprocess

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from edgevs_exporters.c_graphs import generate, generate_native
from edgevs_exporters.native import compiled
from edgevs_runtime.engines.base import Engine
from edgevs_runtime.engines.libraries import Library
from edgevs_runtime.engines.native import NativeEngine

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


def write_c(folder, graphs):
    code = generate(graphs)
    (folder / "graphs.c").write_text(code.source)
    (folder / "graphs.h").write_text(code.header)
    return code


class PortableEngine(Engine):
    """The C for control units, compiled for this machine."""

    name = "portable"

    def __init__(self, folder, graph, shapes, compiler="gcc", level="-O1"):
        super().__init__(shapes)
        self._scratch = np.full(write_c(folder, {"graph": graph}).scratch_floats, np.nan, np.float32)
        command = [compiler, *STRICT, level, "-shared", "-fPIC", "graphs.c", "-o", "portable.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self._function = ctypes.CDLL(str(folder / "portable.so")).graph

    def run(self):
        arrays = self.window, self.state, self.estimate, self.spread, self.novelty, self.next_state, self._scratch
        pointers = [ctypes.c_void_p(array.ctypes.data if array.size else None) for array in arrays]
        self._function(*pointers[:2], ctypes.c_float(self.phase[0]), *pointers[2:])
        return self.estimate

    def close(self):
        pass


def native_engine(folder, graph, shapes):
    code = generate_native(graph, "graph", shapes)
    (folder / "native.so").write_bytes(compiled(code.source))
    return NativeEngine(Library(folder / "native.so", code.weights, code.scratch_floats), shapes)
