"""Cheaper arithmetic for a graph's matrix products.

Normalisation, LayerNorm and softmax use no matrix product, so they stay in FP32. So does every product that leads to
the next state: a slow state adds up its errors over hours, which no self-check is long enough to see.
"""

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edgevs_runtime.engines.base import NEXT_STATE

_PRODUCTS = ("MatMul", "Gemm")


def _behind_the_state(graph: Any) -> set[str]:
    """The names of all tensors that the next state depends on."""
    names = {NEXT_STATE}
    for node in reversed(graph.node):
        if names.intersection(node.output):
            names.update(node.input)
    return names


def with_fp16_products(graph: bytes, has_fp32_products: bool = True) -> bytes:
    """For strongly typed TensorRT, which takes its precision from the graph alone.

    For a GPU without FP32 products, those that must stay exact are written as sums of elementwise products.
    """
    model = onnx.load_from_string(graph)
    rewriter, exact = _Rewriter(model.graph), _behind_the_state(model.graph)
    for node in model.graph.node:
        if node.op_type in _PRODUCTS and node.output[0] not in exact:
            rewriter.add_in_fp16(node)
        elif node.op_type in _PRODUCTS and not has_fp32_products:
            rewriter.add_written_out(node)
        else:
            rewriter.nodes.append(node)
    used = {name for node in rewriter.nodes for name in node.input} | {each.name for each in model.graph.output}
    kept = [tensor for name, tensor in rewriter.constants.items() if name in used]
    model.graph.CopyFrom(
        helper.make_graph(rewriter.nodes, model.graph.name, model.graph.input, model.graph.output, kept)
    )
    return bytes(model.SerializeToString())


class _Rewriter:
    def __init__(self, graph: Any) -> None:
        self.nodes: list[Any] = []
        self.constants = {tensor.name: tensor for tensor in graph.initializer}
        self._halved: set[str] = set()

    def add_in_fp16(self, node: Any) -> None:
        result = node.output[0]
        node.input[:] = [name and self._in_fp16(name) for name in node.input]
        node.output[0] = f"{result}:product"
        self.nodes += [node, helper.make_node("Cast", [node.output[0]], [result], to=TensorProto.FLOAT)]

    def _in_fp16(self, name: str) -> str:
        half = f"{name}:fp16"
        if name in self.constants:
            self._constant(half, numpy_helper.to_array(self.constants[name]).astype(np.float16))
        elif name not in self._halved:
            self.nodes.append(helper.make_node("Cast", [name], [half], to=TensorProto.FLOAT16))
            self._halved.add(name)
        return half

    def add_written_out(self, node: Any) -> None:
        """(..., row, depth, 1) times (..., 1, depth, column), summed over the depth."""
        options = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        left, right, *bias = filter(None, node.input)
        left = self._add("Transpose", left, perm=[1, 0]) if options.get("transA") else left
        right = self._add("Transpose", right, perm=[1, 0]) if options.get("transB") else right
        terms = self._add("Mul", self._add("Unsqueeze", left, [-1]), self._add("Unsqueeze", right, [-3]))
        result = self._add("Mul", self._add("ReduceSum", terms, [-2], keepdims=0), options.get("alpha", 1.0))
        if bias:
            result = self._add("Add", result, self._add("Mul", bias[0], options.get("beta", 1.0)))
        self.nodes.append(helper.make_node("Identity", [result], node.output))

    def _add(self, operator: str, first: str, second: str | list[int] | float | None = None, **attributes: Any) -> str:
        result = f"written out {len(self.nodes)}"
        if isinstance(second, list | float):
            second = self._constant(
                f"{result}:operand", np.array(second, np.int64 if isinstance(second, list) else "f4")
            )
        self.nodes.append(helper.make_node(operator, [first, second] if second else [first], [result], **attributes))
        return result

    def _constant(self, name: str, values: np.ndarray) -> str:
        self.constants[name] = numpy_helper.from_array(values, name)
        return name


def with_int8_weights(graph: bytes) -> bytes:
    """For ONNX Runtime on the CPU. Where no product may be changed, it gives the graph as it is."""
    from onnxruntime.quantization import QuantType, quantize_dynamic

    model = onnx.load_from_string(graph)
    exact = _behind_the_state(model.graph)
    for place, node in enumerate(model.graph.node):
        node.name = f"node{place}"
    # The quantiser's scales for each column fit only a matrix, and with other weights the graph fails when it runs.
    matrices = {tensor.name for tensor in model.graph.initializer if len(tensor.dims) == 2}
    products = [node for node in model.graph.node if node.op_type in _PRODUCTS]
    kept = [node.name for node in products if node.output[0] in exact or node.input[1] not in matrices]
    kept += [f"{name}_MatMul" for name in kept]  # the name of a Gemm, once the quantiser has split it
    logging.disable(logging.WARNING)  # it advises on the root logger
    try:
        with tempfile.TemporaryDirectory() as scratch:
            source, target = Path(scratch, "fp32.onnx"), Path(scratch, "int8.onnx")
            source.write_bytes(model.SerializeToString())
            quantize_dynamic(
                source,
                target,
                ["MatMul"],
                per_channel=True,
                reduce_range=True,  # seven bits, since eight can overflow on x86 without VNNI
                weight_type=QuantType.QInt8,
                nodes_to_exclude=kept,
            )
            smaller = target.read_bytes()
    finally:
        logging.disable(logging.NOTSET)
    is_changed = any(node.op_type == "MatMulInteger" for node in onnx.load_from_string(smaller).graph.node)
    return smaller if is_changed else graph
