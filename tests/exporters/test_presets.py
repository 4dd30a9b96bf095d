"""The graphs that training really makes, on every engine that can be tried without a GPU."""

import shutil

import numpy as np
import onnx
import pytest
from support import write_table
from support.graphs import PortableEngine

import edgevs
from edgevs.model.settings import PRESETS
from edgevs_exporters.c_graphs.translation import OPERATORS
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.checking import self_check

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="there is no gcc")
ON_EVERY_GPU = set(OPERATORS) - {"Asinh"}


def assert_runs_everywhere(path, folder, monkeypatch):
    monkeypatch.setenv("EDGEVS_CACHE", str(folder / "cache"))
    monkeypatch.setenv("CC", "gcc -O0")
    bundle = Bundle(path)
    assert all(engine.checked for engine in edgevs.build(path, target="cpu"))
    for place, graph in enumerate(bundle.manifest.graphs):
        assert {node.op_type for node in onnx.load_from_string(bundle.onnx(graph)).graph.node} <= ON_EVERY_GPU
        own = folder / f"graph{place}"
        own.mkdir()
        self_check(
            PortableEngine(own, bundle.onnx(graph), Shapes.of(bundle.manifest, graph), level="-O0"), bundle, graph
        )


def test_the_default_model(bundle, tmp_path, monkeypatch):
    assert_runs_everywhere(bundle, tmp_path, monkeypatch)


@pytest.mark.parametrize("preset", sorted(set(PRESETS) - {"default"}))
def test_the_other_presets(tmp_path, monkeypatch, preset):
    a, b = np.random.default_rng(0).normal(size=(2, 3000)).cumsum(axis=1)
    table = write_table(tmp_path / "run.csv", time=np.arange(3000) / 10, a=a, b=b, y=a * b)
    small = {"width": 16, "hidden": 16, "layers": min(PRESETS[preset].layers, 2), "batch": 16, "search": "none"}
    edgevs.train(table, sensors=["y"], preset=preset, settings=small, steps=2, out=tmp_path / "model")
    edgevs.export(tmp_path / "model", out=tmp_path / "bundle")
    assert_runs_everywhere(tmp_path / "bundle", tmp_path, monkeypatch)
