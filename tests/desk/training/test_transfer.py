import numpy as np
import pytest
import torch
from support import ROOT, TEMPERATURE, write_table

import edgevs
from edgevs.model.stored import Trained
from edgevs.training.adapting import preferred
from edgevs.training.transfer import ranking_after
from edgevs_runtime.bundle.folder import Bundle

TUNED = {"transfer": "tuned"}


def drive(path, seed, ticks, gain=1.0):
    random = np.random.default_rng(seed)
    a, b, c, d = (random.uniform(-gain, gain, ticks // 10).repeat(10) for _ in range(4))
    return write_table(path, a=a, b=b, c=c, d=d, old=a + b, other=a - b, new=a + c)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transfer")
    table = drive(folder / "much.csv", 0, 2000)
    edgevs.train(table, sensors=["old", "other"], exclude=["new"], steps=60, max_inputs=2, out=folder / "base")
    drive(folder / "little.csv", 1, 600, gain=1.1)
    return folder


def tune(folder, out, sensors, **options):
    options = {"from_model": folder / "base", "settings": TUNED, "steps": 40, "max_inputs": 3} | options
    return edgevs.train(folder / "little.csv", sensors=sensors, out=out, **options)


def test_all_weights_go_on_learning_and_an_earlier_sensor_keeps_its_inputs(folder, tmp_path):
    found = tune(folder, tmp_path / "m", ["old", "new"])
    base, tuned = Trained.load(folder / "base"), Trained.load(tmp_path / "m")
    assert list(found.sensors) == ["old", "new"] and all(s.validation.r2 > 0.8 for s in found.sensors.values())
    assert tuned.model.wiring.inputs["old"] == base.model.wiring.inputs["old"]
    assert "c" in tuned.model.wiring.inputs["new"] and "other" not in tuned.model.wiring.signals
    before, after = (trained.model.slow.embed.weight.flatten() for trained in (base, tuned))
    assert not torch.equal(before, after) and torch.cosine_similarity(before, after, 0) > 0.7
    assert set(base.card.trained_on) < set(tuned.card.trained_on)
    earlier, widened = (model.scaler.edges[model.index["signal", "a"]] for model in (base.model, tuned.model))
    assert widened[0] <= earlier[0] and widened[1] > earlier[1]
    assert len(edgevs.export(tmp_path / "m", out=tmp_path / "b")) == 2


def test_an_earlier_sensor_that_loses_an_input_is_told_and_finds_others(folder, tmp_path, caplog):
    found = tune(folder, tmp_path / "m", ["old"], exclude=["b"], steps=3)
    assert "old loses b" in caplog.text and found.sensors["old"].inputs[0].name == "a"


def test_of_two_candidates_that_are_nearly_as_good_the_known_one_leads(folder):
    class Problem:
        def required(self, sensor):
            return []

    ranking = {"new": {"c": 1.0, "a": 0.8, "b": 0.1}}
    assert list(ranking_after(Trained.load(folder / "base").model, Problem(), ranking)["new"]) == ["a", "c", "b"]


def test_tuning_needs_a_model_and_does_not_replace_it_by_one_with_fewer_sensors(folder, tmp_path):
    with pytest.raises(edgevs.EdgevsError, match=r"without old.* other"):
        tune(folder, folder / "base", ["new"])
    with pytest.raises(edgevs.EdgevsError, match="--from MODEL"):
        tune(folder, tmp_path / "m", ["new"], from_model=None)


def out_of_range(model, table, tmp_path):
    edgevs.export(model, out=tmp_path / "b")
    statuses = edgevs.replay(table, tmp_path / "b").scores["old"].statuses
    return statuses["out_of_range"] / sum(statuses.values())


@pytest.mark.parametrize("options", [{"settings": TUNED}, {"adapt": True}], ids=["tuned", "adapted"])
def test_what_was_familiar_to_the_parent_stays_familiar(folder, tmp_path, options):
    narrow = drive(tmp_path / "narrow.csv", 2, 600, gain=0.2)
    edgevs.train(narrow, sensors=["old"], from_model=folder / "base", steps=10, out=tmp_path / "m", **options)
    assert out_of_range(tmp_path / "m", folder / "much.csv", tmp_path) < 0.02
    assert edgevs.replay(folder / "much.csv", tmp_path / "b").scores["old"].r2 > 0.8


def other_vehicle(path, seed):
    """`old` answers more to a than the parent has learnt, and `other` is as it was."""
    random = np.random.default_rng(seed)
    a, b, c, d = (random.uniform(-1, 1, 80).repeat(10) for _ in range(4))
    return write_table(path, a=a, b=b, c=c, d=d, old=1.6 * a + b + 0.5, other=a - b)


def test_adapting_changes_only_the_sensor_that_differs(folder, tmp_path):
    drives = [other_vehicle(tmp_path / f"{seed}.csv", seed) for seed in range(3)]
    (tmp_path / "s.toml").write_text("[sensor.old]\nrequire = [{ within = 9 }]")
    found = edgevs.train(
        drives[:2], from_model=folder / "base", adapt=True, spec=tmp_path / "s.toml", steps=40, out=tmp_path / "m"
    )
    assert found.sensors["old"].adaptation.kept == "tuning"
    assert found.sensors["other"].adaptation.rmse["parent"] < 0.2
    assert [training.model for training in found.origin.trainings[1:]] == [
        edgevs.provenance(folder / "base").trainings[0].model
    ]
    errors = []
    for model in (folder / "base", tmp_path / "m"):
        edgevs.export(model, out=tmp_path / "b")
        errors.append({name: score.rmse for name, score in edgevs.replay(drives[2], tmp_path / "b").scores.items()})
    assert errors[1]["old"] < errors[0]["old"] / 4
    assert errors[1]["other"] <= errors[0]["other"] + 1e-6


@pytest.mark.parametrize(
    ("scaled", "tuned", "kept"),
    [
        ([0.95, 0.95, 0.95], [1.2, 1.2, 1.2], "parent"),
        ([0.1, 1.0, 1.0], [0.1, 0.95, 1.0], "parent"),
        ([0.5, 0.5, 1.1], [0.6, 0.6, 1.0], "offset and gain"),
        ([0.5, 0.5, 0.5], [0.3, 0.3, 0.4], "tuning"),
    ],
)
def test_a_change_is_kept_only_if_it_clearly_helps_most_drives(scaled, tuned, kept):
    by_part = {"parent": [1.0] * 3, "offset and gain": scaled, "tuning": tuned}
    assert preferred({way: np.sqrt(np.mean(np.square(own))) for way, own in by_part.items()}, by_part) == kept


def test_adapting_says_what_it_needs(folder, tmp_path):
    lacking = write_table(tmp_path / "lacking.csv", a=np.arange(600) % 7, old=np.arange(600) % 5)
    for options, said in [
        ({"from_model": None}, "--from MODEL"),
        ({"max_inputs": 3}, "takes no --max-inputs"),
        ({"sensors": "new"}, "no sensor 'new' in the model"),
        ({}, "lack the physical sensor other"),
        ({"sensors": "old"}, "lack b, which the model reads"),
    ]:
        with pytest.raises(edgevs.EdgevsError, match=said):
            edgevs.train(lacking, **{"from_model": folder / "base", "adapt": True, "out": tmp_path / "m"} | options)


def test_an_adapted_model_of_release_1_1_promises_no_corrections(car, tmp_path):
    parent = ROOT / "tests/releases/1.1/model"
    options = {"from_model": parent, "adapt": True, "sensors": [TEMPERATURE], "steps": 3, "out": tmp_path / "m"}
    edgevs.train(sorted(car.glob("logs/*"))[:2], car / "car.dbc", **options)
    edgevs.export(tmp_path / "m", out=tmp_path / "b")
    assert Bundle(tmp_path / "b").manifest.sensors[TEMPERATURE].corrected_rmse is None
    with pytest.raises(edgevs.EdgevsError, match="correct"):
        edgevs.replay(car / "new.log", tmp_path / "b", correct=[TEMPERATURE])
