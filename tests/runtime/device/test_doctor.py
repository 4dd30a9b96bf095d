import json

import pytest
from support import cli
from support.stateful import car_bundle

from edgevs_runtime.device import doctor


def test_a_sound_machine_and_bundle_pass(tmp_path):
    found = json.loads(cli("doctor", "--bundle", car_bundle(tmp_path / "b"), "--json").stdout)
    states = {finding["topic"]: finding["state"] for finding in found["findings"]}
    assert found["ok"] and states["engine cpu"] == states["self-check on cpu"] == "ok"


def test_a_missing_bundle_fails(tmp_path):
    assert "edgevs export" in cli("doctor", "--bundle", tmp_path / "none", status=1).stdout


@pytest.fixture
def jetson(tmp_path, monkeypatch):
    """Gives the findings on a JetPack 6 that has these packages."""
    files = {
        "etc/nv_tegra_release": "# R36 (release), REVISION: 4.3, GCID: 1",
        "sys/class/net/can1/type": "280\n",
        "sys/class/net/can1/flags": "0x80\n",
        "dev/dri/renderD128": "",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(doctor, "_ROOT", tmp_path)
    monkeypatch.chdir(tmp_path)

    def findings(packages):
        monkeypatch.setattr(doctor, "_installed", lambda *names: {n: packages[n] for n in names if n in packages})
        return {finding.topic: finding for finding in doctor.doctor()}

    return findings


def test_a_jetson_with_a_link_down_and_clashing_packages(jetson):
    found = jetson({"onnxruntime": "1.23", "onnxruntime-gpu": "1.23", "numpy": "1.26"})
    assert found["JetPack"].detail == "JetPack 6 (Jetson Linux 36.4.3)"
    assert found["can1"].state == found["packages"].state == "problem"
    assert "ip link set can1 up" in found["can1"].fix and "pip uninstall" in found["packages"].fix
    assert not [finding for finding in found.values() if "pip install onnxruntime-gpu" in finding.fix]


def test_a_sound_jetson_is_never_told_to_uninstall_its_only_onnx_runtime(jetson):
    found = jetson({"onnxruntime": "1.23", "numpy": "2.2"})
    assert found["packages"].state == "ok" and "GPU access" not in found
    assert not [finding for finding in found.values() if "uninstall" in finding.fix]
    assert "--engine tensorrt" in found["engine cuda"].fix and ".[jetpack6]" in found["CUDA"].fix


@pytest.mark.parametrize(("numpy", "state"), [("2.2.6", "problem"), ("1.26.4", "ok")])
def test_nvidias_wheel_needs_numpy_1(jetson, numpy, state):
    assert jetson({"onnxruntime-gpu": "1.23", "numpy": numpy})["packages"].state == state


def test_a_user_who_may_not_open_the_gpu_is_told_the_groups(jetson, monkeypatch):
    monkeypatch.setattr(doctor.os, "access", lambda *_: False)
    assert "video,render" in jetson({})["GPU access"].fix


def test_a_provider_that_is_listed_but_does_not_start_is_a_problem(jetson, monkeypatch, recwarn):
    monkeypatch.setattr(doctor.onnx_runtime, "is_listed", lambda _: True)
    found = jetson({})
    assert (found["engine cpu"].state, found["engine cuda"].state) == ("ok", "problem")
