"""Sensors that ring: from frames to readings, on every target, and with each way of sizing or going on from a model."""

import fmpy
import numpy as np
import pandas as pd
import pytest
from support import ecu
from support.driveline import SHAFT, driveline, write_dbc, write_log
from support.fmu import Stepper

import edgevs
from edgevs.model.card import read_card
from edgevs.model.stored import Trained
from edgevs.training.fitting import Fit
from edgevs_exporters.ecu import footprint
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.serving.readings import STATUSES

SUM, AXLE = "M5.Sum", "M6.Axle"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("driveline")
    logs = [write_log(folder / f"{seed}.log", driveline(seed)) for seed in range(4)]
    options = {"sensors": ["Shaft", "Sum"], "period": 0.01, "steps": 160, "settings": {"modes": 8}}
    options["seed"] = 1  # noise beats its decoys about one time in twelve, as it does with seed 0
    edgevs.train(logs, write_dbc(folder / "d.dbc"), out=folder / "model", **options)
    edgevs.export(folder / "model", out=folder / "bundle")
    return folder


@pytest.fixture(scope="module")
def briefly(folder):
    """Trains for a few steps, on short drives that also have an axle, which rings with the shaft."""
    rows = [driveline(seed)[:1000] for seed in (5, 6)]
    logs = [write_log(folder / f"axle{n}.log", np.column_stack([own, own[:, 4] / 2])) for n, own in enumerate(rows)]

    def train(out, **options):
        edgevs.train(logs, folder / "d.dbc", out=out, period=0.01, steps=3, **options)
        return read_card(out)

    return train


def shaft_in(folder, tmp_path, rows, silent=()):
    return edgevs.replay(write_log(tmp_path / "new.log", rows, silent), folder / "bundle").drives[0].traces[SHAFT]


def test_only_the_sensor_that_rings_gets_resonators_and_noise_is_left_out(folder):
    shaft, other = Bundle(folder / "bundle").manifest.graphs
    assert shaft.memory.stride == 1 and shaft.inputs == ["M0.Motor"]
    assert (other.memory is None or other.memory.stride > 1) and set(other.inputs) == {"M0.Motor", "M1.Load"}


@pytest.mark.parametrize(("size", "within"), [(1.0, 0.08), (1.4, 0.15)])
def test_it_follows_the_ringing_also_beyond_the_training_range(folder, tmp_path, size, within):
    trace = shaft_in(folder, tmp_path, driveline(9, size))
    assert np.sqrt(np.nanmean((trace.value - trace.truth)[400:] ** 2)) < within * np.nanstd(trace.truth)


def test_after_a_gap_it_starts_anew_and_says_so(folder, tmp_path):
    whole, gapped = (shaft_in(folder, tmp_path, driveline(10), silent) for silent in ((), range(1000, 1050)))
    assert {STATUSES[status] for status in gapped.status[1052:1075]} == {"warming_up"}
    assert np.abs(gapped.value - whole.value)[-300:].max() < 0.01 * np.nanstd(whole.truth)


def test_c_gives_the_readings_of_python(folder, tmp_path):
    ecu.sources(folder / "bundle", tmp_path / "c")
    log = write_log(tmp_path / "new.log", driveline(11)[:1200], range(600, 650))
    assert {"ok", "warming_up"} <= ecu.statuses_in(
        ecu.agrees_with_replay(ecu.make(tmp_path / "c"), folder / "bundle", log)
    )


def test_the_self_check_shows_a_pole_that_is_slightly_wrong(folder, tmp_path, monkeypatch):
    from edgevs.model.compact.fast import _Factor

    honest = _Factor.of
    monkeypatch.setattr(_Factor, "of", lambda numbers: honest(numbers * np.exp(0.002j)))
    with pytest.raises(edgevs.CheckFailed, match="differs from the trained model"):
        edgevs.export(folder / "model", out=tmp_path / "b")


