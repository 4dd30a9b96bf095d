"""Inputs that contradict each other: b is twice a, and c is their product."""

import msgspec
import numpy as np
import pytest
from support import reseal, stateful
from support.serving import INPUTS, SIGNALS, served, silenced, statuses, ticks_of, waves

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.manifest import CrossCheck, Factor, Term
from edgevs_runtime.serving.cross_checks import suspects

FIRST, SECOND, THIRD = (Factor(place, stateful.WINDOW.ticks - 1, 0) for place in range(3))
DOUBLE = CrossCheck(("b", "a"), (Term(1, (FIRST,)), Term(-2, (SECOND,))), 0, 0.05)
PRODUCT = CrossCheck(("c", "a", "b"), (Term(1, (FIRST,)), Term(-1, (SECOND, THIRD))), 0, 0.05)


def checked(folder, *checks):
    path = stateful.write(folder / "b", SIGNALS, {"y": INPUTS}, memory=None, levels=[2])
    reseal(path / "manifest.json", lambda m: m["sensors"]["y"].update(cross_checks=msgspec.to_builtins(checks)))
    return path


def agreeing():
    a = 0.3 * waves(600)[:, 0]
    return ticks_of(np.column_stack([a, 2 * a, 2 * a**2]))


def test_a_lasting_contradiction_is_flagged_until_it_has_faded_and_a_gap_is_none(tmp_path):
    path, ticks = checked(tmp_path, DOUBLE, PRODUCT), silenced(agreeing(), slice(500, 550), [0])
    ticks.values[100:300, 2] += 0.1
    readings, dispatcher = served(path, {"y": None}).step(ticks), served(path, {"y": None})
    assert readings == [reading for part in ticks.parts(1) for reading in dispatcher.step(part)]
    delay = round(40 * np.log(2))
    assert statuses(readings)[1:3] == [
        ("ok", pytest.approx(97 + delay, abs=1)),
        ("out_of_range", pytest.approx(200, abs=1)),
    ]
    assert readings[200].faults == ("c",) and readings[-1].status == "ok"


def test_a_cheaper_graph_has_only_the_checks_of_its_own_inputs(tmp_path):
    dispatcher, ticks = served(checked(tmp_path, DOUBLE, PRODUCT), {"y": None}, all_levels=True), agreeing()
    dispatcher.level = 1
    ticks.values[:, 2] += 0.5
    assert dispatcher.step(ticks)[-1].status == "ok"


def test_a_check_says_nothing_while_its_gate_is_shut(tmp_path):
    gate = Factor(2, FIRST.feature, -0.5, -1)
    path = checked(tmp_path, CrossCheck(("b", "a", "c"), DOUBLE.terms, 0, 0.05, gate))
    readings = served(path, {"y": None}).step(ticks_of(np.repeat([[0, 1, -0.6], [0, 1, 0]], 100, axis=0)))
    assert (readings[99].status, readings[199].status) == ("ok", "out_of_range")


def test_the_input_that_is_in_every_failed_check_is_blamed():
    def check(*inputs):
        return CrossCheck(inputs, DOUBLE.terms, 0, 1)

    assert suspects([check("a", "b"), check("c", "a")]) == {"a"}
    assert suspects([check("a", "b"), check("c", "b")]) == {"b"}
    assert suspects([check("a", "b"), check("b", "a")]) == {"a", "b"}
    assert suspects([check("a", "b"), check("c", "d")]) == {"a", "c"}


def test_a_check_that_reads_beyond_its_inputs_is_damage(tmp_path):
    with pytest.raises(EdgevsError, match="cross-check of y does not fit"):
        served(checked(tmp_path, CrossCheck(("a", "b"), PRODUCT.terms, 0, 1)), {"y": None})
