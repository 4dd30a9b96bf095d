"""What training says of a sensor must hold, also where the data is unkind."""

import numpy as np
import pytest
from support import cli, walk, write_table

import edgevs
from edgevs_runtime.serving.readings import STATUSES

OK, OUT_OF_RANGE = STATUSES.index("ok"), STATUSES.index("out_of_range")


def drive(seed, ticks=1500):
    """`y` is the sum of two signals that always rise and fall together, and is noisy while `rough` is on."""
    random = np.random.default_rng(seed)
    a, rough = np.tanh(walk(random, ticks)), (walk(random, ticks, 100) > 0.5) * 1.0
    b = a + 0.1 * np.tanh(walk(random, ticks))
    return {"a": a, "b": b, "rough": rough, "y": a + b + (0.01 + 0.2 * rough) * random.normal(size=ticks)}


def write_drives(folder, count=4, last=None):
    return [write_table(folder / f"{n}.csv", **(last if last and n == count - 1 else drive(n))) for n in range(count)]


@pytest.fixture(scope="module")
def trace_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sum")
    include = {"y": ["a", "b", "rough"]}
    edgevs.train(write_drives(folder), sensors=["y"], include=include, steps=300, out=folder / "model")
    edgevs.export(folder / "model", out=folder / "bundle")
    return lambda columns: (
        edgevs.replay(write_table(folder / "new.csv", **columns), folder / "bundle").drives[0].traces["y"]
    )


def test_the_interval_is_wide_where_the_error_is_and_covers(trace_of):
    columns = drive(9, 4000)
    trace, is_rough = trace_of(columns), columns["rough"] > 0
    widths = trace.high - trace.low
    assert widths[is_rough].mean() > 3 * widths[~is_rough].mean()
    assert 0.85 < np.mean((trace.low <= trace.truth) & (trace.truth <= trace.high)) < 0.98
    assert np.mean(trace.status == OK) > 0.9


def test_inputs_that_are_each_in_range_but_never_were_so_together_are_out_of_range(trace_of):
    columns = drive(10)
    usual, opposed = trace_of(columns), trace_of(columns | {"b": -columns["b"]})
    apart = np.abs(columns["a"]) > 0.7
    assert np.mean(opposed.status[apart] == OUT_OF_RANGE) > 0.9
    assert np.median((opposed.high - opposed.low)[apart] / (usual.high - usual.low)[apart]) > 1.5


def test_estimates_go_on_beyond_the_training_range(trace_of):
    rising = np.linspace(0, 1.8, 1000)
    trace = trace_of({"a": rising, "b": rising, "rough": 0 * rising, "y": 2 * rising})
    assert trace.value[-1] == pytest.approx(3.6, abs=0.2) and trace.status[-1] == OUT_OF_RANGE


def test_validation_counts_a_lasting_overheat_and_leaves_out_only_brief_spikes(tmp_path, caplog):
    last = drive(3)
    last["y"][500:1000] += 50
    last["y"][[100, 200, 201]] = 6553.5
    drives = write_drives(tmp_path, last=last)
    reported = edgevs.train(drives, sensors=["y"], steps=40, out=tmp_path / "m").sensors["y"].validation.rmse
    edgevs.export(tmp_path / "m", out=tmp_path / "b")
    assert reported == pytest.approx(50 / np.sqrt(3), rel=0.05)
    assert reported == pytest.approx(edgevs.replay(drives[-1], tmp_path / "b").scores["y"].rmse, rel=0.2)
    assert "y: validation leaves out 3 ticks as brief corrupt spikes" in caplog.messages


def test_too_few_drives_are_said_with_what_to_record_next(tmp_path):
    done = cli("train", *write_drives(tmp_path, 3), "--sensors", "y", "--steps", "40", cwd=tmp_path)
    assert "y: Judged from 3 drives" in done.stderr and "Record next on other days, with " in done.stderr
    edgevs.explain(tmp_path / "model", report=tmp_path / "r.html")
    assert "Judged from 3 drives" in (tmp_path / "r.html").read_text()


def test_a_linear_model_that_does_better_is_named(tmp_path):
    (advice, *_) = edgevs.train(write_drives(tmp_path), sensors=["y"], steps=2, out=tmp_path / "m").sensors["y"].advice
    assert advice.startswith("A linear model does better")
