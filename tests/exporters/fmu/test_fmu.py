"""How the FMU behaves in a simulator, which is FMPy."""

import fmpy
import numpy as np
import pandas as pd
import pytest
from support import TORQUE, ecu
from support.fmu import AMBIENT_CYCLE, Stepper, cell_table

import edgevs
from edgevs.data.limits import STALE_CYCLES
from edgevs_exporters.fmu.stepping import CYCLES_IN_AGE_LIMIT, cycle_of
from edgevs_runtime.recordings.drives import load_databases, open_drives
from edgevs_runtime.serving.readings import STATUSES
from edgevs_runtime.ticks.history import ON_CHANGE, Limits

CHARGE = "Charge [%]"


def replay_of(table, bundle, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    readings = ecu.replayed(bundle, tmp_path / "table.csv", tmp_path / "readings.csv")
    return readings[readings["time"].astype(float).isin(table["time"])].reset_index(drop=True)


def test_stepping_through_a_table_gives_the_readings_of_replay(fmu, unpacked, tmp_path):
    """With empty cells, a value out of range, two gaps, a derived input and a class."""
    table = cell_table(400)
    table["time"] = np.round(table["time"] + 3 * (table.index >= 250) + 60 * (table.index >= 320), 1)
    table.loc[100:120, "Voltage"] = np.nan
    table.loc[150:155, "Current"] = 5
    found = Stepper(unpacked).through(table)
    expected = replay_of(table, fmu.parent / "bundle", tmp_path)
    ecu.assert_alike(found, expected[found.columns], within=1e-4)
    assert ecu.statuses_in(found) == set(STATUSES)
    assert found["Gear"].nunique() > 1 and set(found["Gear"].dropna()) <= {-1, 0, 1}


def test_a_simulation_may_take_shorter_steps(fmu, tmp_path):
    table = cell_table(90)
    result = fmpy.simulate_fmu(fmu, stop_time=8.9, output_interval=0.025, input=table.ffill().to_records(index=False))
    expected = replay_of(table, fmu.parent / "bundle", tmp_path)
    halfway = np.searchsorted(result["time"], table["time"][:-1] + 0.04)
    assert result["Temperature"][halfway] == pytest.approx(expected["Temperature"][:-1], abs=1e-4)


def test_a_slow_input_is_sampled_as_on_the_bus_whether_it_is_held_or_a_curve(unpacked):
    sampled = cell_table()
    expected = Stepper(unpacked).through(sampled)
    assert Stepper(unpacked).through(sampled.ffill()).equals(expected)

    curve = sampled.assign(Ambient=np.sin(sampled.index / 40))
    is_taken = (sampled.index % AMBIENT_CYCLE == 1) | (sampled.index == 0)  # two changes show that it is a curve
    expected = Stepper(unpacked).through(curve.assign(Ambient=curve["Ambient"].where(is_taken)))
    assert Stepper(unpacked).through(curve).equals(expected)


def test_the_cycle_of_an_input_comes_from_its_age_limit():
    assert CYCLES_IN_AGE_LIMIT == STALE_CYCLES
    ages = (2, 11, 50, ON_CHANGE)
    assert [cycle_of(Limits(0, 1, age)) for age in ages] == [1, 1, 5, 1]
    assert [cycle_of(Limits(0, 1, age, as_rate=True)) for age in ages] == [1, 2, 5, 0]


def test_a_long_step_runs_all_its_ticks_and_is_degraded_until_the_window_is_new(unpacked):
    table, long, short = cell_table(800).ffill(), Stepper(unpacked), Stepper(unpacked)
    table.iloc[100:700, 1:] = table.iloc[100, 1:].to_numpy()
    long.through(table[:100])
    (found,) = long.through(table[100:101], step=60).to_dict("records")
    expected = short.through(table[:700]).iloc[-1]
    for name in (CHARGE, "Temperature"):
        assert found[name] == expected[name] and found[f"{name}:high"] > expected[f"{name}:high"]
        assert (found[f"{name}:status"], expected[f"{name}:status"]) == ("degraded", "ok")
    assert long.through(table[700:705])[f"{CHARGE}:status"].tolist() == ["degraded"] * 3 + ["ok"] * 2


def test_before_the_first_step_the_outputs_are_those_of_the_inputs(unpacked):
    assert Stepper(unpacked).outputs()["Temperature:status"] == "unavailable"
    table = cell_table(30)
    stepper = Stepper(unpacked, starts=table.iloc[0, 1:].to_dict())
    first, found = stepper.outputs(), stepper.through(table)
    assert first == found.iloc[0, 1:].to_dict() and np.isfinite(first["Temperature"])
    assert found.equals(Stepper(unpacked).through(table))


def test_an_input_that_stays_at_its_start_is_missing(unpacked):
    stepper = Stepper(unpacked)
    start = float(np.float32(stepper.variables["Voltage"].start))
    last = stepper.through(cell_table().assign(Voltage=start)).iloc[-1]
    assert [last[f"{name}:status"] for name in (CHARGE, "Gear", "Temperature")] == ["degraded", "unavailable", "ok"]


def test_an_initial_value_corrects_at_the_start_and_when_it_is_changed(fmu, unpacked):
    table, told, expected = cell_table(), {0: 0.7, 60: -0.4}, []
    with edgevs.Runtime(fmu.parent / "bundle", ["Temperature"], engine="cpu") as runtime:
        for row, values in enumerate(table.to_dict("records")):
            if row in told:
                runtime.correct("Temperature", told[row])
            expected += [reading.value for reading in runtime.feed_signals(values.pop("time"), values)]
    stepper, found = Stepper(unpacked, starts={"Temperature:initial": 0.7}), []
    for row in range(0, len(table), 20):  # as an importer that sets its parameters again and again
        stepper.set({"Temperature:initial": 0.7 if row < 60 else -0.4})
        found += stepper.through(table[row : row + 20])["Temperature"].tolist()
    assert found == pytest.approx(expected, abs=1e-4) and [found[0], found[60]] == pytest.approx([0.7, -0.4], abs=0.01)
    assert [name for name, each in stepper.variables.items() if each.causality == "parameter"] == [
        "Temperature:initial"
    ]


def test_a_state_goes_back_and_moves_to_another_instance_as_bytes(unpacked):
    table, stepper, other = cell_table().ffill(), Stepper(unpacked), Stepper(unpacked)
    start = stepper.through(table[:62])
    saved = stepper.slave.getFMUstate()
    first = stepper.through(table[62:])
    stepper.slave.setFMUstate(saved)
    assert stepper.through(table[62:]).equals(first)

    content = stepper.slave.serializeFMUstate(saved)
    other.slave.setFMUstate(other.slave.deSerializeFMUstate(content))
    assert other.through(table[62:]).equals(first)
    for damaged in (content[:-1], content[:99] + bytes([content[99] ^ 1]) + content[100:]):
        with pytest.raises(fmpy.fmi1.FMICallException):
            other.slave.deSerializeFMUstate(damaged)
    stepper.slave.freeFMUstate(saved)
    stepper.slave.reset()
    assert stepper.through(table[:62]).equals(start)


def test_wrong_calls_are_errors(unpacked):
    with pytest.raises(Exception, match="instantiate"):
        Stepper(unpacked, guid="another")
    slave = Stepper(unpacked).slave
    for call in (
        lambda: slave.setReal([3], [1.0]),
        lambda: slave.setReal([12], [1.0]),  # the initial value of a sensor that has none
        lambda: slave.getReal([15]),
        lambda: slave.getInteger([3]),
        lambda: slave.doStep(0, -1),
        lambda: slave.doStep(0, 1e8),
        lambda: slave.doStep(float("nan"), 1),
        lambda: Stepper(unpacked, starts={"Temperature:initial": 293.15}),
    ):
        with pytest.raises(fmpy.fmi1.FMICallException):
            call()


@pytest.fixture(scope="module")
def trained(car, bundle, tmp_path_factory):
    """The simulated car's FMU, and a drive with NaN between each signal's frames."""
    ecu.need("cc")
    folder = tmp_path_factory.mktemp("trained")
    edgevs.build(bundle, target="fmu", out=folder / "car.fmu", sensors=[TORQUE])
    unpacked = fmpy.extract(folder / "car.fmu", folder / "unpacked")
    names = [name for name, each in Stepper(unpacked).variables.items() if each.causality == "input"] + [TORQUE]
    (drive,) = open_drives(car / "new.log", load_databases([car / "car.dbc"]))
    values = np.concatenate([np.where(each.ages == 0, each.values, np.nan) for each in drive.ticks(names, 100_000)])
    table = pd.DataFrame(values, columns=names)
    table.insert(0, "time", np.round(table.index / 10, 1))
    return unpacked, table.drop(columns=TORQUE), table[TORQUE].to_numpy()


@pytest.mark.parametrize("periods", [2, 3, 5])
def test_steps_of_a_few_periods_are_degraded_and_their_intervals_hold(trained, periods):
    unpacked, table, torque = trained
    starts = np.arange(0, len(table) - periods, periods)
    found = Stepper(unpacked).through(table.ffill().iloc[starts], step=periods / 10)[3:]
    true = torque[starts + periods - 1][3:]
    assert set(found[f"{TORQUE}:status"]) == {"degraded"}
    assert np.mean((found[f"{TORQUE}:low"] <= true) & (true <= found[f"{TORQUE}:high"])) > 0.85


@pytest.mark.parametrize("periods", [7, 15, 150])
def test_after_a_step_in_which_the_inputs_went_stale_the_interval_holds(trained, periods):
    unpacked, table, torque = trained
    held, stepper, is_inside = table.ffill(), Stepper(unpacked), []
    for start in range(10, len(table) - periods, 10):
        stepper.through(held[start - 10 : start])
        before = stepper.slave.getFMUstate()
        (found,) = stepper.through(held[start : start + 1], step=periods / 10).to_dict("records")
        stepper.slave.setFMUstate(before)
        stepper.slave.freeFMUstate(before)
        assert found[f"{TORQUE}:status"] != "ok"
        is_inside.append(found[f"{TORQUE}:low"] <= torque[start + periods - 1] <= found[f"{TORQUE}:high"])
    assert np.mean(is_inside) > 0.9


def test_the_interval_after_a_long_step_spans_all_classes_and_then_narrows(unpacked):
    table, stepper = cell_table(200).ffill(), Stepper(unpacked)
    stepper.through(table[:100])
    (found,) = stepper.through(table[100:101], step=6).to_dict("records")
    assert (found["Gear:low"], found["Gear:high"]) == (-1, 1)
    later = stepper.through(table[160:170]).iloc[-1]
    assert later[f"{CHARGE}:high"] - later[f"{CHARGE}:low"] < found[f"{CHARGE}:high"] - found[f"{CHARGE}:low"]
