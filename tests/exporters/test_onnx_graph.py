import numpy as np
import onnx
import torch

from edgevs_exporters.onnx_graph import to_onnx
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine


class Reader(torch.nn.Module):
    """As a cheaper level may be: it hands the state back, and ignores the phase."""

    def forward(self, window, state, phase):
        estimate = window[:, 0].asinh() + state[:, :1]
        return estimate, estimate.abs(), torch.ones(1, 5), state


def test_a_module_gets_the_whole_contract_and_no_asinh():
    window = np.array([[-1e6, -0.5, 0, 1e-3, 40]], np.float32)
    graph = to_onnx(Reader(), window, state_size=2)
    assert "Asinh" not in {node.op_type for node in onnx.load_from_string(graph).graph.node}
    engine = OnnxRuntimeEngine(graph, Shapes(1, 5, 5, state=2, has_doubt=True))
    engine.window[...], engine.state[:] = window, [1, 2]
    np.testing.assert_allclose(engine.run(), np.arcsinh(window[0]) + 1, atol=2e-6)
    assert engine.next_state.tolist() == [1, 2] and engine.novelty.tolist() == [1] * 5
