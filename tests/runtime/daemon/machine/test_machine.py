"""Tests on a real SocketCAN interface, which `with-vcan` provides, if need be by booting a virtual machine."""

import os
import sys
import sysconfig
from dataclasses import replace
from pathlib import Path
from subprocess import run

import pytest
from support import ROOT
from support.live import QUICK, many_sensors
from support.stateful import car_bundle

import edgevs
from edgevs.simulator import bus

HERE = Path(__file__).parent


def with_vcan(shared, folder, command, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    script = shared / "with-vcan"
    if "OPENBLAS_CORETYPE" in environment:  # NumPy is then held to AVX2, which the script's emulated processor lacks
        script, text = folder / "with-vcan", script.read_text()
        script.write_text(text.replace("-cpu Nehalem", "-cpu Haswell"))
    command = ["bash", script, *command]
    return run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)


def bundle_from_a_table(folder):
    (folder / "car.dbc").write_text(bus.dbc_text())
    bus.write_drive(folder / "long.log", 1, 120)
    edgevs.decode(folder / "long.log", folder / "car.dbc", out=folder / "table.csv")
    edgevs.train(folder / "table.csv", sensors=["Shaft.Torque"], out=folder / "table-model", steps=30, max_inputs=3)
    edgevs.export(folder / "table-model", out=folder / "table-bundle", dbc=folder / "car.dbc")
    return folder / "table-bundle"


@pytest.mark.slow
def test_on_real_socketcan(shared, tmp_path):
    """All of on_socketcan.py shares one boot."""
    car = shared / "drives/fsae_ev"
    sensors, drives = ["INV_Torque_Feedback", "INV_Module_A_Temp"], sorted((car / "train").iterdir())[9:14]
    edgevs.train(drives, car / "2024CAR.dbc", sensors=sensors, out=tmp_path / "model", steps=60, max_inputs=5)
    edgevs.export(tmp_path / "model", out=tmp_path / "race")
    bus.write_drive(tmp_path / "simulated.log", 14, 12)
    done = with_vcan(
        shared,
        tmp_path,
        [sys.executable, "-m", "pytest", "-q", "--noconftest", "-p", "no:cacheprovider", HERE / "on_socketcan.py"],
        WITH_VCAN_TIMEOUT=1200,
        PYTEST_DISABLE_PLUGIN_AUTOLOAD=1,
        SIMULATED_BUNDLE=car_bundle(tmp_path / "simulated", memory=QUICK, levels=[]),
        SIMULATED_DRIVE=tmp_path / "simulated.log",
        TABLE_BUNDLE=bundle_from_a_table(tmp_path),
        RACE_BUNDLE=tmp_path / "race",
        RACE_DRIVE=car / "test/20250805_pitt_autox_24_01.log.gz",
        SIXTEEN_BUNDLE=many_sensors(tmp_path / "sixteen", [f"S{number}" for number in range(16)]),
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]


@pytest.mark.slow
@pytest.mark.skipif(not Path("/lib/systemd/systemd").exists(), reason="systemd is not installed")
def test_the_example_unit_under_a_real_systemd(shared, tmp_path):
    car_bundle(tmp_path / "bundle", memory=replace(QUICK, keeps=6000), levels=[])
    bus.write_drive(tmp_path / "drive.log", 14, 60)
    python = os.path.realpath(sys.executable)
    command = ["bash", HERE / "boot_systemd.sh", ROOT, python, sysconfig.get_path("purelib"), tmp_path]
    done = with_vcan(shared, tmp_path, command, WITH_VCAN_TIMEOUT=1500)
    output = (tmp_path / "output").read_text() if (tmp_path / "output").exists() else ""
    print(output)
    assert "all held" in output, done.stdout[-3000:] + done.stderr[-3000:]
