import json

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cli, stateful, write_table
from support.serving import SIGNALS, waves

import edgevs
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.replay.faults import KINDS, faults_of, with_fault
from edgevs_runtime.ticks.history import Limits
from edgevs_runtime.ticks.ticker import Ticks


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """A bundle, and a table whose truth is that bundle's own estimate, but for a little noise. `c` never changes."""
    folder, (a, b, _) = tmp_path_factory.mktemp("stress"), waves(700).T
    bundle = stateful.write(folder / "bundle", SIGNALS, {"y": ["a", "b", "c"]})
    columns = {"time": np.arange(700) / 10, "a": a, "b": b, "c": np.full(700, 0.25)}
    estimate = edgevs.replay(write_table(folder / "blind.csv", **columns), bundle).drives[0].traces["y"].value
    truth = estimate + 0.001 * np.random.default_rng(0).normal(size=700)
    return write_table(folder / "drive.csv", **columns, y=truth), bundle


@pytest.fixture(scope="module")
def effects(drive):
    return edgevs.replay(*drive, stress=True).stress


def test_a_fault_that_changes_no_value_changes_no_reading(effects):
    harmless = [effect for effect in effects if effect.input == "c" and effect.fault in ("stuck", "delay")]
    assert [(e.ratio, e.outcome, e.flagged_after) for e in harmless] == [(pytest.approx(1), "covered", None)] * 2


def test_a_silence_is_flagged_and_a_stuck_value_that_nothing_watches_is_unseen(effects):
    found = {(effect.input, effect.fault): effect for effect in effects}
    assert set(found) == {(name, kind) for name in "abc" for kind in KINDS}
    silence, stuck = found["a", "silence"], found["a", "stuck"]
    assert (silence.outcome, silence.flagged, silence.flagged_after) == ("flagged", 1, pytest.approx(0.4))
    assert stuck.outcome == "unseen" and stuck.is_serious and stuck.misleading > 0.3
    unseen = [effect.ratio for effect in effects if effect.outcome == "unseen"]
    assert [effect.ratio for effect in effects[: len(unseen)]] == sorted(unseen, reverse=True)


def test_stress_without_the_physical_sensor_is_refused(drive):
    with pytest.raises(edgevs.EdgevsError, match="--stress cannot judge y"):
        edgevs.replay(drive[0].with_name("blind.csv"), drive[1], stress=True)


def test_faults_have_the_sizes_that_they_state_and_come_only_with_a_frame():
    entry = Input(Signal("pedal", "%"), Limits(-50, 150, 20))
    true = np.arange(100.0).repeat(2) / 2 + 0.25
    ticks = Ticks(0, true[:, None], (np.arange(200) % 2).astype(np.uint16)[:, None])
    faults = {fault.kind: fault for fault in faults_of(entry, true)}
    sizes = [faults[kind].size_text(100_000) for kind in KINDS]
    assert sizes == ["±10 %", "±20%", "to ±20 %", "5 s", "5 % rms", "", ""]
    faulty = {kind: with_fault(ticks, [entry], fault, trial=1).values[:, 0] for kind, fault in faults.items()}
    assert all(np.array_equal(values[::2], values[1::2]) and values[0] == true[0] for values in faulty.values())
    assert faulty["offset"][2:] == pytest.approx(true[2:] - 10) and faulty["gain"][2:] == pytest.approx(0.8 * true[2:])
    assert faulty["delay"][50:] == pytest.approx(true[:-50]) and set(faulty["stuck"]) == {true[0]}
    assert faulty["drift"][-1] == pytest.approx(true[-1] - 20, abs=0.2)
    assert np.std(faulty["noise"] - true) == pytest.approx(5, rel=0.2)


def test_a_flag_is_off_by_a_whole_state_and_an_odometer_by_its_rate():
    def offset(limits, true):
        entry = Input(Signal("x"), limits)
        ticks = Ticks(0, true[:, None], np.zeros((len(true), 1), np.uint16))
        return with_fault(ticks, [entry], faults_of(entry, true)[0], trial=0).values[:, 0] - true

    assert set(offset(Limits(-0.5, 1.5, 5), np.arange(50) % 2.0)[1:]) == {1}
    assert np.diff(offset(Limits(-1, 3, 5, as_rate=True), 1000.5 + np.arange(50)))[1:] == pytest.approx(0.2)


def test_the_command_stresses_a_bundle_of_an_earlier_release(tmp_path):
    release = ROOT / "tests/releases/1.1"
    command = "replay", release / "drive.log.gz", "--bundle", release / "bundle", "--sensors", "Torque", "--stress"
    printed = cli(*command, "--report", tmp_path / "r.html").stdout
    worst = json.loads(cli(*command, "--json").stdout)["stress"][0]
    assert worst["outcome"] == "unseen" and worst["ratio"] > 3
    for text in (printed, (tmp_path / "r.html").read_text()):
        assert f"{worst['fault']} {worst['size']}" in text and "triple a sensor" in text


def test_sensors_that_share_an_input_are_stressed_one_after_the_other(drive, tmp_path):
    bundle = stateful.write(tmp_path / "b", SIGNALS, {"y": ["a", "b", "c"], "u": ["c"]})
    table = pd.read_csv(drive[0]).head(150).assign(u=0.1)
    effects = edgevs.replay(table, bundle, stress=True).stress
    assert {(effect.sensor, effect.input) for effect in effects} == {("y", "a"), ("y", "b"), ("y", "c"), ("u", "c")}
