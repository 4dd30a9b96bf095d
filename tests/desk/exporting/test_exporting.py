import shutil

import onnx
import pytest
from support import TORQUE

import edgevs
from edgevs.exporting import bundling
from edgevs.model.compact.cell import Cell
from edgevs_runtime.bundle.folder import Bundle


def test_graphs_are_static_standard_and_hold_only_their_own_inputs(bundle):
    opened = Bundle(bundle)
    sizes = []
    for graph in opened.levels(TORQUE):
        model = onnx.load_from_string(opened.onnx(graph))
        source = model.graph.input[0]
        assert [d.dim_value for d in source.type.tensor_type.shape.dim] == [
            1,
            len(graph.inputs),
            opened.manifest.window.features,
        ]
        assert [(o.domain, o.version) for o in model.opset_import] == [("", 17)] and {
            n.domain for n in model.graph.node
        } == {""}
        sizes.append(len(opened.onnx(graph)))
    assert sizes[0] > sizes[1]


def test_a_threshold_keeps_the_inputs_with_that_relevance_and_their_own_error(model, tmp_path):
    sensor = edgevs.explain(model).sensors[TORQUE]
    (graph,) = edgevs.export(model, sensors=["Torque"], out=tmp_path / "b", threshold=sensor.inputs[2].relevance)
    assert graph.inputs == [signal.name for signal in sensor.inputs[:3]]
    assert Bundle(tmp_path / "b").manifest.sensors[TORQUE].validation.rmse == sensor.rmse_by_inputs[3]


def test_a_graph_that_differs_from_the_model_fails_the_export_and_spares_the_old_bundle(model, own_bundle, monkeypatch):
    honest, before = bundling.to_onnx, (own_bundle / "manifest.json").read_bytes()

    def skewed(module, *arguments):
        module.sensors[0].path.path.head.out.weight.data *= 1.1
        return honest(module, *arguments)

    monkeypatch.setattr(bundling, "to_onnx", skewed)
    with pytest.raises(edgevs.CheckFailed, match="differs from the trained model"):
        edgevs.export(model, out=own_bundle)
    assert (own_bundle / "manifest.json").read_bytes() == before


@pytest.mark.parametrize(("tolerance", "weights"), [(10.0, "int8"), (0.001, "fp32")])
def test_int8_is_taken_only_where_validation_allows(model, tmp_path, monkeypatch, tolerance, weights):
    for name in ("RMS_TOLERANCE", "PEAK_TOLERANCE"):
        monkeypatch.setattr(bundling.checking, name, tolerance)
    assert edgevs.export(model, sensors=[TORQUE], out=tmp_path / "b", int8=True)[0].weights == weights
    edgevs.Runtime(tmp_path / "b").close()


@pytest.mark.parametrize("name", ["model.json", "weights.safetensors", "windows.safetensors"])
def test_a_damaged_model_is_named(model, tmp_path, name):
    shutil.copytree(model, tmp_path / "m")
    (tmp_path / "m" / name).write_bytes((model / name).read_bytes()[:-20])
    with pytest.raises(edgevs.EdgevsError, match=name):
        edgevs.export(tmp_path / "m", out=tmp_path / "b")


def test_a_mistake_in_the_served_pass_itself_fails_the_export(model, tmp_path, monkeypatch):
    honest = Cell.tick

    def forgetful(cell, token, rates, told_rates, last, phase, gain):
        return honest(cell, token, rates, told_rates, last._replace(newer=last.older), phase, gain)

    monkeypatch.setattr(Cell, "tick", forgetful)
    with pytest.raises(edgevs.CheckFailed, match="differs from the trained model"):
        edgevs.export(model, out=tmp_path / "b")
