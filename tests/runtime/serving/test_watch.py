import math
from dataclasses import replace

import numpy as np
import pytest
from support import reseal, stateful
from support.serving import INPUTS, SIGNALS, served, ticks_of, values, waves

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.watch import Watch
from edgevs_runtime.ticks.ticker import NEVER


def events(physical_at):
    watch, found = Watch(), []
    for tick in range(900):
        time, value = tick / 10, 10 * math.sin(tick / 60)
        if event := watch.update(Reading(time, "s", value, value - 1, value + 1, "ok"), physical_at(time, value)):
            found.append(event)
    return found


@pytest.mark.parametrize(
    ("kind", "fault", "by"),
    [
        ("offset", lambda t, v: v - 3, 25),
        ("drift", lambda t, v: v + (t - 20) / 8, 40),
        ("stuck", lambda t, v: 10 * math.sin(200 / 60), 26),
        ("dropout", lambda t, v: None, 25),
    ],
)
def test_each_fault_is_named_and_so_is_its_end(kind, fault, by):
    found = events(lambda time, value: fault(time, value) if 20 <= time < 45 else value)
    assert found[0].event == kind and 20 < found[0].time < by
    assert found[-1].event == "recovered" and found[-1].time >= 45


def test_brief_or_small_disagreements_raise_nothing():
    assert events(lambda time, value: value + (30 if time % 10 < 1 else 1.2)) == []


def test_an_estimate_that_is_known_to_be_in_doubt_accuses_no_sensor_but_a_dropout_is_still_seen():
    watch, doubtful = Watch(), Reading(0, "s", 0, -1, 1, "out_of_range")
    assert not any(watch.update(doubtful, 50) for _ in range(100))
    assert [event.event for _ in range(100) if (event := watch.update(doubtful, None))] == ["dropout"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = stateful.write(tmp_path_factory.mktemp("watch") / "b", SIGNALS, {"y": INPUTS}, memory=None)
    alarm = {"hold": 20, "per_hour": [0.1, 10], "thresholds": [16, 1]}
    reseal(path / "manifest.json", lambda manifest: manifest["sensors"]["y"].update(alarm=alarm))
    return path


def watching(path, **options):
    pipeline = Pipeline(Bundle(path), "cpu", {}, **options)
    pipeline.request(["y"], ["y"])
    return pipeline


def with_offset(path, half_widths):
    """Four parts of a drive. In the second and third, the physical sensor is off."""
    readings = served(path, {"y": None}).step(ticks_of(waves(400)))
    offset = half_widths * np.array([r.high - r.value for r in readings]) * np.repeat([0, 1, 1, 0], 100)
    return list(ticks_of(np.column_stack([waves(400), values(readings) + offset])).parts(100))


def kinds(pipeline, parts):
    pipeline.step(parts)
    return [event.event for event in pipeline.take_events()]


def test_the_threshold_is_that_of_the_accepted_rate_of_false_alarms(path):
    assert kinds(watching(path), with_offset(path, 3.9)) == []
    assert kinds(watching(path), with_offset(path, 4.1)) == ["offset", "recovered"]
    assert kinds(watching(path, false_alarms=10), with_offset(path, 1.1)) == ["offset", "recovered"]
    for nonsense in (0, -1, 1e9, math.nan):
        with pytest.raises(EdgevsError, match="--false-alarms"):
            watching(path, false_alarms=nonsense)


@pytest.mark.parametrize("through", ["a reload", "a restart"])
def test_a_raised_alarm_is_remembered_until_it_ends(path, through):
    parts, old, new = with_offset(path, 8), watching(path), watching(path)
    assert kinds(old, parts[:2]) == ["offset"]
    if through == "a reload":
        new.inherit(old)
    else:
        new.restore(old.snapshot(), 200 * old.period)
    new.step(parts[2:])
    assert [(event.event, event.since) for event in new.take_events()] == [("recovered", 10)]


@pytest.mark.parametrize(("first_sent", "expected"), [(90, []), (200, ["dropout", "recovered"])])
def test_a_slow_sensor_has_not_dropped_out_before_it_could_have_come(tmp_path, first_sent, expected):
    path = stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, max_ages={"y": 100})
    parts = with_offset(path, 0)
    for part in parts:
        part.ages[: max(first_sent - part.first, 0), -1] = NEVER
    assert kinds(watching(path), parts) == expected


@pytest.mark.parametrize("doubt", ["a young state", "an input out of range", "novel inputs", None])
def test_a_late_input_does_not_hide_that_the_estimate_is_in_doubt(tmp_path, doubt):
    memory = replace(stateful.MEMORY, warm_up=1000) if doubt == "a young state" else None
    pipeline = watching(stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, memory=memory))
    ticks = ticks_of(np.column_stack([waves(200), np.full(200, 50)]))
    ticks.ages[:, 0] = 5
    ticks.values[:, 1] = {"an input out of range": 9, "novel inputs": 2}.get(doubt, 0)
    assert {reading.status for reading in pipeline.step([ticks])} == {"degraded"}
    assert bool(pipeline.take_events()) == (doubt is None)
