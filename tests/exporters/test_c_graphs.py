import platform
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, stateful
from support.graphs import (
    COLUMNS,
    ROWS,
    STRICT,
    Builder,
    PortableEngine,
    graph_of_all_operators,
    native_engine,
    write_c,
)

import edgevs
from edgevs_exporters import c_graphs
from edgevs_exporters.precision import with_int8_weights
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.checking import excess, run_checks
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="there is no gcc")


def start(kind, folder, graph, shapes, monkeypatch):
    compiler = kind.split()[1]
    if not shutil.which(compiler) or ("-mno-avx" in kind and platform.machine() != "x86_64"):
        pytest.skip(f"this machine cannot run {kind}")
    if kind.startswith("portable"):
        return PortableEngine(folder, graph, shapes, compiler, "-O0")
    monkeypatch.setenv("CC", kind.removeprefix("native "))
    return native_engine(folder, graph, shapes)


@pytest.mark.parametrize("kind", ["portable gcc", "portable clang", "native gcc", "native clang -mno-avx -O1"])
def test_every_operator_agrees_with_onnx_runtime(tmp_path, monkeypatch, kind):
    graph, shapes, operators = graph_of_all_operators()
    ours, theirs = start(kind, tmp_path, graph, shapes, monkeypatch), OnnxRuntimeEngine(graph, shapes)
    for seed in range(5):
        ours.window[...] = theirs.window[...] = np.random.default_rng(seed).normal(size=(ROWS, COLUMNS)) * (1 + seed)
        assert not set(operators[~np.isclose(ours.run(), theirs.run(), rtol=2e-5, atol=2e-5 * (1 + seed))])


@pytest.mark.parametrize("kind", ["portable gcc", "native gcc"])
def test_functions_are_right_over_all_floats_and_pass_a_nan_on(tmp_path, monkeypatch, kind):
    magnitudes = np.concatenate([np.geomspace(1e-30, 1e38, 500), np.linspace(0, 100, 1000), [np.inf]])
    x = np.concatenate([magnitudes, -magnitudes, [np.nan]]).astype(np.float32).astype(float)
    with np.errstate(all="ignore"):
        expected = {
            ("Exp",): np.exp(x),
            ("Log",): np.log(x),
            ("Tanh",): np.tanh(x),
            ("Sigmoid",): 1 / (1 + np.exp(-x)),
            ("Asinh",): np.arcsinh(x),
            ("Relu",): np.maximum(x, 0),
            ("Clip", -1.0, 1.0): np.clip(x, -1, 1),
        }
        rounded = np.concatenate([*expected.values(), [np.nan]]).astype(np.float32)
    builder, shapes = Builder(), Shapes(1, len(x), len(rounded))
    row = builder.op("Squeeze", "window", [0])
    parts = [builder.op(name, row, *limits) for name, *limits in expected]
    builder.op("Concat", *parts, builder.op("ReduceMax", row), axis=1, out="estimate")
    engine = start(kind, tmp_path, builder.onnx(shapes), shapes, monkeypatch)
    engine.window[0] = x
    np.testing.assert_allclose(engine.run(), rounded, rtol=1e-5, atol=1e-36)


