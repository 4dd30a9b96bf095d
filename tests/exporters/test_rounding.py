import shutil

import numpy as np
import pytest
from support.graphs import Builder, PortableEngine

from edgevs_exporters import c_graphs
from edgevs_exporters.rounding import Rounding
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine

SHAPES = Shapes(1, 64, 5)
SHARED, OWN, FACTORS = 64 * 64, 64 * 5, 64


def graph_of(seed):
    shared, own = np.random.default_rng(0), np.random.default_rng(seed)
    builder = Builder()
    x = builder.op("Mul", builder.op("Squeeze", "window", [0]), shared.uniform(0.9, 1, FACTORS))
    hidden = builder.op("Tanh", builder.op("MatMul", x, shared.normal(size=(64, 64)) / 8))
    builder.op("Gemm", hidden, own.normal(size=(5, 64)) / 8, transB=1, out="estimate")
    return builder.onnx(SHAPES)


GRAPHS = {"a": graph_of(1), "b": graph_of(2)}


def estimates(engine):
    engine.window[...] = np.random.default_rng(3).normal(size=(1, 64))
    return engine.run().copy()


@pytest.mark.skipif(not shutil.which("gcc"), reason="there is no gcc")
@pytest.mark.parametrize(("bits", "error"), [(16, 1e-4), (8, 3e-2)])
def test_the_c_stores_rounded_matrices_as_integers_and_gives_what_their_graph_gives(tmp_path, bits, error):
    rounding = Rounding(GRAPHS, lambda *_: True, [bits])
    rounding.save(10**9)
    first, second = rounding.graphs.values()
    ours = PortableEngine(tmp_path, first, SHAPES, beside=[second])
    assert ours.code.weight_bytes == (SHARED + 2 * OWN) * bits // 8 + 4 * FACTORS
    np.testing.assert_allclose(estimates(ours), estimates(OnnxRuntimeEngine(first, SHAPES)), atol=2e-6)
    assert error / 30 < np.abs(estimates(ours) - estimates(OnnxRuntimeEngine(GRAPHS["a"], SHAPES))).max() < error


def test_no_more_is_rounded_than_is_needed_and_what_sensors_share_comes_last():
    rounding, whole = Rounding(GRAPHS, lambda *_: True), c_graphs.generate(GRAPHS).weight_bytes
    assert rounding.save(2 * OWN + 1) == 2 * 2 * OWN == whole - c_graphs.generate(rounding.graphs).weight_bytes


def test_a_matrix_stays_exact_in_all_graphs_if_rounding_it_harms_one():
    rounding = Rounding(GRAPHS, lambda key, _: key == "a")
    assert rounding.save(10**9) == 3 * OWN
    assert rounding.graphs["b"] == GRAPHS["b"]
    assert c_graphs.generate(rounding.graphs).weight_bytes == 4 * (SHARED + OWN + FACTORS) + OWN
