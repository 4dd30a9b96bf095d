import json

from support import cli

from edgevs_runtime.device import doctor


def test_a_sound_machine_and_bundle_pass(bundle):
    found = json.loads(cli("doctor", "--bundle", bundle, "--json").stdout)
    states = {finding["topic"]: finding["state"] for finding in found["findings"]}
    assert found["ok"] and states["engine cpu"] == states["self-check on cpu"] == "ok"


def test_a_missing_bundle_fails(tmp_path):
    assert "edgevs export" in cli("doctor", "--bundle", tmp_path / "none", status=1).stdout


def test_a_jetson_with_a_link_down_and_clashing_packages(tmp_path, monkeypatch):
    files = {
        "etc/nv_tegra_release": "# R36 (release), REVISION: 4.3, GCID: 1",
        "sys/class/net/can1/type": "280\n",
        "sys/class/net/can1/flags": "0x80\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(doctor, "_ROOT", tmp_path)
    monkeypatch.setattr(doctor.importlib.metadata, "version", lambda _: "1.20")
    found = {finding.topic: finding for finding in doctor.doctor()}
    assert found["JetPack"].detail == "JetPack 6 (Jetson Linux 36.4.3)"
    assert found["can1"].state == found["packages"].state == "problem"
    assert "ip link set can1 up" in found["can1"].fix and "pip uninstall" in found["packages"].fix
