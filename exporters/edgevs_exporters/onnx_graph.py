"""A torch module to an ONNX graph that every TensorRT from 8.6 on takes: opset 17, static shapes, float32."""

import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch

from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import COSTLY_REWRITES, import_onnxruntime

OPSET = 17
IR_VERSION = 8  # the one that came with opset 17, so that older runtimes load it


def to_onnx(module: torch.nn.Module, window: np.ndarray, state_size: int = 0) -> bytes:
    """`window` is an example of (input, feature).

    `module` takes the window, and with a state also the state and the phase. It gives the estimate, then perhaps the
    spread and the novelty, and with a state the next state last. Each has a first dimension of 1.
    """
    arguments = [torch.from_numpy(window[None])]
    if state_size:
        arguments += [torch.zeros(1, state_size), torch.ones(1, 1)]
    traced = io.BytesIO()
    torch.onnx.register_custom_op_symbolic("aten::asinh", _asinh, OPSET)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # the tracer warns that shapes become constants, which is the aim
        given = module.eval()(*arguments)
        given = [given] if isinstance(given, torch.Tensor) else list(given)
        shapes = Shapes(window.shape[0], window.shape[1], given[0].shape[-1], state_size, has_doubt=len(given) > 2)
        if [tuple(tensor.shape) for tensor in given] != list(shapes.given.values()):
            raise ValueError(f"the module gives {[tensor.shape for tensor in given]}, not {shapes.given}")
        torch.onnx.export(
            module,
            tuple(arguments),
            traced,  # type: ignore[arg-type]
            input_names=list(shapes.taken),
            output_names=list(shapes.given),
            opset_version=OPSET,
            dynamo=False,
        )
    return _folded(traced.getvalue(), shapes)


def _asinh(graph: Any, value: Any) -> Any:
    """Written out, since ONNX Runtime's CUDA provider has no Asinh. The magnitude is used so that nothing cancels."""
    one, tiny = (graph.op("Constant", value_t=torch.tensor(number)) for number in (1.0, 1e-30))
    magnitude = graph.op("Abs", value)
    root = graph.op("Sqrt", graph.op("Add", graph.op("Mul", value, value), one))
    sign = graph.op("Div", value, graph.op("Add", magnitude, tiny))
    return graph.op("Mul", sign, graph.op("Log", graph.op("Add", magnitude, root)))


def _folded(graph: bytes, shapes: Shapes) -> bytes:
    """With all that is constant computed. ONNX Runtime's basic level uses only standard operators."""
    ort = import_onnxruntime()
    with tempfile.TemporaryDirectory() as scratch:
        options = ort.SessionOptions()
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(Path(scratch, "folded.onnx"))
        options.intra_op_num_threads = 1
        ort.InferenceSession(graph, options, ["CPUExecutionProvider"], disabled_optimizers=COSTLY_REWRITES)
        model = onnx.load(options.optimized_model_filepath)
    del model.opset_import[:]
    model.opset_import.append(onnx.helper.make_opsetid("", OPSET))
    model.ir_version = IR_VERSION
    del model.graph.value_info[:]
    # The exporter drops inputs that nothing reads, and may leave an output's shape open.
    for declared, tensors in ((model.graph.input, shapes.taken), (model.graph.output, shapes.given)):
        del declared[:]
        for name, shape in tensors.items():
            declared.append(onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape))
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())
