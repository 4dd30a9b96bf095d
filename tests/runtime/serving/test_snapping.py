from types import SimpleNamespace

import numpy as np

from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.serving.readings import UNAVAILABLE, Faults, Span
from edgevs_runtime.serving.snapping import Snapper

MODES = Classes([0, 1, 2, 30], ["Off", "Eco", "", "Limp"])  # the model has them at 0, 10, 20 and 30


def snapped(estimates, half_width, **sensor):
    snapper, readings = Snapper({"y": SimpleNamespace(**{"bounds": None, "classes": None} | sensor)}), []
    for tick, estimate in enumerate(estimates):
        value, due = np.array([[estimate]], float), np.ones((1, 1), bool)
        statuses = UNAVAILABLE * np.isnan(value)
        span = Span(tick, ["y"], [Faults()], due, value, np.full((1, 1), half_width), statuses, ~due)
        readings += snapper.apply(span).readings(10**6, 0)
    return readings


def test_a_class_stays_until_the_estimate_is_well_on_its_way_to_another():
    readings = snapped([-50, 4, 6, 4, 8, 4, 6, 21, 99, np.nan, 24], 1, classes=MODES)
    assert [reading.value for reading in readings] == [0, 0, 0, 0, 1, 1, 1, 2, 30, None, 2]
    assert [reading.label for reading in readings[3:10]] == ["Off", "Eco", "Eco", "Eco", "2", "Limp", None]
    assert readings[0].as_dict()["label"] == "Off"
    assert len(readings[0]) == 7


def test_the_interval_spans_the_plausible_classes():
    assert [(each.low, each.high) for each in snapped([10, 16, 30], 3, classes=MODES)] == [(1, 1), (1, 2), (30, 30)]
    assert [(each.low, each.high) for each in snapped([10, 21], 10, classes=MODES)] == [(0, 2), (2, 30)]


def test_bounds_hold_the_estimate_and_its_interval():
    readings = snapped([-1, 50, 99], 3, bounds=(0, 100))
    assert [(each.low, each.value, each.high) for each in readings] == [(0, 0, 2), (47, 50, 53), (96, 99, 100)]
    assert "label" not in readings[0].as_dict()
