"""`Runtime` with signals in place of frames."""

import math

import can
import numpy as np
import pandas as pd
import pytest
from support import stateful
from support.serving import INPUTS, SIGNALS, values, waves

import edgevs
from edgevs_runtime.bundle.manifest import Correction
from edgevs_runtime.serving.readings import STATUSES


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return stateful.write(
        tmp_path_factory.mktemp("runtime") / "b", SIGNALS, {"y": INPUTS}, correction=Correction(0, 5, 400)
    )


def test_the_rows_of_a_table_give_the_readings_of_its_replay_at_once(path, tmp_path):
    table = pd.DataFrame(waves(200).round(4), columns=INPUTS).assign(time=np.arange(200) / 10, note=7)
    table.loc[80:95, "b"] = math.nan
    table.to_csv(tmp_path / "t.csv", index=False)
    with edgevs.Runtime(path, engine="cpu") as runtime:
        by_row = [runtime.feed_signals(row["time"], row) for _, row in table.iterrows()]
    readings = [reading for (reading,) in by_row]
    trace = edgevs.replay(tmp_path / "t.csv", path, engine="cpu").drives[0].traces["y"]
    assert values(readings) == pytest.approx(trace.value, abs=1e-6)
    assert [reading.status for reading in readings] == [STATUSES[status] for status in trace.status]
    assert readings[90].faults == ("b",)


def test_signals_are_found_by_their_short_names(tmp_path):
    with edgevs.Runtime(stateful.car_bundle(tmp_path / "b"), ["Torque"], engine="cpu") as runtime:
        (reading,) = runtime.feed_signals(0, {"Acceleration": 1, "Inverter.MotorSpeed": 900, "Accelerator": None})
    assert reading.faults == ("Pedals.Accelerator",)


def test_what_cannot_be_taken_gets_one_line(path):
    with edgevs.Runtime(path, engine="cpu") as runtime:
        for time, row, reason in [(math.nan, {}, "no time"), ("noon", {}, "no time"), (0, {"a": "high"}, "a: 'high'")]:
            with pytest.raises(edgevs.EdgevsError, match=reason):
                runtime.feed_signals(time, row)
        with pytest.raises(edgevs.EdgevsError, match=r"trained on a table.*feed_signals"):
            runtime.feed(can.Message())


def test_it_is_corrected_by_a_call_or_by_the_physical_value(path):
    row = dict.fromkeys(INPUTS, 0.0)
    with edgevs.Runtime(path, engine="cpu", correct=["y"]) as runtime:
        runtime.correct("y", 1.5)
        readings = runtime.feed_signals(0, row) + runtime.feed_signals(0.1, row | {"y": -1})
        runtime.feed_signals(0.2, row | {"y": 1e6})
        assert values(readings) == pytest.approx([1.5, -1], abs=0.003)
        assert runtime.corrections == {"taken": 2, "refused": 1}