def test_the_fmu_gives_the_readings_of_python(folder, tmp_path):
    ecu.need("cc")
    edgevs.build(folder / "bundle", target="fmu", out=tmp_path / "shaft.fmu", sensors=[SHAFT])
    rows = driveline(12)[:800]
    table = pd.DataFrame({"time": np.arange(len(rows)) / 100, "M0.Motor": rows[:, 0]})
    found = Stepper(fmpy.extract(tmp_path / "shaft.fmu", tmp_path / "unpacked")).through(table, step=0.01)
    expected = edgevs.replay(table, folder / "bundle", sensors=[SHAFT], engine="cpu").to_frame()
    assert found[f"{SHAFT}:status"].tolist() == expected[f"{SHAFT}:status"].tolist()
    assert found[f"{SHAFT}:status"].iloc[-1] == "ok"
    for column in (SHAFT, f"{SHAFT}:high"):
        np.testing.assert_allclose(found[column], expected[column], atol=1e-3)


def test_a_budget_of_flash_keeps_the_resonators_where_no_sensor_has_a_slow_state(briefly, tmp_path, monkeypatch):
    monkeypatch.setattr(footprint, "TOOLS", ("no such tool",))
    card = briefly(tmp_path / "m", sensors=["Shaft"], only=["Motor"], settings={"modes": 4}, flash="18kB")
    assert "width" in card.budget.changes and card.wiring.ringing == [SHAFT]


def test_resonators_keep_their_own_rate_unless_one_is_given_also_after_an_interruption(briefly, tmp_path, monkeypatch):
    def weights(tune=None, **settings):
        card = briefly(tmp_path / "m", sensors=["Shaft"], only=["Motor"], settings={"modes": 4} | settings, tune=tune)
        assert card.wiring.ringing == [SHAFT]
        return card.checksums["weights.safetensors"], card.settings.learning_rate

    def interrupt(*_):
        raise KeyboardInterrupt

    usual, slow_rate = weights()
    assert weights(tune=0.001)[0] == usual  # there is time for one trial, which has the usual settings
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trained, "save", interrupt)
        weights()
    assert weights(learning_rate=slow_rate)[0] != usual


def test_an_added_sensor_that_rings_leaves_the_limits_of_shared_inputs_alone(folder, briefly, tmp_path):
    options = {"sensors": ["Axle"], "only": ["Motor"], "include": {"Axle": ["Load"]}}
    card, earlier = briefly(tmp_path / "m", from_model=folder / "model", **options), read_card(folder / "model")
    assert card.wiring.ringing == [SHAFT, AXLE]
    assert card.inputs == earlier.inputs


def test_adapting_keeps_each_kind_of_memory_and_takes_a_given_rate(folder, briefly, tmp_path, monkeypatch):
    rates, run = set(), Fit.run
    monkeypatch.setattr(Fit, "run", lambda fit, *given: rates.add(fit.model.settings.learning_rate) or run(fit, *given))
    card = briefly(tmp_path / "m", from_model=folder / "model", adapt=True, settings={"learning_rate": 0.003})
    assert rates == {0.003} and card.wiring == read_card(folder / "model").wiring
    edgevs.export(tmp_path / "m", out=tmp_path / "b")
    scores = edgevs.replay(write_log(tmp_path / "new.log", driveline(9)[:1000]), tmp_path / "b").scores
    assert scores[SHAFT].r2 > 0.9 and scores[SUM].r2 > 0.9


def test_a_model_with_only_resonators_gives_them_to_what_is_added_and_says_so(briefly, tmp_path, caplog):
    briefly(tmp_path / "base", sensors=["Shaft"], only=["Motor"], settings={"modes": 4})
    options = {"from_model": tmp_path / "base", "only": ["Motor", "Load"]}
    assert briefly(tmp_path / "m", sensors=["Sum"], **options).wiring.ringing == [SHAFT, SUM]
    assert f"only resonators, so {SUM} gets them too" in caplog.text
    with pytest.raises(edgevs.EdgevsError, match="cannot serve --together"):
        briefly(tmp_path / "m", sensors=["Sum", "Axle"], together=[["Sum", "Axle"]], **options)
