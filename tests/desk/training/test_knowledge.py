"""What a spec does to the data of a training. Nothing is trained here."""

import re

import numpy as np
import pytest
from support import walk, write_table

import edgevs
from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.data.truths import Series
from edgevs.model.settings import preset
from edgevs.training.knowledge import with_spec
from edgevs.training.problem import pose
from edgevs.training.request import Names, resolve
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.spec_file import parse_spec

ROWS = 1000


@pytest.fixture
def drives(tmp_path):
    def write(change=lambda number, columns: None):
        random = np.random.default_rng(0)
        for number in range(4):
            a, b = walk(random, ROWS), walk(random, ROWS)
            columns = {"time": 50 + np.arange(ROWS) / 2, "a": a, "b": b, "c": np.maximum(a + b, 0), "y": 30 + 5 * a}
            change(number, columns)
            write_table(tmp_path / f"run0{number}.csv", **columns)
        return tmp_path

    return write


def posed(folder, text=None, sensors=("y",)):
    corpus = with_spec(open_corpus(folder, (), None, [], False), text and parse_spec(text, "s.toml"))
    request = resolve(corpus, Names(sensors), preset("default"))
    store_corpus(corpus)
    return pose(corpus, request, preset("default"), None)


def column(problem, name, drive=1):
    return Series.of(problem.source.corpus.drives[drive], name).values


def open_thermocouple(number, columns):
    if number == 1:
        columns["y"][240:640] = -40 + 0.1 * (np.arange(400) % 2)


@pytest.mark.parametrize("key", ["valid", "ignore"])
def test_a_broken_sensor_is_named_and_either_line_to_paste_mends_it(drives, caplog, key):
    folder = drives(open_thermocouple)
    posed(folder)
    [warning] = [message for message in caplog.messages if "seems broken" in message]
    assert re.search(r"y seems broken: it stays at -39.95 in \S*run01.csv from 120 to 319.5 s", warning)
    caplog.clear()
    problem = posed(folder, "\n".join(line for line in warning.splitlines() if line.startswith(("[sensor", key))))
    assert "seems broken" not in caplog.text
    assert np.isnan(column(problem, "y")[240:640]).all()
    assert np.isnan(column(problem, "y")).sum() <= 401
    assert not np.isnan(column(problem, "y", 2)).any()
    assert problem.source.sensors["y"].low > -10


def test_a_whole_drive_at_one_end_and_a_stretch_at_the_other_are_both_found(drives, caplog):
    def both(number, columns):
        columns["y"][:] = -40 if number == 0 else columns["y"]
        columns["y"][900:] = 1372 if number == 3 else columns["y"][900:]

    posed(drives(both))
    assert "at 1372 in" in caplog.text
    assert "at -40 in" in caplog.text


@pytest.mark.parametrize(
    "healthy",
    [
        lambda columns: np.round(columns["y"] / 5) * 5,
        lambda columns: 900 * columns["c"],
        lambda columns: np.where(np.arange(ROWS) < 50, 0, columns["y"]),
    ],
    ids=["coarse", "rests at zero", "starts late in every drive"],
)
def test_a_sensor_that_only_stands_still_is_not_called_broken(drives, caplog, healthy):
    posed(drives(lambda _, columns: columns.update(y=healthy(columns))))
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_the_truth_is_moved_earlier_by_the_lag(drives):
    folder = drives()
    recorded, moved = (column(posed(folder, text), "y") for text in (None, "[sensor.y]\nlag = 2.5"))
    np.testing.assert_allclose(moved, [*recorded[5:], *[np.nan] * 5], rtol=1e-6)


def test_derived_signals_are_candidates_with_their_own_level_and_exact_zeros(drives):
    problem = posed(drives(), '[derived]\nOn = "c > 0"\nWork = "integral(On * c)"')
    c = column(problem, "c")
    np.testing.assert_array_equal(column(problem, "On"), column(problem, "a") + column(problem, "b") > 0)
    np.testing.assert_allclose(column(problem, "Work"), (np.cumsum(c) - c[0]) / 2, rtol=1e-6, atol=1e-6)
    inputs = problem.inputs(["Work"])
    assert list(inputs) == ["Work", "c"]
    assert (inputs["Work"].formula, inputs["Work"].limits.as_rate) == ("integral((c > 0) * c)", False)


