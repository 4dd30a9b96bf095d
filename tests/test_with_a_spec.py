"""One training with a spec on the simulated car, and its bundle on every target."""

import hashlib
import json
import shutil

import can
import fmpy
import numpy as np
import pandas as pd
import pytest
from support import cli, ecu, reseal
from support.fmu import Stepper
from support.live import Rig

import edgevs
from edgevs.simulator import bus
from edgevs.simulator.car import Vehicle
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.daemon import config

GEAR, TORQUE = "Gearbox.Gear", "Shaft.Torque"
SPEC = """version = 1

[derived]
Ratio = "MotorSpeed / max(Speed, 1)"
Demand = "lowpass(Accelerator, 0.2) - 0 * first(BatteryCurrent)"

[sensor.Gear]
kind = "class"
include = ["Ratio"]
only = ["Speed", "Accelerator"]

[sensor.Torque]
include = ["Demand", "Ratio"]
only = ["BrakePressure"]
bounds = [-60, 150]
require = [{ within = 500, when = "Steering > 0 and Ratio > 0" }]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, vehicle = tmp_path_factory.mktemp("spec"), Vehicle(has_gearbox=True)
    (folder / "car.dbc").write_text(bus.dbc_text(bus.messages_of(vehicle)))
    (folder / "sensors.toml").write_text(SPEC)
    for seed in range(1, 5):
        bus.write_drive(folder / "logs" / f"drive{seed}.log", seed, 150, vehicle)
    bus.write_drive(folder / "new.log", 14, 100, vehicle)
    edgevs.train(folder / "logs", folder / "car.dbc", spec=folder / "sensors.toml", steps=150, out=folder / "model")
    edgevs.export(folder / "model", out=folder / "bundle")
    return folder


@pytest.fixture(scope="module")
def faulty_log(folder):
    """Inverter, which only formulas read, is silent at 25 s and far too fast at 50 s. All is silent at 70 s."""
    frames = bus.simulate(14, 100, vehicle=Vehicle(has_gearbox=True))
    seconds, is_inverter = (frames.time - frames.time[0]) / 1e6, frames.id == 0x0C0
    frames.data[is_inverter & (abs(seconds - 50) < 1), :4] = [0, 0, 1, 0]
    bus.write_log(folder / "faulty.log", frames[~(is_inverter & (abs(seconds - 25) < 5)) & (abs(seconds - 70) > 6)])
    return folder / "faulty.log"


def test_a_gear_is_always_a_gear_nearly_always_the_right_one_and_does_not_chatter(folder):
    [drive] = edgevs.replay(folder / "new.log", folder / "bundle").drives
    gear = drive.traces[GEAR].at(np.arange(2, len(drive.times)))
    assert set(np.concatenate([gear.value, gear.low, gear.high])) <= {0, 1, 2, 3}
    assert np.mean(gear.value == gear.truth) > 0.97
    assert np.count_nonzero(np.diff(gear.value)) <= np.count_nonzero(np.diff(gear.truth)) + 2
    torque = drive.traces[TORQUE]
    assert (np.nanmin(torque.low), np.nanmax(torque.high)) == (-60, 150)


def test_a_sensor_has_only_the_inputs_that_its_entry_allows(folder):
    sensors = edgevs.explain(folder / "model").sensors
    assert {"Ratio"} <= {each.name for each in sensors[GEAR].inputs} <= {"Ratio", "Chassis.Speed", "Pedals.Accelerator"}
    assert {each.name for each in sensors[TORQUE].inputs} <= {"Demand", "Ratio", "Pedals.BrakePressure"}


def test_live_a_faulty_operand_shows_in_the_reading_and_a_gear_has_its_name(folder, faulty_log):
    with edgevs.Runtime(folder / "bundle", ["Gear"]) as runtime:
        readings = [reading for message in can.LogReader(faulty_log) for reading in runtime.feed(message)]
    healthy, silent, wild = (readings[tick] for tick in (180, 280, 500))
    assert (healthy.faults, healthy.label) == ((), ("Neutral", "First", "Second", "Third")[int(healthy.value)])
    for reading in (silent, wild):
        assert reading.status != "ok"
        assert set(reading.faults) == {"Ratio", "Inverter.MotorSpeed"}


def test_a_restarted_daemon_goes_on_with_what_a_formula_remembers(folder, tmp_path):
    def remembered(start, **settings):
        rig = Rig(folder / "bundle", [TORQUE], start, **settings)
        assert rig.run(2, 0.1)[-1].value is not None
        snapshot = rig.daemon._pipeline.snapshot()
        rig.daemon.close()
        return snapshot[f"derived-{rig.daemon._pipeline.dispatcher.inputs.index('Demand')}"][5]  # first's value

    state = config.State(folder=str(tmp_path))
    assert remembered(10, state=state) == remembered(12.5, state=state) != remembered(12.5)


def test_the_c_gives_the_same_readings_through_faults(folder, faulty_log, tmp_path):
    ecu.sources(folder / "bundle", tmp_path)
    found = ecu.table_of(ecu.run(ecu.make(tmp_path), input=faulty_log.read_bytes()).stdout)
    expected = ecu.replayed(folder / "bundle", faulty_log, tmp_path / "out.csv")
    ecu.assert_alike(found, expected.drop(columns=f"{GEAR}:label"))
    assert {"ok", "degraded"} <= ecu.statuses_in(found)


def test_the_fmu_takes_the_operands_and_gives_the_same_readings(folder, tmp_path):
    ecu.need("cc")
    edgevs.build(folder / "bundle", target="fmu", out=tmp_path / "car.fmu")
    stepper = Stepper(fmpy.extract(tmp_path / "car.fmu", tmp_path / "unpacked"))
    inputs = [name for name, variable in stepper.variables.items() if variable.causality == "input"]
    assert "Inverter.MotorSpeed" in inputs
    assert "Ratio" not in inputs
    edgevs.decode(folder / "new.log", folder / "car.dbc", out=tmp_path / "all.csv")
    table = pd.read_csv(tmp_path / "all.csv")[["time", *inputs]].iloc[5:400].assign(time=np.arange(395) / 10)
    table.to_csv(tmp_path / "table.csv", index=False)
    expected, found = (
        ecu.replayed(folder / "bundle", tmp_path / "table.csv", tmp_path / "out.csv"),
        stepper.through(table),
    )
    assert found[GEAR].tolist() == expected[GEAR].tolist()
    np.testing.assert_allclose(found[TORQUE], expected[TORQUE], atol=0.1)


def test_the_fingerprint_in_the_c_leads_to_all_that_it_was_made_from(folder, tmp_path):
    origin = json.loads(cli("explain", "--bundle", folder / "bundle", "--json").stdout)
    assert any(origin["bundle"] in text for text in ecu.sources(folder / "bundle", tmp_path).files.values())
    assert origin["bundle"] in (folder / "bundle" / "manifest.json").read_text()
    [training] = origin["trainings"]
    assert training["model"] in (folder / "model" / "model.json").read_text()
    assert (training["version"], training["options"]["steps"], origin["spec"]) == (edgevs.__version__, 150, SPEC)
    roles = [used["role"] for used in training["files"]]
    assert sorted(roles) == ["database", "spec", "training", "training", "training", "validation"]
    for used in training["files"]:
        assert used["sha256"] == hashlib.sha256(next(folder.rglob(used["name"])).read_bytes()).hexdigest()
    assert str(folder) not in (folder / "model" / "model.json").read_text()
    printed = cli("explain", "--model", folder / "model").stdout
    assert all(part in printed for part in (training["model"], "drive1.log", "Ratio = Inverter.MotorSpeed / max("))


@pytest.mark.parametrize("formula", ["Nothing + 1", "Ratio", "(", "delay(Chassis.Speed, 3000)"])
def test_a_bundle_with_a_wrong_formula_is_refused(folder, tmp_path, formula):
    copy = shutil.copytree(folder / "bundle", tmp_path / "bundle")
    reseal(copy / "manifest.json", lambda fields: fields["inputs"]["Ratio"].update(formula=formula))
    with pytest.raises(edgevs.EdgevsError, match="is damaged: a derived signal"):
        Bundle(copy)
