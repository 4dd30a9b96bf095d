import numpy as np
import pytest
from support.graphs import Builder

from edgevs_exporters.precision import with_fp16_products, with_int8_weights
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine

SHAPES = Shapes(1, 16, 16, state=16)


def slow_integrator(reads_through_a_product=True):
    """Its state keeps 0.9999 of itself at a step, which FP16 rounds to 1."""
    builder, random = Builder(), np.random.default_rng(0)
    op = builder.op
    gain = op("Gemm", op("Squeeze", "window", [0]), 1e-4 * random.normal(size=(16, 16)), np.full(16, 1e-5), transB=1)
    op("Add", op("MatMul", "state", 0.9999 * np.eye(16)), op("Mul", gain, "phase"), out="next_state")
    if reads_through_a_product:
        op("Gemm", "next_state", random.normal(size=(16, 16)), out="estimate")
    else:
        op("Relu", "next_state", out="estimate")
    return builder.onnx(SHAPES)


def after_many_steps(graph):
    engine = OnnxRuntimeEngine(graph, SHAPES)
    engine.window[...] = 1
    for _ in range(5000):
        engine.run()
        engine.state[:] = engine.next_state
    return engine.state, engine.estimate


@pytest.mark.parametrize("cheaper", [with_fp16_products, lambda g: with_fp16_products(g, False), with_int8_weights])
def test_a_slow_state_is_not_rounded_away(cheaper):
    (state, estimate), (exact_state, exact) = map(after_many_steps, (cheaper(slow_integrator()), slow_integrator()))
    np.testing.assert_allclose(state, exact_state, atol=1e-5)
    assert 1e-4 < np.abs(estimate - exact).max() < 0.3  # the rest is cheaper


@pytest.mark.parametrize("shape", [(1, 16, 16), (16,)])
def test_weights_that_are_no_matrix_are_not_quantised(shape):
    builder, shapes = Builder(), Shapes(1, 16, 16 if len(shape) > 1 else 1)
    builder.op("Reshape", builder.op("MatMul", "window", np.ones(shape)), [1, -1], out="estimate")
    graph = builder.onnx(shapes)
    assert with_int8_weights(graph) is graph


def test_a_graph_with_no_product_to_quantise_stays_as_it_is():
    graph = slow_integrator(reads_through_a_product=False)
    assert with_int8_weights(graph) is graph