def test_only_and_exclude_hold_for_one_sensor_alone(drives):
    text = '[derived]\nd = "a * b"\n[sensor.y]\nonly = ["a"]\ninclude = ["d"]\n[sensor.c]\nexclude = ["a"]'
    problem = posed(drives(), text, ["y", "c"])
    assert (problem.candidates("y"), problem.candidates("c")) == (["a", "d"], ["b", "d"])
    assert problem.required("y") == ["d"]


def test_a_mode_is_pointed_out_and_then_spaced_evenly_without_its_corrupt_values(drives, caplog):
    def modes(_, columns):
        columns["y"] = np.array([0.0, 1, 2, 255])[np.digitize(columns["a"], [-0.5, 0, 0.5])]
        columns["y"][7] = 77

    folder = drives(modes)
    posed(folder)
    assert 'lines in it:\n[sensor."y"]\nkind = "class"' in caplog.text
    assert "seems broken" not in caplog.text
    problem = posed(folder, '[sensor.y]\nkind = "class"')
    assert problem.source.corpus.classes["y"].values == [0, 1, 2, 255]
    np.testing.assert_array_equal(np.unique(column(problem, "y")), [0, 85, 170, 255, np.nan])
    assert "left out 4 values" in caplog.text


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('[derived]\nd = "a"\ne = "d + delay(y, 1)"', "line 3: e: y is a sensor"),
        ('[derived]\na = "b"', "line 2: a: the drives have a signal of that name"),
        ('[derived]\nHeat = "a"\n[sensor.y]\ninclude = ["Haet"]', "line 4: include: .*Did you mean Heat"),
        ('[derived]\nHeat = "a"\n[sensor.y]\nexclude = ["Haet"]', "line 4: exclude: .*Did you mean Heat"),
        ('[derived]\nd = "a / 0"\n[sensor.y]\ninclude = ["d"]', "line 4: include: d never appears with a valid"),
        ('[sensor.y]\ninclude = ["a"]\nexclude = ["a"]', "line 2: include: a is in exclude too"),
        ('[sensor.y]\nexclude = ["*"]', "no signal"),
        ("[sensor.y]\nvalid = [300, 400]", "leave no value of y"),
        ('[sensor.y]\nkind = "class"', "fewer than two classes"),
    ],
)
def test_a_spec_that_does_not_fit_the_drives_is_refused(drives, text, said):
    with pytest.raises(EdgevsError, match=said):
        posed(drives(), text)


@pytest.fixture
def far_from_zero(tmp_path):
    """A table in which a is 1e7 + 0.02 y."""
    random = np.random.default_rng(0)
    y, b = walk(random, ROWS), walk(random, ROWS)
    rows = [f"{n},{1e7 + 0.02 * y[n]},{b[n]},{y[n]}\n" for n in range(ROWS)]
    (tmp_path / "run.csv").write_text("time,a,b,y\n" + "".join(rows))
    return tmp_path / "run.csv"


def test_a_sensor_too_fine_for_float32_is_refused(far_from_zero, tmp_path):
    with pytest.raises(EdgevsError, match=r"a varies by only ±0.0\d+ around 10000000"):
        edgevs.train(far_from_zero, sensors="a", steps=5, out=tmp_path / "model")


def test_an_input_too_fine_for_float32_is_left_out_and_the_advised_formula_brings_it_back(far_from_zero, caplog):
    assert list(posed(far_from_zero).source.signals) == ["b"]
    problem = posed(far_from_zero, "[derived]\nd = " + re.search(r'"a - .*"', caplog.text)[0])
    np.testing.assert_allclose(column(problem, "d", 0), 0.02 * column(problem, "y", 0), atol=1e-7)
