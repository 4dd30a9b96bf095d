"""The demo, the README's commands, the examples, and a wheel with only the base dependencies."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, cli

import edgevs

# Runs a script with a short training. The demo and the rotor's job have whole ones.
BRIEFLY = """
import edgevs, functools, runpy, sys
edgevs.train = functools.partial(edgevs.train, steps=150)
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder, cli("demo", "--out", folder).stdout


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def test_the_demo_shows_its_commands_and_ends_with_live_readings_and_a_report(demo):
    folder, printed = demo
    assert re.findall(r"(?m)^\$ edgevs (\w+)", printed) == ["inspect", "train", "export", "replay", "run"]
    assert any(json.loads(line)["value"] for line in printed.splitlines() if line.startswith("{"))
    assert "In line with validation" in (folder / "report.html").read_text()


def test_the_demos_temperature_has_a_memory_and_no_sensor_reads_what_has_no_bearing_on_it(demo):
    sensors = edgevs.explain(demo[0] / "model").sensors
    temperature = sensors["Winding.MotorTemp"]
    assert temperature.warm_up and temperature.validation.rmse < 0.75 * temperature.validation.linear_rmse
    inputs = {signal.name for sensor in sensors.values() for signal in sensor.inputs}
    assert not inputs & {"Cabin.Fan", "Cabin.Volume", "Chassis.Steering"}


def test_the_demos_rotor_gains_from_being_carried_over_parking_and_from_a_correction(demo):
    for given in ({"same_vehicle": True}, {"correct": ["RotorTemp"]}):
        result = edgevs.replay(demo[0] / "new-drives", demo[0] / "bundle", sensors=["RotorTemp"], **given)
        assert result.scores["RotorTemp"].rmse < 0.85 * result.cold["RotorTemp"].rmse
    assert result.scores["RotorTemp"].width < result.cold["RotorTemp"].width


def test_the_readmes_commands_run_on_the_demos_files(demo, tmp_path):
    work = shutil.copytree(demo[0], tmp_path / "demo")
    extra = {"train": ["--steps", "30"], "run": ["--interface", "virtual", "--duration", "0.5"]}  # no can0 here
    commands = [
        shlex.split(line, comments=True)[1:] for line in re.findall(r"(?m)^edgevs .*", (ROOT / "README.md").read_text())
    ]
    assert len(commands) >= 4
    for command in commands:
        cli(*command, *extra.get(command[0], []), cwd=work, afresh=True)


def test_the_training_and_embedding_examples(car, tmp_path):
    example = ROOT / "examples/train_and_check.py"
    trained = python("-c", BRIEFLY, example, car / "logs", car / "car.dbc", car / "new.log", "Torque", cwd=tmp_path)
    assert trained.returncode == 0 and trained.stdout.startswith("Shaft.Torque: error")
    embedded = python(ROOT / "examples/embed_runtime.py", tmp_path / "my-bundle", car / "new.log", "Torque")
    assert 50 < len(embedded.stdout.splitlines()) <= 60


def test_a_wheel_is_whole_and_its_vehicle_commands_need_none_of_the_train_extra(car, bundle, tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "demo", "*.egg-info", "__pycache__")
    )
    assert python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source).returncode == 0
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    homes = source / "edgevs", source / "exporters/edgevs_exporters", source / "runtime/edgevs_runtime"
    assert packed == {
        file.relative_to(home.parent).as_posix() for home in homes for file in home.rglob("*") if file.is_file()
    }
    for module in (
        "torch",
        "safetensors",
        "asammdf",
        "jinja2",
        "plotly",
        "lightgbm",
        "filelock",
        "pyarrow",
        "threadpoolctl",
    ):
        (tmp_path / "site" / f"{module}.py").write_text(f"raise ModuleNotFoundError(name={module!r})")

    def run(*arguments):
        return python("-m", "edgevs", *arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})

    assert run("decode", car / "new.log", "--dbc", car / "car.dbc", "--out", "t.csv").returncode == 0
    assert "Shaft.Torque" in run("replay", car / "new.log", "t.csv", "--bundle", bundle).stdout
    assert "unavailable" in run("run", "--bundle", bundle, "--interface", "virtual", "--duration", "0.5").stdout
    assert run("doctor", "--bundle", bundle).returncode == 0
    for command in (
        ["train", "t.csv", "--sensors", "a"],
        ["export"],
        ["demo"],
        ["replay", "t.csv", "--report", "r.html"],
    ):
        assert 'pip install ".[train]"' in run(*command).stderr
