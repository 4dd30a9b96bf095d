"""The FMU, through FMPy."""

import shutil
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from fmpy import validation
from support import cli, ecu, stateful
from support.fmu import Stepper

import edgevs
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.serving.readings import STATUSES

INPUTS = {"Charge [%]": ["Current", "Voltage"], "Temperature": ["Current", "Ambient"]}
UNITS = {"Charge [%]": "%", "Temperature": "°C", "Current": "A", "Voltage": "V", "Ambient": "°C"}


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    ecu.need("cc")
    folder = tmp_path_factory.mktemp("fmu")
    stateful.write(folder / "bundle", {name: Signal(name, unit) for name, unit in UNITS.items()}, INPUTS)
    assert "passed" in cli("build", "--target", "fmu", "--out", "2 cells.fmu", cwd=folder).stdout
    return folder / "2 cells.fmu"


@pytest.fixture
def table():
    """With empty cells, a value out of range, and two gaps."""
    rows = np.arange(400)
    columns = {name: np.sin(rows / period) for name, period in (("Current", 7), ("Voltage", 11), ("Ambient", 40))}
    table = pd.DataFrame({"time": np.round(rows / 10 + 3 * (rows >= 250) + 60 * (rows >= 320), 1), **columns})
    table.loc[100:120, "Voltage"] = np.nan
    table.loc[150:155, "Current"] = 5
    return table


@pytest.fixture
def unpacked(fmu, tmp_path):
    return fmpy.extract(fmu, tmp_path / "unpacked")


def replay_of(table, bundle, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    readings = ecu.replayed(bundle, tmp_path / "table.csv", tmp_path / "readings.csv")
    return readings[readings["time"].astype(float).isin(table["time"])].reset_index(drop=True)


def test_fmpy_validates_it_and_it_has_units(fmu):
    assert validation.validate_fmu(str(fmu)) == []
    variables = {variable.name: variable for variable in fmpy.read_model_description(fmu).modelVariables}
    inputs = {name: variable.unit for name, variable in variables.items() if variable.causality == "input"}
    assert inputs == {"Current": "A", "Voltage": "V", "Ambient": "°C"}
    assert [variables["Temperature" + part].unit for part in ("", ":low", ":high")] == ["°C"] * 3
    assert variables["Temperature:status"].description.startswith("0 ok, 1 warming_up, ")


def test_stepping_through_a_table_gives_the_readings_of_replay(fmu, unpacked, table, tmp_path):
    stepper = Stepper(unpacked)
    assert stepper.outputs()["Temperature:status"] == "unavailable"
    found = stepper.through(table)
    ecu.assert_alike(found, replay_of(table, fmu.parent / "bundle", tmp_path), within=1e-4)
    assert ecu.statuses_in(found) == set(STATUSES) - {"unavailable"}


def test_a_simulation_may_take_shorter_steps(fmu, table, tmp_path):
    table = table[:90]
    inputs = table.to_records(index=False)
    result = fmpy.simulate_fmu(fmu, stop_time=8.9, output_interval=0.025, input=inputs)
    expected = replay_of(table, fmu.parent / "bundle", tmp_path)
    halfway = np.searchsorted(result["time"], table["time"][:-1] + 0.04)
    assert result["Temperature"][halfway] == pytest.approx(expected["Temperature"][:-1], abs=1e-4)


def test_a_step_across_a_gap_gives_the_reading_of_its_inputs(unpacked, table):
    late = table[:1].assign(time=0.03)
    assert Stepper(unpacked).through(late, step=60).equals(Stepper(unpacked).through(late))


def test_it_goes_back_to_a_saved_state_and_resets(unpacked, table):
    stepper = Stepper(unpacked)
    start = stepper.through(table[:60])
    saved = stepper.slave.getFMUstate()
    first = stepper.through(table[60:90])
    stepper.slave.setFMUstate(saved)
    assert stepper.through(table[60:90]).equals(first)
    stepper.slave.freeFMUstate(saved)
    stepper.slave.reset()
    assert stepper.through(table[:60]).equals(start)


def test_wrong_calls_are_errors(unpacked):
    with pytest.raises(Exception, match="instantiate"):
        Stepper(unpacked, guid="another")
    slave = Stepper(unpacked).slave
    for call in (
        lambda: slave.setReal([3], [1.0]),
        lambda: slave.getReal([9]),
        lambda: slave.getInteger([2]),
        lambda: slave.doStep(0, -1),
        lambda: slave.doStep(float("nan"), 1),
    ):
        with pytest.raises(fmpy.fmi1.FMICallException):
            call()


def test_its_sources_build_against_the_standard_headers(fmu, unpacked, table, tmp_path):
    ecu.need("clang")
    (binary,) = Path(unpacked).glob("binaries/*/*")
    binary.unlink()
    listed = fmpy.read_model_description(unpacked).buildConfigurations[0].sourceFileSets[0].sourceFiles
    standard = Path(fmpy.__file__).parent / "c-code/fmi2Functions.h"
    flags = ["-std=c99", *ecu.STRICT.split(), "-shared", "-fPIC", "-include", standard]
    ecu.run("clang", *flags, *listed, "-o", binary, "-lm", cwd=Path(unpacked, "sources"))
    ecu.assert_alike(Stepper(unpacked).through(table[:60]), replay_of(table[:60], fmu.parent / "bundle", tmp_path))


def test_any_name_stays_harmless_and_a_bus_bundle_takes_signals(tmp_path):
    ecu.need("cc")
    names = ['<a b="c">&amp;', "tab\there", "tab\nhere", "\x01\ufffe", "Out:low", " "]
    signals = stateful.car_signals() | {name: Signal(name, name) for name in [*names, "Out"]}
    bundle = stateful.write(tmp_path / "bundle", signals, {"Out": [*names, "Pedals.Accelerator"]})
    edgevs.build(bundle, target="fmu", out=tmp_path / "a.fmu")
    assert validation.validate_fmu(str(tmp_path / "a.fmu")) == []
    found = [variable.name for variable in fmpy.read_model_description(tmp_path / "a.fmu").modelVariables]
    assert found[0] == names[0] and len(set(found)) == len(names) + 5


def test_without_a_compiler_an_earlier_fmu_stays(fmu, tmp_path, monkeypatch):
    earlier = shutil.copy(fmu, tmp_path / "a.fmu")
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(edgevs.EdgevsError, match="which CC names, is not there"):
        edgevs.build(fmu.parent / "bundle", target="fmu", out=earlier)
    assert earlier.read_bytes() == fmu.read_bytes()
