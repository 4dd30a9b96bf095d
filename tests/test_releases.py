"""What each release promised. Add a folder to releases/ for a new one; never change those that are there.

All of it is of a simulated car. A test runs on each folder that has the file that it needs.

model/, bundle/, edgevs.toml, surface.txt   a model, its bundle, a daemon's config, and support/surface.py's lines
drive.log.gz, readings.csv                  a drive, and the readings of a cold start
state.json                                  the daemon's state, 30 s into that drive
parked.json, c/parked.bin                   the daemon's state and the C library's block, at that drive's end
next-drive.log.gz, next-readings.csv        the drive after parking, and the readings from either of those two
sensors.toml, requirements.json             the spec, and what its requirements came to on the first drive
c/edgevs.h, c/program.c                     the public header, and a program that calls all of it
car.dbc, json-keys.txt                      the keys of --json for these files
"""

import gzip
import json
import re
import shutil
import subprocess
from itertools import islice
from pathlib import Path

import can
import numpy as np
import pandas as pd
import pytest
from support import EDGEVS, ROOT, TEMPERATURE, TORQUE, ecu, read_log
from support.surface import json_keys, surface

import edgevs
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.daemon.state_file import read_state

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())


def each_release(having="bundle"):
    own = [release for release in RELEASES if (release / having).exists()]
    return pytest.mark.parametrize("release", own, ids=lambda path: path.name)


def assert_readings_are_the_releases(release, bundle, tmp_path):
    edgevs.replay(release / "drive.log.gz", bundle, out=tmp_path / "readings.csv")
    found, expected = pd.read_csv(tmp_path / "readings.csv"), pd.read_csv(release / "readings.csv")
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=0, atol=0.01)


def readings_after(state, bundle, sensors, log, start):
    """Of a restart at that second, and the sensors whose state was taken up."""
    with edgevs.Runtime(bundle, sensors) as runtime:
        restored = runtime._pipeline.restore(read_state(state).snapshot(), round(start * SECOND))
        frames = [frame for frame in can.LogReader(log) if frame.timestamp > start]
        return [reading for frame in frames for reading in runtime.feed(frame)], restored.sensors


@each_release()
def test_its_bundle_gives_its_readings(release, tmp_path):
    assert_readings_are_the_releases(release, release / "bundle", tmp_path)


@each_release()
def test_its_model_explains_exports_and_can_be_added_to(release, car, tmp_path):
    assert all(sensor.inputs for sensor in edgevs.explain(release / "model").sensors.values())
    edgevs.train(
        car / "new.log", car / "car.dbc", sensors=["Volume"], from_model=release / "model", steps=5, out=tmp_path / "m"
    )
    for model in (release / "model", tmp_path / "m"):
        edgevs.export(model, out=tmp_path / "bundle")
        assert_readings_are_the_releases(release, tmp_path / "bundle", tmp_path)


