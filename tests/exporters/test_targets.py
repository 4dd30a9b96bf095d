import subprocess
import sys

import pytest
from support import cli, ecu, stateful

import edgevs


@pytest.fixture
def small(tmp_path):
    return stateful.car_bundle(tmp_path / "bundle", levels=[])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target": "c"}, "Add: --out sensors_c"),
        ({"target": "FMU"}, "Add: --out sensors.fmu"),
        ({"target": "cpu", "out": "x"}, "--out is for --target c and --target fmu"),
        ({"out": "x"}, "--out is for --target c and --target fmu"),
        ({"target": "cpu", "precision": "fp16"}, "fp32 only"),
        ({"sensors": ["Torque"]}, "built for all sensors"),
        ({"target": "c", "out": "x", "sensors": ["Torq"]}, "Did you mean Shaft.Torque"),
        ({"target": "c", "out": "x", "sensors": []}, "no sensors were named"),
        ({"target": "c", "out": "bundle/c"}, "inside the bundle"),
        ({"target": "c", "out": "."}, "edgevs did not put there"),
        ({"target": "fmu", "out": "x.zip"}, "no name for an FMU"),
        ({"target": "c", "out": "x", "platforms": ["win64"]}, "--platform is for --target fmu"),
        ({"target": "fmu", "out": "x.fmu", "platforms": "win16"}, "'win16'. Choose linux64 or win64"),
        ({"target": "fmu", "out": "x.fmu", "prefix": "front"}, "--prefix is for --target c"),
        ({"target": "c", "out": "x", "prefix": "2 cells"}, "as in: --prefix front"),
        ({"target": "ecu"}, "there is no target 'ecu'"),
    ],
)
def test_a_wrong_request_is_refused_before_anything_is_written(small, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(edgevs.EdgevsError, match=cause):
        edgevs.build(small, **options)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_command_builds_the_native_engine(small):
    ecu.need("cc")
    table = cli("build", "--bundle", small, "--target", "cpu", "--sensors", "Torque").stdout
    assert "Shaft.Torque" in table and "passed" in table and "MotorTemp" not in table
    edgevs.Runtime(small, ["Torque"], engine="native").close()


def test_building_c_needs_no_torch(small, tmp_path):
    program = (
        "import sys, edgevs; sys.modules['torch'] = sys.modules['jinja2'] = None;"
        f"edgevs.build({str(small)!r}, target='c', out={str(tmp_path / 'c')!r})"
    )
    subprocess.run([sys.executable, "-c", program], env=ecu.ENVIRONMENT | {"PATH": ""}, check=True)
    assert (tmp_path / "c/edgevs.h").exists()
