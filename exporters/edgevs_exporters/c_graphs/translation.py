"""One ONNX graph to the steps of a C function. The graph is untrusted: only its numbers get into the code."""

from collections import Counter
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError  # type: ignore[import-untyped,unused-ignore]

from edgevs_exporters.c_graphs.arithmetic import ARITHMETIC
from edgevs_exporters.c_graphs.moves import MOVES
from edgevs_exporters.c_graphs.node import Node, Value
from edgevs_exporters.c_graphs.program import Program
from edgevs_exporters.c_graphs.steps import Step
from edgevs_exporters.c_graphs.tensors import Formula, Unsupported, View, constant, named
from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.engines.base import INPUT, OUTPUT, SPREAD, STATE, Shapes, Tensors

OPERATORS = MOVES | ARITHMETIC
MAX_NODES = 10_000
_OPSETS = range(13, 19)  # in which these operators mean what they mean here
_STILL_USABLE = "The bundle still runs with --engine cpu"


def translate(content: bytes, label: str, program: Program, shapes: Shapes | None = None) -> tuple[list[Step], int]:
    """The steps, and their floats of scratch. `shapes` are those of the caller's buffers, which the graph must have."""
    try:
        return _translate(onnx.load_from_string(content), program, shapes)
    except Unsupported as error:
        raise EdgevsError(f"{label} cannot be turned into C: {error}. {_STILL_USABLE}") from error
    except (DecodeError, ValueError, LookupError, TypeError, ArithmeticError) as error:
        raise EdgevsError(f"{label} is not a sound graph: {first_line(error)}. Export the bundle again") from error


def _translate(model: Any, program: Program, shapes: Shapes | None) -> tuple[list[Step], int]:
    graph = model.graph
    _check_operators(model)
    shapes = _checked_shapes(graph, shapes)
    values: dict[str, Value] = {tensor.name: _array(tensor) for tensor in graph.initializer}
    values |= {name: named(name, shape) for name, shape in shapes.taken.items()}
    outputs = {name: named(name, shape) for name, shape in shapes.given.items()}
    readers = Counter(name for node in graph.node for name in node.input)
    for node in graph.node:
        results = _results(node, values, program, outputs.get(node.output[0]))
        for name, value in zip(node.output, results, strict=True):
            if name in outputs:
                value = _written(program, outputs.pop(name), value)
            elif isinstance(value, Formula) and readers[name] > 1:
                value = program.stored(value)
            values[name] = value
    for name, target in outputs.items():  # those that are constants
        _written(program, target, values[name])
    return program.finish()


def _check_operators(model: Any) -> None:
    nodes = model.graph.node
    if len(nodes) > MAX_NODES:
        raise Unsupported(f"it has {len(nodes):,} nodes, past the limit of {MAX_NODES:,}")
    if any(node.op_type == "DynamicQuantizeLinear" for node in nodes):
        raise Unsupported("it has INT8 weights. Export it again without --int8")
    for node in nodes:
        if node.domain not in ("", "ai.onnx") or node.op_type not in (*OPERATORS, "Constant"):
            raise Unsupported(f"there is no code for its operator {node.op_type[:60]!a}")
    opsets = [entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")]
    if not opsets or opsets[0] not in _OPSETS:
        raise Unsupported(f"its opset is not one of {_OPSETS[0]} to {_OPSETS[-1]}")


def _declared(tensors: Any) -> Tensors:
    if any(each.type.tensor_type.elem_type != onnx.TensorProto.FLOAT for each in tensors):
        raise ValueError("its inputs and outputs are not all float32")
    return {each.name: tuple(size.dim_value for size in each.type.tensor_type.shape.dim) for each in tensors}


def _checked_shapes(graph: Any, shapes: Shapes | None) -> Shapes:
    taken, given = _declared(graph.input), _declared(graph.output)
    if shapes is None:
        _, inputs, features = taken[INPUT]
        state = taken[STATE][1] if STATE in taken else 0
        shapes = Shapes(inputs, features, given[OUTPUT][1], state, SPREAD in given)
    if (taken, given) != (shapes.taken, shapes.given):
        raise ValueError(f"it has the tensors {taken | given}, not {shapes.taken | shapes.given}")
    return shapes


def _array(tensor: Any) -> np.ndarray:
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        raise ValueError("it takes weights from another file")
    return np.asarray(onnx.numpy_helper.to_array(tensor))


def _results(node: Any, values: dict[str, Value], program: Program, target: View | None) -> list[Value]:
    attributes = {each.name: onnx.helper.get_attribute_value(each) for each in node.attribute}
    if node.op_type == "Constant":
        if not isinstance(attributes.get("value"), onnx.TensorProto):
            raise Unsupported("it has a Constant that is no tensor")
        return [_array(attributes["value"])]
    inputs = [values[name] if name else None for name in node.input]
    results = OPERATORS[node.op_type](Node(program, node.op_type, inputs, attributes, len(node.output), target))
    return [*results] if isinstance(results, list) else [results]


def _written(program: Program, target: View, value: Value) -> View:
    if value.shape != target.shape:
        raise ValueError(f"its {target.buffer.name} has the shape {value.shape}, not {target.shape}")
    if value is not target:
        program.assign(target, constant(value) if isinstance(value, np.ndarray) else value)
    return target
