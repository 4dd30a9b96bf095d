import json
from dataclasses import replace

import numpy as np
import pytest
from support import cli, write_table

import edgevs
from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.model.settings import PRESETS
from edgevs.studies.lstm import LstmPeer
from edgevs.studies.speed import compare_with_dense
from edgevs.studies.trees import TreesPeer
from edgevs.training.problem import pose
from edgevs.training.request import Names, resolve


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """`heat` follows the square of `a` with a time constant of 30 ticks, so it takes a memory."""
    random = np.random.default_rng(0)
    signals = {name: random.normal(size=500).repeat(8) for name in "abcdefgh"}
    heat = np.convolve(signals["a"] ** 2, np.exp(-np.arange(300) / 30))[:4000]
    path = tmp_path_factory.mktemp("studies") / "t.csv"
    return write_table(path, **signals, y=signals["a"] + signals["b"], z=signals["a"] - signals["b"], heat=heat)


def test_every_study_runs_and_learned_inputs_beat_random_ones(table):
    settings = {"steps": 12, "max_inputs": 2, "horizon": 8, "batch": 128, "learning_rate": 0.03}
    found = edgevs.study(table, sensors=["y", "z"], exclude=["heat"], settings=settings, seeds=1)
    errors = {row.variant: row.error for row in found}
    assert len({row.study for row in found}) == 7 and all(row.spread is None and row.error > 0 for row in found)
    assert errors["LightGBM per sensor"] < 0.1 and errors["learned relevance"] < errors["random"]
    notes = {row.variant: row.note for row in found}
    assert notes["one model"] == notes["a transformer per sensor"] == "768 examples a sensor in the main stage"


def test_a_study_gives_each_seeds_error_and_their_spread(table):
    options = "--sensors", "y,z", "--study", "embeddings", "--set", "steps=3", "--set", "search=correlation"
    for row in json.loads(cli("bench", table, *options, "--seeds", "2", "--json").stdout)["studies"]:
        first, second = row["errors"]
        assert first != second and row["error"] == pytest.approx(np.sqrt(first * second))
        assert row["spread"] == pytest.approx(abs(np.log(first / second)) / np.sqrt(2))
    with pytest.raises(edgevs.EdgevsError, match="from 1 to"):
        edgevs.study(table, sensors=["y", "z"], seeds=0)


def test_the_lstm_remembers_what_no_window_shows(table):
    settings, corpus = replace(PRESETS["default"], spans=()), open_corpus(table, (), None, [], skip_unreadable=False)
    request = resolve(corpus, Names(["heat"], only=["a"]), settings)
    store_corpus(corpus)
    problem = pose(corpus, request, settings, None)
    source, split = problem.source, problem.split
    whole = replace(split.training[0], start=0, stop=4000)
    truth = source.truths(whole)[settings.patch - 1 :]
    peers = LstmPeer(source, split, 100_000, seed=0), TreesPeer(source, split, seed=0)
    by_lstm, by_trees = (np.mean((peer.estimate(source, whole) - truth) ** 2) for peer in peers)
    assert by_lstm < 0.5 * by_trees < 0.5 * truth.var()


def test_each_speed_is_compared_with_one_of_the_same_engine():
    small = replace(PRESETS["paper"], width=16, hidden=16, layers=2, cycles=2, max_inputs=3)
    rows = compare_with_dense(small, 300, 2)
    engines = {row.variant: row.engine for row in rows}
    assert [row.variant.split()[-1] for row in rows] == ["attention", "matrix", "FP32", "FP32", "FP32", "INT8"]
    assert all(engines[row.against] == row.engine for row in rows) and rows[0].faster == rows[3].faster == 1


def test_bench_times_every_graph(bundle):
    found = json.loads(cli("bench", "--bundle", bundle, "--sensors", "Torque", "--json").stdout)["timings"]
    assert [(row["engine"], row["level"]) for row in found] == [("cpu", 0), ("cpu", 1)]
    assert all(0 < row["median_ms"] <= row["p99_ms"] and row["file_bytes"] > 1000 for row in found)