@pytest.mark.parametrize("native", [False, True])
def test_the_code_stays_inside_its_buffers(tmp_path, native):
    graph, shapes, _ = graph_of_all_operators()
    if native:
        code = c_graphs.generate_native(graph, "graph", shapes)
        (tmp_path / "graphs.c").write_text(code.source)
        call = f"edgevs_graph(floats_of({len(code.weights)}), "
    else:
        code, call = write_c(tmp_path, {"graph": graph}), "edgevs_graph(0, "
    call += (
        f"floats_of({ROWS * COLUMNS}), 0, 1, floats_of({shapes.sensors}), 0, 0, 0, floats_of({code.scratch_floats}))"
    )
    (tmp_path / "main.c").write_text(
        '#include <stdlib.h>\n#include "graphs.c"\n#define floats_of(count) calloc(count, sizeof(float))\n'
        f"int main(void) {{ {call}; _Exit(0); }}\n"
    )
    sanitise = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["gcc", *sanitise, "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "main"], check=True)


@pytest.mark.parametrize("which", ["release 1.0", "stateful"])
def test_a_bundles_graph_passes_its_self_check(tmp_path, which):
    bundle = Bundle(stateful.car_bundle(tmp_path / "b") if which == "stateful" else ROOT / "tests/releases/1.0/bundle")
    graph = bundle.manifest.graphs[0]
    engine, expected = (
        PortableEngine(tmp_path, bundle.onnx(graph), Shapes.of(bundle.manifest, graph)),
        bundle.checks(graph),
    )
    assert excess(run_checks(engine, expected.windows), expected, graph).max() < 0.01


def test_graphs_share_their_weights_and_need_only_maths(tmp_path):
    bundle = Bundle(stateful.car_bundle(tmp_path / "bundle"))
    graphs = {f"graph{place}": bundle.onnx(graph) for place, graph in enumerate(bundle.manifest.graphs)}
    apart = sum(c_graphs.generate({name: graph}).weight_bytes for name, graph in graphs.items())
    assert write_c(tmp_path, graphs).weight_bytes < 0.4 * apart
    subprocess.run(["gcc", *STRICT, "-O2", "-Wstack-usage=512", "-c", "graphs.c"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "graphs.o"], cwd=tmp_path, text=True)
    assert not re.findall(r" [bBdDC] ", symbols)  # data that can change
    assert set(re.findall(r" U (\w+)", symbols)) <= {"memcpy", "memset", "__stack_chk_fail"}


def random_graph(random, shapes):
    """Some of a fixed list of steps, each with its own sizes and numbers."""
    builder = Builder()
    x, width = builder.op("Squeeze", "window", [0]), shapes.features
    for kind in ["MatMul", "Tanh", "Add", "Softmax", "MatMul", "Mul", "Relu", "Add"]:
        if random.random() < 0.3:
            continue
        if kind == "MatMul":
            matrix = random.normal(size=(width, random.choice([1, 3, 8, 13])))
            x, width = builder.op(kind, x, matrix), matrix.shape[1]
        elif kind in ("Add", "Mul"):
            x = builder.op(kind, x, random.normal(size=random.choice([1, width])))
        else:
            x = builder.op(kind, x)
    builder.op("MatMul", x, random.normal(size=(width, shapes.sensors)), out="estimate")
    return builder.onnx(shapes)


def test_graphs_that_differ_in_steps_and_sizes_share_one_function(tmp_path):
    random, shapes = np.random.default_rng(0), Shapes(1, 9, 4)
    graphs = [random_graph(random, shapes) for _ in range(40)]
    ours = PortableEngine(tmp_path, graphs[0], shapes, beside=graphs[1:])
    for number, graph in enumerate(graphs):
        ours.number = number
        theirs = OnnxRuntimeEngine(graph, shapes)
        ours.window[...] = theirs.window[...] = random.normal(size=(1, 9))
        np.testing.assert_allclose(ours.run(), theirs.run(), rtol=1e-4, atol=1e-5)
    assert ours.code.steps < 0.5 * sum(c_graphs.generate({"graph": graph}).steps for graph in graphs)


def one_node(kind, *operands, **attributes):
    builder = Builder()
    builder.op(kind, builder.op("Squeeze", "window", [0]), *operands, out="estimate", **attributes)
    return builder.onnx(Shapes(1, 16, 16))


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (lambda: one_node("Cos"), "no code for its operator 'Cos'. The bundle still runs with --engine cpu"),
        (lambda: one_node("Relu", domain="other"), "no code for its operator"),
        (lambda: with_int8_weights(one_node("MatMul", np.eye(16))), "without --int8"),
        (lambda: one_node("Expand", [1 << 40, 16]), "past the limit"),
        (lambda: one_node("Reshape", "window"), "not constant"),
        (lambda: one_node("Gather", [16], axis=1), "not a sound graph"),
        (lambda: one_node("MatMul", np.eye(17)), "not a sound graph"),
        (lambda: one_node("Tile", [1, 2]), "has the shape"),
        (lambda: one_node("Add", np.nan), "not a number"),
        (lambda: b"not a graph", "not a sound graph"),
    ],
)
def test_a_graph_that_cannot_become_c_is_refused_with_its_cause(graph, cause):
    with pytest.raises(edgevs.EdgevsError, match=f"^some.onnx .*{cause}"):
        c_graphs.generate({"some.onnx": graph()})


def test_a_graph_must_fit_the_callers_buffers_and_the_limit_of_weights(monkeypatch):
    graph = one_node("MatMul", np.eye(16))
    with pytest.raises(edgevs.EdgevsError, match="has the tensors"):
        c_graphs.generate({"graph": graph}, shapes={"graph": replace(Shapes(1, 16, 16), sensors=1)})
    monkeypatch.setattr(c_graphs, "MAX_WEIGHTS", 255)
    with pytest.raises(edgevs.EdgevsError, match="more than 255 weights"):
        c_graphs.generate({"graph": graph})