@each_release()
def test_its_config_runs(release):
    config = release / "edgevs.toml"
    corrected = {TEMPERATURE} if 'correct = ["MotorTemp"]' in config.read_text() else set()
    command = [*EDGEVS, "run", "--config", config, "--duration", "120"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        readings = [json.loads(line) for line in islice(daemon.stdout, 8 + 16 * len(corrected))]
        daemon.terminate()
        daemon.communicate()
    assert daemon.returncode == 0
    assert {reading["sensor"] for reading in readings} == {TORQUE, *corrected}
    times = [reading["time"] for reading in readings if reading["sensor"] == TORQUE]
    assert np.diff(times).min() == pytest.approx(0.2, abs=1e-3)


@each_release(having="state.json")
def test_its_saved_state_goes_on_as_if_nothing_had_stopped(release):
    state, log = release / "state.json", release / "drive.log.gz"
    readings, restored = readings_after(state, release / "bundle", [TEMPERATURE], log, 1_700_000_030)
    expected = pd.read_csv(release / "readings.csv").tail(len(readings))
    assert restored == [TEMPERATURE] and len(readings) > 90
    assert [reading.time for reading in readings] == pytest.approx(list(expected["time"]), rel=0, abs=1e-3)
    assert [reading.value for reading in readings] == pytest.approx(list(expected[TEMPERATURE]), abs=0.01)
    assert {reading.status for reading in readings[10:]} == {"ok"}  # windows refill; a cold state would need longer


@each_release(having="parked.json")
def test_its_saved_state_is_carried_over_parking(release):
    log, expected = release / "next-drive.log.gz", pd.read_csv(release / "next-readings.csv")
    readings, _ = readings_after(release / "parked.json", release / "bundle", None, log, expected["time"][0] - 1)
    for sensor in expected.filter(regex=":low$").columns.str.removesuffix(":low"):
        own = pd.DataFrame([reading for reading in readings if reading.sensor == sensor])
        assert own["status"].tolist() == expected[f"{sensor}:status"].tolist()
        numbers = expected[[sensor, f"{sensor}:low", f"{sensor}:high"]]
        np.testing.assert_allclose(own[["value", "low", "high"]].astype(float), numbers, atol=0.01)


@each_release(having="sensors.toml")
def test_its_spec_gives_its_verdicts_as_a_file_and_from_the_bundle(release):
    expected = json.loads((release / "requirements.json").read_text())
    for spec in (release / "sensors.toml", None):
        found = edgevs.replay(release / "drive.log.gz", release / "bundle", spec=spec).as_dict()["requirements"]
        for ours, theirs in zip(found, expected, strict=True):
            assert {part: ours[part] for part in theirs} == pytest.approx(theirs, abs=0.01)


@each_release(having="c")
def test_its_c_program_runs_with_its_header_and_with_todays_and_restores_its_block(release, tmp_path):
    ecu.need("gcc")
    ecu.sources(release / "bundle", tmp_path / "today")
    ecu.run("gcc", "-c", *tmp_path.glob("today/edgevs*.c"), cwd=tmp_path)
    shutil.copy(release / "c/program.c", tmp_path)  # away from the header beside it
    (first, _), (second, _) = (read_log(release / f"{name}.log.gz") for name in ("drive", "next-drive"))
    off_us = second[0].time - first[-1].time

    def started(block, log, readings):
        frames = gzip.decompress((release / log).read_bytes())
        done = ecu.run(tmp_path / "a.out", block, off_us, "saved.bin", input=frames, cwd=tmp_path)
        expected = ecu.table_of((release / readings).read_text()).filter(regex="(?<!:label)$")
        ecu.assert_alike(ecu.table_of(f"{','.join(expected.columns)}\n{done.stdout}"), expected, within=1e-3)
        return done.stderr

    for header in (release / "c", tmp_path / "today"):
        objects, includes = tmp_path.glob("*.o"), ["-I", header, "-I", "today"]
        ecu.run("gcc", "-std=c99", *ecu.STRICT.split(), *includes, "program.c", *objects, "-lm", cwd=tmp_path)
        assert started("no block", "drive.log.gz", "readings.csv") == "damaged"
        for block in ("saved.bin", release / "c/parked.bin"):
            assert started(block, "next-drive.log.gz", "next-readings.csv") == "restored"


@each_release(having="json-keys.txt")
def test_its_json_keys_are_all_there(release):
    assert not set((release / "json-keys.txt").read_text().splitlines()) - set(json_keys(release))


@each_release()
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
    settings = re.findall(r"(?m)^setting (\w+)$", "\n".join(surface()))
    assert settings and not [name for name in settings if f"`{name}`" not in docs["training.md"]]


def test_every_name_in_the_docs_of_the_python_interface_is_held():
    words = set(re.findall(r"\w+", "\n".join(surface())))
    rows = [line for line in (ROOT / "docs/python.md").read_text().splitlines() if line.startswith("| `")]
    quoted = {word for row in rows for code in re.findall(r"`(.*?)`", row) for word in re.findall(r"\w+", code)}
    assert len(quoted) > 50 and not quoted - words
