"""What each release promised. Add a folder to releases/ for a new one; never change those that are there."""

import json
import re
import subprocess
from itertools import islice
from pathlib import Path

import can
import numpy as np
import pandas as pd
import pytest
from support import EDGEVS, ROOT
from support.surface import surface

import edgevs
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.daemon.state_file import read_state

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def assert_readings_are_the_releases(release, bundle, tmp_path):
    edgevs.replay(release / "drive.log.gz", bundle, out=tmp_path / "readings.csv")
    found, expected = pd.read_csv(tmp_path / "readings.csv"), pd.read_csv(release / "readings.csv")
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=0, atol=0.01)


@each_release
def test_its_bundle_gives_its_readings(release, tmp_path):
    assert_readings_are_the_releases(release, release / "bundle", tmp_path)


@each_release
def test_its_model_explains_exports_and_can_be_added_to(release, car, tmp_path):
    assert all(sensor.inputs for sensor in edgevs.explain(release / "model").sensors.values())
    edgevs.train(
        car / "new.log", car / "car.dbc", sensors=["Volume"], from_model=release / "model", steps=5, out=tmp_path / "m"
    )
    for model in (release / "model", tmp_path / "m"):
        edgevs.export(model, out=tmp_path / "bundle")
        assert_readings_are_the_releases(release, tmp_path / "bundle", tmp_path)


@each_release
def test_its_config_runs(release):
    command = [*EDGEVS, "run", "--config", release / "edgevs.toml", "--duration", "120"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        readings = [json.loads(line) for line in islice(daemon.stdout, 8)]
        daemon.terminate()
        daemon.communicate()
    assert daemon.returncode == 0
    assert {reading["sensor"] for reading in readings} == {"Shaft.Torque"}
    assert np.diff([reading["time"] for reading in readings]).min() == pytest.approx(0.2, abs=1e-3)


@pytest.mark.parametrize("release", [path for path in RELEASES if path.name != "1.0"], ids=lambda path: path.name)
def test_its_saved_state_goes_on_as_if_nothing_had_stopped(release):
    """The state was saved 30 s into the drive. Release 1.0 had none."""
    saved_at, sensor = 1_700_000_030, "Winding.MotorTemp"
    with edgevs.Runtime(release / "bundle", [sensor]) as runtime:
        restored = runtime._pipeline.restore(read_state(release / "state.json").snapshot(), saved_at * SECOND)
        frames = [frame for frame in can.LogReader(release / "drive.log.gz") if frame.timestamp > saved_at]
        readings = [reading for frame in frames for reading in runtime.feed(frame)]
    expected = pd.read_csv(release / "readings.csv").tail(len(readings))
    assert restored.sensors == [sensor] and len(readings) > 90
    assert [reading.time for reading in readings] == pytest.approx(list(expected["time"]), rel=0, abs=1e-3)
    assert [reading.value for reading in readings] == pytest.approx(list(expected[sensor]), abs=0.01)
    assert {reading.status for reading in readings[10:]} == {"ok"}  # windows refill; a cold state would need 168 ticks


@each_release
def test_its_options_and_functions_are_all_there_and_none_needs_more(release):
    promised, now = set((release / "surface.txt").read_text().splitlines()), set(surface())
    assert not [line for line in promised - now if line.removesuffix(" (required)") not in now]  # it may need less
    assert not [
        line for line in now - promised if "(required)" in line and re.sub(r"\(\w+\).*", "()", line) in promised
    ]
    assert not [line for line in now - promised if "(required)" in line and line.rsplit(" ", 2)[0] in promised]


def test_the_docs_list_every_public_name_and_setting():
    docs = {name: (ROOT / "docs" / name).read_text() for name in ("python.md", "training.md")}
    assert not [name for name in edgevs.__all__ if f"`{name}" not in docs["python.md"]]
    assert not [
        line for line in surface() if line.startswith("setting ") and f"`{line.split()[1]}`" not in docs["training.md"]
    ]
