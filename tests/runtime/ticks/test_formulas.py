import math

import numpy as np
import pytest
from support.random_formulas import random_expression, rough_ticks

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.ticks.derived import Column, Deriver
from edgevs_runtime.ticks.expressions import parse
from edgevs_runtime.ticks.formulas import Formula
from edgevs_runtime.ticks.history import Limits
from edgevs_runtime.ticks.ticker import NEVER, Ticks

NAN = math.nan


def values_of(text, x, ticks=None, period=500_000):
    ticks = np.arange(len(x)) if ticks is None else np.array(ticks)
    return Formula(parse(text), period).push(ticks, {"x": np.array(x, float)})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x ** 2", -9),
        ("2 ** x ** 2", 512),
        ("x ** -1 * 6", 2),
        ("10 - x - 1", 6),
        ("12 / x / 2", 2),
        ("1 < x < 2", 0),
        ("1 < x <= 3 < 4", 1),
        ("not x > 5 and x or 0", 1),
        ("x * 0.1 == 0.3", 1),
        ("min(x, 7, 2) + max(`x`, 1) + abs(-x) + sqrt(x + 1)", 10),
        ("1 / (x - 3)", NAN),
        ("1 / (x * 1e38 * 10)", NAN),
        ("sqrt(-x)", NAN),
        ("(-x) ** 0.5", NAN),
        ("9 ** 9 ** 9 ** x", NAN),
        ("1 or 1 / (x - 3)", NAN),
    ],
)
def test_arithmetic_is_as_written_and_what_has_no_result_is_missing(text, value):
    np.testing.assert_allclose(values_of(text, [3]), [value])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("first(x)", [NAN, 2, 2, NAN, 2, 2, 2]),
        ("integral(x)", [NAN, 0, 2, NAN, 6, 10, 13]),
        ("rate(x)", [NAN, 0, 4, NAN, 4, 0, -4]),
        ("delay(x, 1)", [NAN, 2, 2, NAN, 4, NAN, 8]),
    ],
)
def test_a_memory_stands_still_while_its_argument_is_missing(text, expected):
    np.testing.assert_array_equal(values_of(text, [NAN, 2, 4, NAN, 8, 8, 6]), expected)


@pytest.mark.parametrize("period", [10_000, 1_000_000])
def test_a_lowpass_goes_63_percent_of_a_step_in_its_seconds_at_any_period(period):
    step = [0] + [1] * (20_000_000 // period)
    assert values_of("lowpass(x, 20)", step, period=period)[-1] == pytest.approx(1 - 1 / math.e)


def test_a_memory_starts_anew_after_a_minute_or_when_the_clock_goes_back():
    assert values_of("first(x)", [1, 2, 3, 4], ticks=[0, 121, 243, 200]).tolist() == [1, 1, 3, 4]


def test_an_operand_is_clipped_goes_stale_and_has_its_rate_between_updates():
    free = Limits(0, 0, 0)
    deriver = Deriver([Column("x", Limits(0, 10, 1)), Column("a", free, "2 * x"), Column("b", free, "rate(x)")], 10**6)
    values, ages = np.array([[1, 1, 5, 5, 5, 900.0]] * 3).T, np.array([[0, 1, 0, 1, 2, 0]] * 3, np.uint16).T
    ticks = deriver.push(Ticks(0, values, ages))
    np.testing.assert_array_equal(ticks.values.T[1:], [[2, 2, 10, 10, NAN, 20], [0, 0, 2, 2, NAN, 5 / 3]])
    assert ticks.ages[:, 1].tolist() == [0, 0, 0, 0, NEVER, 0]


def test_blocks_of_any_length_and_a_restart_give_the_same_so_nothing_looks_ahead():
    random = np.random.default_rng(2)
    columns = [Column(name, Limits(-9, 9, 4)) for name in "ab"]
    columns += [Column(f"f{n}", Limits(0, 0, 0), random_expression(random, ["a", "b"])) for n in range(30)]
    blocks, whole, cut = rough_ticks(random, 2, 32), Deriver(columns, 250_000), Deriver(columns, 250_000)
    for block, length in zip(blocks, (300, 7, 50, 13, 99), strict=True):
        pieces = []
        for part in block.parts(length):
            before, cut = cut, Deriver(columns, 250_000)
            cut.inherit(before, np.arange(32))
            pieces.append(cut.push(part).values)
        np.testing.assert_array_equal(np.concatenate(pieces), whole.push(block).values)


def test_a_tree_survives_being_written_out():
    random = np.random.default_rng(0)
    for _ in range(300):
        tree = parse(random_expression(random, ["Inverter.Current", "`a ``b`` [°C]`", "`not`", "Öl"], 4))
        assert parse(str(tree), 5000) == tree


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("__import__('os')", "no function '__import__'"),
        ("x ^ 2", r"Write \*\*"),
        ("x²", r"Write \*\* 2"),
        ("Coolant out [°C]", "between backticks"),
        ("`Coolant", "Close the name"),
        ("x > 1 AND x < 2", "Write and"),
        ("(x + 1", "closing bracket"),
        ("lowpass(x)", r"Write lowpass\(x, seconds\)"),
        ("delay(x, -1)", "nothing may look ahead"),
        ("delay(x, 1e9)", "limit of 3,600 s"),
        ("1e999 * x", "larger than the limit"),
        ("(" * 400 + "x" + ")" * 400, "limit of 20"),
        ("-" * 900 + "x", "limit of 20"),
        ("x" + "+x" * 400, "limit of 200"),
        ("x" * 1001, "limit of 1,000 characters"),
    ],
)
def test_a_wrong_expression_is_told_why(text, said):
    with pytest.raises(EdgevsError, match=said):
        parse(text)


def test_an_outlier_does_not_reach_a_memory():
    columns = [Column("x", Limits(-5, 15, 1, max_leap=3)), Column("mean", Limits(-5, 15, 1), "lowpass(x, 100)")]
    values = np.full((9, 2), 5.0)
    values[4:6, 0] = -40
    means = Deriver(columns, 10**6).push(Ticks(0, values, np.zeros((9, 2), np.uint16), True)).values[:, 1]
    assert np.isnan(means[4:6]).all() and means[6:] == pytest.approx(5)
