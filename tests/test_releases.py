"""What each release promised. Add a folder to releases/ for a new one; never change those that are there."""

import json
import re
import subprocess
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import EDGEVS, ROOT
from support.surface import surface

import edgevs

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


@each_release
def test_its_options_and_functions_are_all_there_and_none_needs_more(release):
    promised, now = set((release / "surface.txt").read_text().splitlines()), set(surface())
    assert promised <= now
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
