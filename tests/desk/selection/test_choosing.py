import json

import numpy as np
import pytest
from support import cli, walk, write_table

import edgevs
from edgevs.model.stored import Trained
from edgevs.selection import relevance


@pytest.fixture
def drives(tmp_path, monkeypatch):
    """y is 2 a + b, and a trace of `patchy`, which half the drives lack. `spare` is a poor copy of a."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    for number in range(8):
        columns = {name: walk(random, 600, 6) for name in ("a", "b", "patchy", "junk1", "junk2", "junk3")}
        noise = 0.2 * random.normal(size=(2, 600))
        columns["y"] = 2 * columns["a"] + columns["b"] + 0.05 * columns["patchy"] + noise[0]
        columns |= {"spare": columns["a"] + 2 * noise[1], "marker": np.full(600, random.normal()), "flat": np.ones(600)}
        if number % 4 < 2:
            del columns["patchy"]
        write_table(tmp_path / f"{number}.csv", **columns)
    return sorted(tmp_path.glob("*.csv"))


def inputs_of(explanation):
    return [signal.name for signal in explanation.sensors["y"].inputs]


def test_inputs_earn_their_place_in_order_of_worth_and_a_stand_in_stays(drives):
    explanation = edgevs.train(drives, sensors=["y"], steps=300, settings={"folds": 2})
    assert inputs_of(explanation)[0] == "a" and set(inputs_of(explanation)) == {"a", "b", "spare"}
    assert "junk1" in explanation.sensors["y"].runners_up


def test_a_cause_stays_though_each_drive_has_a_larger_offset_and_though_it_is_absent_with_a_better_one(tmp_path):
    random = np.random.default_rng(0)
    for number in range(24):
        columns = {name: walk(random, 200, 6) for name in ("a", "b", "c")}
        columns["offset"] = columns["a"] + 0.4 * columns["b"] + 2 * random.normal()
        columns["paired"] = columns["a"] + 0.3 * columns["b"] + columns["c"] + 0.3 * random.normal(size=200)
        if number % 3 == 0:
            del columns["a"], columns["b"]
        write_table(tmp_path / f"{number}.csv", **columns)
    drives, sensors = sorted(tmp_path.glob("*.csv")), ["offset", "paired"]
    explanation = edgevs.train(drives, sensors=sensors, steps=200, settings={"folds": 2}, out=tmp_path / "model")
    inputs = {name: {signal.name for signal in explanation.sensors[name].inputs} for name in sensors}
    assert inputs == {"offset": {"a", "b"}, "paired": {"a", "b", "c"}}


def test_a_poor_model_of_few_steps_is_told_to_train_for_longer(drives):
    explanation = edgevs.train(drives, sensors=["y"], steps=5)
    assert "try without --steps" in " ".join(explanation.sensors["y"].advice)


def test_an_included_input_stays_and_only_limits_the_others(drives):
    cli("train", *drives, "--sensors", "y", "--steps", "60", "--include", "y=junk2", "--only", "[b-s]", "--only", "sp*")
    explanation = edgevs.explain()
    assert inputs_of(explanation)[0] == "junk2" and set(inputs_of(explanation)) == {"junk2", "b", "spare"}
    (graph,) = edgevs.export(max_inputs=1)
    assert graph.inputs == ["junk2"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"include": {"y": ["y"]}}, "--include y=y: it is a sensor"),
        ({"include": {"y": ["a"]}, "exclude": ["a"]}, "--include y=a: it is left out by --exclude"),
        ({"include": {"y": ["flat"]}}, "--include y=flat: it never changes"),
        ({"include": {"y": ["junk"]}}, "no signal 'junk'.*Did you mean junk"),
        ({"include": {"a": ["b"]}}, "no sensor 'a' in --sensors"),
        ({"only": ["z*"]}, r"--only z\* leaves no signal"),
        ({"only": ["y"]}, "--only y leaves no signal"),
    ],
)
def test_a_bad_include_or_only_says_why(drives, options, complaint):
    with pytest.raises(edgevs.EdgevsError, match=complaint):
        edgevs.train(drives, sensors=["y"], **options)


def test_an_included_signal_that_is_only_in_the_database_is_named(car, tmp_path):
    absent = 'BO_ 5 Absent: 1 X\n SG_ Ghost : 0|8@1+ (1,0) [0|0] "" X\n'
    (tmp_path / "a.dbc").write_text((car / "car.dbc").read_text() + absent)
    with pytest.raises(edgevs.EdgevsError, match=r"Absent\.Ghost: it never appears in the logs"):
        edgevs.train(
            car / "new.log", tmp_path / "a.dbc", sensors="Torque", include={"Torque": "Ghost"}, out=tmp_path / "m"
        )


def test_a_seed_counts_as_a_setting_too(drives, tmp_path):
    cli("train", *drives, "--sensors", "y", "--steps", "5", "--set", "seed=7")
    assert json.loads((tmp_path / "model/model.json").read_text())["settings"]["seed"] == 7


def test_the_papers_two_in_a_thousand(tmp_path, monkeypatch):
    """The screen gives no head start here, so the relevance is all learnt."""
    monkeypatch.setattr(relevance, "give_head_start", lambda model, ranking: None)
    signals = np.random.default_rng(0).normal(size=(1000, 3000))
    columns = {f"z{number}": signal for number, signal in enumerate(signals)}
    write_table(tmp_path / "t.csv", **columns, first=signals[100], second=signals[200])
    quick = {"folds": 1, "state": 0, "final_fit": False, "batch": 256}
    edgevs.train(tmp_path / "t.csv", sensors=["first", "second"], steps=1000, settings=quick, out=tmp_path / "model")
    found = json.loads(cli("explain", "--json", cwd=tmp_path).stdout)["sensors"]
    for sensor, source in (("first", "z100"), ("second", "z200")):
        best, *others = found[sensor]["inputs"]
        relevances = [other["relevance"] for other in others] + list(found[sensor]["runners_up"].values())
        assert best["name"] == source and best["relevance"] >= 4.22 * max(relevances)


def test_the_cards_relevance_is_that_of_the_weights_that_ship(model):
    trained = Trained.load(model)
    for name, card in trained.card.sensors.items():
        shipped = relevance.learned([trained.model], name)
        assert {signal: card.relevance[signal] for signal in shipped} == pytest.approx(shipped, rel=1e-4)
