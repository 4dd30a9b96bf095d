"""Cheaper arithmetic for a graph's matrix products.

Normalisation, LayerNorm and softmax use no matrix product, so they stay in FP32.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

_PRODUCTS = ("MatMul", "Gemm")


def with_fp16_products(graph: bytes) -> bytes:
    """For strongly typed TensorRT, which takes its precision from the graph alone."""
    model = onnx.load_from_string(graph)
    weights = {tensor.name: tensor for tensor in model.graph.initializer}
    nodes, halved = [], set()
    for node in model.graph.node:
        if node.op_type not in _PRODUCTS:
            nodes.append(node)
            continue
        for place, name in enumerate(node.input):
            node.input[place] = f"{name}:fp16"
            if name in halved:
                continue
            halved.add(name)
            if name in weights:
                half = numpy_helper.to_array(weights[name]).astype(np.float16)
                model.graph.initializer.append(numpy_helper.from_array(half, f"{name}:fp16"))
            else:
                nodes.append(helper.make_node("Cast", [name], [f"{name}:fp16"], to=TensorProto.FLOAT16))
        result, node.output[0] = node.output[0], f"{node.output[0]}:product"
        nodes += [node, helper.make_node("Cast", [node.output[0]], [result], to=TensorProto.FLOAT)]
    used = {name for node in nodes for name in node.input}
    kept = [tensor for tensor in model.graph.initializer if tensor.name in used]
    graph_proto = helper.make_graph(nodes, model.graph.name, model.graph.input, model.graph.output, kept)
    model.graph.CopyFrom(graph_proto)
    return bytes(model.SerializeToString())


def with_int8_weights(graph: bytes) -> bytes:
    """For ONNX Runtime on the CPU. Seven bits are used, since eight can overflow on x86 without VNNI."""
    from onnxruntime.quantization import QuantType, quantize_dynamic

    logging.disable(logging.WARNING)  # it advises on the root logger
    try:
        with tempfile.TemporaryDirectory() as scratch:
            source, target = Path(scratch, "fp32.onnx"), Path(scratch, "int8.onnx")
            source.write_bytes(graph)
            quantize_dynamic(
                source, target, ["MatMul"], per_channel=True, reduce_range=True, weight_type=QuantType.QInt8
            )
            return target.read_bytes()
    finally:
        logging.disable(logging.NOTSET)
