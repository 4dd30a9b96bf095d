"""Inputs that look present and are not to be trusted."""

import numpy as np
import pytest
from support import reseal, stateful
from support.serving import INPUTS, SIGNALS, served, silenced, statuses, ticks_of, values, waves

from edgevs_runtime.bus.signals import Bits, Layout, Signal
from edgevs_runtime.serving.status import LATELY
from edgevs_runtime.ticks.history import ON_CHANGE
from edgevs_runtime.ticks.ticker import NEVER

START = [("warming_up", 3)]


def readings_of(folder, ticks, limits, signals=SIGNALS):
    """With these changes to the inputs' limits. Single ticks and blocks must agree."""
    path = stateful.write(folder / "bundle", signals, {"y": INPUTS}, memory=None, has_doubt=False)
    reseal(path / "manifest.json", lambda m: [m["inputs"][name]["limits"].update(x) for name, x in limits.items()])
    readings, dispatcher = served(path, {"y": None}).step(ticks), served(path, {"y": None})
    assert readings == [reading for part in ticks.parts(1) for reading in dispatcher.step(part)]
    return readings


def on_buses(*places):
    """The inputs, each in a (bus, message)."""
    return SIGNALS | {
        name: Signal(name, message=message, layout=Layout(1, Bits(0, 8), bus=bus))
        for name, (bus, message) in zip(INPUTS, places, strict=True)
    }


def test_an_input_that_stands_still_while_the_others_move_is_at_fault(tmp_path):
    ticks = ticks_of(waves(200))
    ticks.values[50:100, 1] = ticks.values[49, 1]
    readings, trusting = readings_of(tmp_path, ticks, {"b": {"max_still": 6}}), readings_of(tmp_path, ticks, {})
    assert statuses(readings) == [*START, ("ok", 53), ("degraded", 44), ("ok", 100)]
    assert readings[60].faults == ("b",) and readings[60].high - readings[60].value == pytest.approx(0.3)
    assert np.array_equal(values(readings), values(trusting)) and statuses(trusting) == [*START, ("ok", 197)]


def test_an_input_may_rest_at_a_value_that_it_rested_at_in_training(tmp_path):
    ticks = ticks_of(waves(200))
    ticks.values[50:100, 1] = 0.1
    readings = readings_of(tmp_path, ticks, {"b": {"max_still": 6, "rests": [0.5, float(np.float32(0.1))]}})
    assert statuses(readings) == [*START, ("ok", 197)]


def test_all_inputs_may_stand_still_together_unless_they_come_in_one_message(tmp_path):
    ticks, limits = ticks_of(waves(200)), {name: {"max_still": LATELY} for name in INPUTS}
    ticks.values[100:] = ticks.values[99]
    assert statuses(readings_of(tmp_path, ticks, limits)) == [*START, ("ok", 197)]
    together = readings_of(tmp_path, ticks, limits, on_buses(*[("can0", "M")] * 3))
    assert statuses(together) == [*START, ("ok", 107), ("degraded", 90)]


def test_an_input_sent_on_change_does_not_keep_a_dead_bus_giving_values(tmp_path):
    ticks = silenced(silenced(ticks_of(waves(200)), slice(20, None), [2]), slice(100, None), [0, 1])
    readings = readings_of(tmp_path, ticks, {"c": {"max_age": ON_CHANGE}})
    assert statuses(readings) == [*START, ("ok", 100), ("degraded", 2), ("unavailable", 95)]


def test_an_input_sent_on_change_still_serves_while_it_is_being_sent(tmp_path):
    ticks = silenced(silenced(ticks_of(waves(200)), slice(150, None), [2]), slice(100, None), [0, 1])
    readings = readings_of(tmp_path, ticks, {"c": {"max_age": ON_CHANGE}})
    assert statuses(readings)[2:] == [("degraded", 47 + LATELY - 1), ("unavailable", 51 - LATELY)]


def test_a_bus_with_only_inputs_sent_on_change_is_dead_after_far_longer_than_in_training(tmp_path):
    ticks, quiet = silenced(ticks_of(waves(200)), slice(50, None)), {"max_age": ON_CHANGE, "max_quiet": 30}
    readings = readings_of(tmp_path, ticks, dict.fromkeys(INPUTS, quiet))
    assert statuses(readings) == [*START, ("ok", 77), ("unavailable", 120)]

    ticks = silenced(ticks_of(waves(200)), slice(50, None), [2])
    one_bus = readings_of(tmp_path, ticks, {"c": quiet})
    two_buses = readings_of(tmp_path, ticks, {"c": quiet}, on_buses(("can0", "M"), ("can0", "N"), ("can1", "O")))
    assert statuses(one_bus) == [*START, ("ok", 197)]
    assert statuses(two_buses) == [*START, ("ok", 77), ("degraded", 120)] and two_buses[-1].faults == ("c",)


def test_an_input_that_is_not_available_is_missing_at_once_even_if_sent_on_change(tmp_path):
    ticks = ticks_of(waves(100))
    ticks.ages[50:52, 2] = NEVER
    readings = readings_of(tmp_path, ticks, {"c": {"max_age": ON_CHANGE}})
    assert statuses(readings) == [*START, ("ok", 47), ("degraded", 2), ("warming_up", 3), ("ok", 45)]


def test_a_sensor_that_is_no_better_than_its_mean_is_never_ok(tmp_path):
    path = stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS})
    reseal(path / "manifest.json", lambda manifest: manifest["sensors"]["y"]["validation"].update(rmse=0.5))
    assert {(r.status, r.faults) for r in served(path, {"y": None}).step(ticks_of(waves(99)))} == {("degraded", ())}


def test_an_input_may_be_overdue_as_soon_as_its_second_frame_is_late(tmp_path):
    ticks = silenced(ticks_of(waves(50)), slice(20, 23), [0])
    readings = readings_of(tmp_path, ticks, {"a": {"max_age": 10, "overdue_share": 0.14}})
    assert statuses(readings) == [*START, ("ok", 18), ("degraded", 2), ("ok", 27)]
