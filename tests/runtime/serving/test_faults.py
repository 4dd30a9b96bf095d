"""Faults that earlier releases called ok, through the public interface alone."""

import shutil

import can
import numpy as np
import pandas as pd
import pytest
from support import ROOT, TORQUE, reseal, write_table

import edgevs
from edgevs_runtime.bundle.folder import Bundle

RELEASE = ROOT / "tests/releases/1.0"
DEGRADED, TEMPERATURE = 3, "Winding.MotorTemp"


def test_a_dead_bus_is_unavailable_though_one_input_is_only_sent_on_change(tmp_path):
    bundle = shutil.copytree(RELEASE / "bundle", tmp_path / "bundle")
    reseal(bundle / "manifest.json", lambda m: m["inputs"]["Pedals.Accelerator"]["limits"].update(max_age=65_534))
    with edgevs.Runtime(bundle, [TORQUE]) as runtime:
        last = [reading for frame in can.LogReader(RELEASE / "drive.log.gz") for reading in runtime.feed(frame)][-1]
        after = [reading for second in range(1, 30) for reading in runtime.advance(last.time + second)]
    assert last.status == "ok" and {(r.status, r.value) for r in after[15:]} == {("unavailable", None)}


def test_no_reading_is_ok_a_second_after_an_input_without_a_counter_froze(tmp_path):
    random, time = np.random.default_rng(0), np.arange(3000) / 10
    a, b = (np.sin(time / pace) + random.normal(0, 0.01, len(time)) for pace in (3, 7))
    edgevs.train(
        write_table(tmp_path / "t.csv", time=time, a=a, b=b, y=a + b), sensors=["y"], steps=60, out=tmp_path / "m"
    )
    edgevs.export(tmp_path / "m", out=tmp_path / "bundle")
    frozen = np.where((time > 200) & (time < 250), a[2000], a)
    table = write_table(tmp_path / "frozen.csv", time=time, a=frozen, b=b)
    status = edgevs.replay(table, tmp_path / "bundle").drives[0].traces["y"].status
    assert set(status[2010:2500]) == {DEGRADED} and DEGRADED not in [*status[:2000], *status[2500:]]


def test_a_trained_temperature_outlasts_an_open_circuit_and_knows_what_a_silence_hid(car, bundle, tmp_path):
    def trace_of(table):
        return edgevs.replay(table, bundle, sensors=[TEMPERATURE]).drives[0].traces[TEMPERATURE]

    edgevs.decode(car / "new.log", car / "car.dbc", out=tmp_path / "t.csv")
    table, manifest = pd.read_csv(tmp_path / "t.csv"), Bundle(bundle).manifest
    usual, broken = trace_of(table), table.copy()
    name = next(name for name in manifest.sensors[TEMPERATURE].inputs if manifest.inputs[name].limits.max_leap)
    broken.loc[300:309, name] = -1e5
    after = trace_of(broken)
    assert not after.is_ok[300:310].any() and after.value[330] == pytest.approx(usual.value[330], abs=0.5)

    after = trace_of(table.drop(range(200, 450)))
    assert (after.high - after.low)[220] > 1.5 * (usual.high - usual.low)[470]
