import math

import pytest

from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.serving.watch import Watch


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
