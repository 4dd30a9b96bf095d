import gzip
import json
import shutil
import subprocess
import sys

import pytest
import typer
from support import EDGEVS, ROOT, cli

from edgevs.cli import app
from edgevs.simulator import bus


def commands(group, prefix=""):
    for name, command in getattr(group, "commands", {}).items():
        yield prefix + name, command
        yield from commands(command, f"{name} ")


def test_every_commands_help_has_an_example_of_itself():
    for name, command in commands(typer.main.get_command(app)):
        assert f"edgevs {name}" in command.help.partition("Example:")[2], name


def test_help_imports_nothing_heavy():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *EDGEVS[1:], "--help"], capture_output=True, text=True, check=True
    ).stderr
    assert not {line.rpartition("|")[2].strip() for line in imports.splitlines()} & {
        "numpy",
        "torch",
        "can",
        "pandas",
        "rich.console",
    }


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("train", "Missing argument"),
        ("trian", "No such command"),
        ("decode x --out y --period fast", "--period"),
        ("inspect", "nothing to inspect"),
        ("inspect nowhere.log", "does not exist"),
        ("inspect --dbc nowhere.dbc", "cannot read nowhere.dbc"),
        ("export", "no model at model"),
        ("explain", "no model at model"),
        ("replay .", "holds no logs"),
        ("run", "no bundle at bundle"),
        ("run --config nowhere.toml", "cannot read the config nowhere.toml"),
        ("run --publish 600", "hexadecimal"),
        ("replay x.log --dbc x.dbc", "takes no --dbc"),
        ("train A B --sensors C", "with commas"),
        ("build", "no bundle at bundle"),
        ("bench --study all", "a study needs FILE"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(tmp_path, arguments, complaint):
    done = cli(*arguments.split(), cwd=tmp_path, status=2)
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: ") and complaint in line and not done.stdout


def test_inspect_and_explain_print_tables_and_json(car, model):
    assert "ever-growing" in cli("inspect", car / "new.log", "--dbc", car / "car.dbc").stdout
    found = json.loads(cli("inspect", car / "new.log", "--dbc", car / "car.dbc", "--json").stdout)
    assert found["frames"] == len((car / "new.log").read_text().splitlines()) and len(found["signals"]) == 37
    assert "if this goes silent" in cli("explain", "--model", model).stdout


def test_the_demo_leaves_a_folder_of_the_users_alone(car, tmp_path):
    shutil.copy(car / "car.dbc", tmp_path)
    assert "left alone" in cli("demo", "--out", tmp_path, status=2).stderr


def test_replay_says_how_often_a_sensor_was_ok_and_warns_of_what_it_was_instead(tmp_path):
    release = ROOT / "tests/releases/1.1"
    cooling = next(f" {message.frame_id:03X}#" for message in bus.MESSAGES if message.name == "Cooling")
    lines = gzip.decompress((release / "drive.log.gz").read_bytes()).decode().splitlines(keepends=True)
    (tmp_path / "a.log").write_text("".join(line for line in lines if cooling not in line))
    done = cli("replay", tmp_path / "a.log", "--bundle", release / "bundle")
    last_column = {line.split()[0]: line.split()[-1] for line in done.stdout.splitlines()}
    assert last_column["sensor"] == "ok" and last_column["Winding.MotorTemp"] == "0%"
    assert int(last_column["Shaft.Torque"].strip(">%")) > 90
    assert "Winding.MotorTemp is degraded for 100% of the time" in done.stderr and "Shaft.Torque is" not in done.stderr
