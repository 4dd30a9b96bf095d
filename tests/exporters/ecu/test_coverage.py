"""C and Python cannot drift apart unseen."""

import dataclasses
import re
import typing

import pytest
from support import stateful

from edgevs import EdgevsError
from edgevs_exporters.ecu import coverage
from edgevs_exporters.ecu.library import Library, shipped
from edgevs_exporters.ecu.selection import Selection
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Graph, Manifest
from edgevs_runtime.bus.signals import Layout
from edgevs_runtime.serving.readings import STATUSES
from edgevs_runtime.serving.status import Condition, Symptoms
from edgevs_runtime.ticks.history import Limits

ADVICE = "implement it in exporters/edgevs_exporters/ecu, or list it there in coverage.py as of no effect"


def records_in(hint):
    if dataclasses.is_dataclass(hint):
        yield hint
    for part in typing.get_args(hint):
        yield from records_in(part)


def test_every_field_and_choice_of_the_manifest_is_decided_on():
    waiting, seen = [Manifest], set()
    while waiting:
        record = waiting.pop()
        seen.add(record)
        assert record in coverage.DECIDED, f"{record.__name__} is new: {ADVICE}"
        implemented, of_no_effect = (names.split() for names in coverage.DECIDED[record])
        hints = typing.get_type_hints(record)
        assert sorted(implemented + of_no_effect) == sorted(hints), f"{record.__name__} has changed: {ADVICE}"
        for name in implemented:
            waiting += set(records_in(hints[name])) - seen
            if typing.get_origin(hints[name]) is typing.Literal:
                refused = {"int8"} if (record, name) == (Graph, "weights") else set()
                assert set(typing.get_args(hints[name])) == coverage.CHOICES[record, name] | refused, ADVICE


def test_the_c_knows_every_status_condition_and_symptom():
    files = shipped("edgevs_exporters.ecu")

    def body(file, name):
        return re.sub(r"/\*.*?\*/", "", re.search(rf"{{([^{{}}]*)}} {name};", files[file])[1])

    assert re.findall(r"EDGEVS_(\w+)", body("edgevs.h", "edgevs_status")) == [status.upper() for status in STATUSES]
    assert re.findall(r"EDGEVS_IS_(\w+)", body("edgevs_internal.h", "edgevs_condition")) == [c.name for c in Condition]
    assert tuple(re.findall(r"bool [a-z]+_(\w+);", body("edgevs_memory.h", "edgevs_symptoms"))) == Symptoms._fields


@pytest.fixture
def selection(tmp_path):
    return Selection(Bundle(stateful.car_bundle(tmp_path / "bundle")))


def without(monkeypatch, record, field):
    implemented, of_no_effect = coverage.DECIDED[record]
    monkeypatch.setitem(coverage.DECIDED, record, coverage.Fields(implemented.replace(field, ""), of_no_effect))


def test_a_field_that_the_c_lacks_is_refused_where_a_bundle_uses_it(selection, monkeypatch):
    without(monkeypatch, Limits, "as_rate")
    coverage.check_covered(selection)
    without(monkeypatch, Graph, "has_doubt")
    with pytest.raises(EdgevsError, match=r"needs manifest\.graphs\[0\]\.has_doubt, which the C does not implement"):
        Library(selection)


def test_a_choice_that_the_c_lacks_is_refused(selection, monkeypatch):
    monkeypatch.setitem(coverage.CHOICES, (Layout, "transport"), {"isotp"})
    with pytest.raises(EdgevsError, match=r"inputs\[Chassis\.Acceleration\]\.signal\.layout\.transport = none"):
        Library(selection)
