import json
from dataclasses import replace

from support import SENSORS, cli

from edgevs.model.settings import PRESETS
from edgevs.studies.speed import compare_with_dense


def test_every_study_runs_and_learned_inputs_beat_random_ones(car):
    options = (
        "--sensors",
        ",".join(SENSORS[::-1]),
        "--study",
        "all",
        "--set",
        "steps=30",
        "--set",
        "max_inputs=2",
        "--json",
    )
    found = json.loads(cli("bench", car / "logs", "--dbc", car / "car.dbc", *options).stdout)["studies"]
    errors = {row["variant"]: row["error"] for row in found}
    assert len({row["study"] for row in found}) == 7
    assert errors["learned relevance"] < errors["random"]


def test_the_comparison_with_the_dense_model_runs_at_a_small_size():
    dense, *pruned = compare_with_dense(
        replace(PRESETS["paper"], width=16, hidden=16, layers=2, cycles=2, max_inputs=3), 300, 2
    )
    assert dense.faster == 1 and [row.variant.split()[-1] for row in pruned] == ["FP32", "INT8"]


def test_bench_times_every_graph(bundle):
    found = json.loads(cli("bench", "--bundle", bundle, "--sensors", "Torque", "--json").stdout)["timings"]
    assert [(row["engine"], row["level"]) for row in found] == [("cpu", 0), ("cpu", 1)]
    assert all(0 < row["median_ms"] <= row["p99_ms"] and row["file_bytes"] > 1000 for row in found)
