import numpy as np
import pytest
import torch
from support import write_table

import edgevs
from edgevs.model.stored import Trained
from edgevs.training.transfer import ranking_after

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
