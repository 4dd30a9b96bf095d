import pytest
from support import ROOT, TORQUE, fake_gpu, stateful

import edgevs
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines import onnx_runtime


def torque(bundle, name):
    opened = Bundle(bundle)
    return engines.open_engine(opened, opened.levels(TORQUE)[0], name)


@pytest.mark.parametrize("name", ["cuda", "ort-tensorrt"])
def test_a_gpu_provider_carries_a_state_and_has_tf32_off(tmp_path, monkeypatch, caplog, name):
    asked = fake_gpu.install_providers(monkeypatch)
    assert torque(stateful.car_bundle(tmp_path / "bundle"), name).name == name
    assert dict(asked[0])["CUDAExecutionProvider"] == {"use_tf32": "0"} and not caplog.text


def test_what_a_gpu_provider_leaves_to_the_cpu_is_told(monkeypatch, caplog):
    fake_gpu.install_providers(monkeypatch)
    assert torque(ROOT / "tests/releases/1.0/bundle", "cuda").name == "cuda"
    assert "runs that part on the CPU" in caplog.text


@pytest.mark.skipif(onnx_runtime.is_listed("cuda"), reason="has a GPU build")
def test_a_provider_asked_for_by_name_never_falls_back(tmp_path, monkeypatch):
    bundle = stateful.car_bundle(tmp_path / "bundle")
    with pytest.raises(edgevs.EdgevsError, match="onnxruntime-gpu"):
        torque(bundle, "cuda")
    monkeypatch.setattr(onnx_runtime, "is_listed", lambda _: True)  # as onnxruntime-gpu says with no GPU
    with pytest.raises(edgevs.EdgevsError, match="does not start"), pytest.warns(UserWarning):
        torque(bundle, "cuda")
