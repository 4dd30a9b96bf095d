"""A torch module to an ONNX graph that every TensorRT from 8.6 on takes: opset 17, static shapes, float32."""

import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import onnx
import torch

from edgevs_runtime.engines.base import INPUT, OUTPUT
from edgevs_runtime.engines.onnx_runtime import COSTLY_REWRITES, import_onnxruntime

OPSET = 17
IR_VERSION = 8  # the one that came with opset 17, so that older runtimes load it


def to_onnx(module: torch.nn.Module, window: np.ndarray) -> bytes:
    """`module` maps (1, input, feature) to (1, output). `window` is an example of (input, feature)."""
    traced = io.BytesIO()
    # ONNX and TensorRT have this operator, but the exporter does not know of it.
    torch.onnx.register_custom_op_symbolic("aten::asinh", lambda graph, value: graph.op("Asinh", value), OPSET)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # the tracer warns that shapes become constants, which is the aim
        torch.onnx.export(
            module.eval(), (torch.from_numpy(window[None]),), traced,  # type: ignore[arg-type]
            input_names=[INPUT], output_names=[OUTPUT], opset_version=OPSET, dynamo=False,
        )  # fmt: skip
    return _folded(traced.getvalue())


def _folded(graph: bytes) -> bytes:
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
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())
