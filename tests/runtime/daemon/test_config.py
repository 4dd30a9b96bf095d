import shutil
import subprocess
import sys

import pytest
from support import ROOT

import edgevs
from edgevs_runtime.daemon import config


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('bundle = "b"\nsensor = ["a"]', "line 2: unknown key 'sensor'. Did you mean 'sensors'"),
        ('[[channel]]\nnmae = "x"', r"line 2: unknown key 'nmae' in channel\[0\]"),
        ('[metrics]\nport = "x"', "line 2: metrics.port: Expected int, got str"),
        ("[metrics]\nport = 70000", "<= 65535"),
        ("[file]", "missing required field path"),
        ("bundle = ", "is not TOML"),
        ("version = 2\nfuture = 1", "Upgrade edgevs"),
    ],
)
def test_mistakes_are_named_with_their_place(tmp_path, text, complaint):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(edgevs.EdgevsError, match=complaint):
        config.read_settings(tmp_path / "c.toml")


def test_paths_count_from_the_file_and_metrics_stay_on_loopback(tmp_path):
    (tmp_path / "c.toml").write_text('bundle = "b"\n[metrics]\nport = 9000', "utf-8-sig")
    found = config.to_config(config.read_settings(tmp_path / "c.toml"), "")
    assert (found.bundle, found.metrics.host, found.publish) == (str(tmp_path / "b"), "127.0.0.1", None)


def test_a_rate_is_not_mistaken_for_a_j1939_sender():
    assert config.parse_rates(["M@00.V", "M@17.V@0.5"]) == {"M@00.V": None, "M@17.V": 0.5}


def test_the_example_config_is_valid_and_transmits_nothing():
    assert config.to_config(config.read_settings(ROOT / "examples/edgevs.toml"), "").publish is None


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    unit = (ROOT / "examples/edgevs.service").read_text()
    (tmp_path / "edgevs.service").write_text(
        unit.replace("/opt/edgevs/venv/bin/edgevs", sys.executable)
    )  # it must exist
    done = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / "edgevs.service"], capture_output=True, text=True, check=False
    )
    assert (done.returncode, [line for line in done.stderr.splitlines() if "edgevs" in line]) == (0, [])
