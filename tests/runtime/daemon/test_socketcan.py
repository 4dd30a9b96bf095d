"""Runs on_socketcan.py on a real SocketCAN interface, which `with-vcan` provides. All of it shares one boot."""

import os
import subprocess
import sys
from pathlib import Path

import edgevs


def test_on_real_socketcan(shared, bundle, tmp_path):
    car = shared / "drives/fsae_ev"
    sensors, drives = ["INV_Torque_Feedback", "INV_Module_A_Temp"], sorted((car / "train").iterdir())[9:14]
    edgevs.train(drives, car / "2024CAR.dbc", sensors=sensors, out=tmp_path / "model", steps=60, max_inputs=5)
    edgevs.export(tmp_path / "model", out=tmp_path / "race")
    environment = {
        "WITH_VCAN_TIMEOUT": "600",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "SIMULATED_BUNDLE": str(bundle),
        "RACE_BUNDLE": str(tmp_path / "race"),
        "RACE_DRIVE": str(car / "test/20250805_pitt_autox_24_01.log.gz"),
    }
    inner = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--noconftest",
        "-p",
        "no:cacheprovider",
        Path(__file__).with_name("on_socketcan.py"),
    ]
    done = subprocess.run(
        ["bash", shared / "with-vcan", *inner],
        cwd=tmp_path,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
