"""The scorer in benchmarks/, on numbers worked out by hand, and beside the one that comes with the data."""

import gzip
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scoring
import truth
from tasks import RECORDS, TASKS, Task

ENDS = ("", ":low", ":high")


def test_the_measures_of_a_small_run(tmp_path):
    files = {
        "train": "t;y\ns;°C\n0;0\n1;2\n2;0\n3;2\n",  # a mean of 1 and a variance of 1
        "test": "t,y\n0,1\n1,2\n2,900\n3,3\n4,\n5,0\n",  # 900 is corrupt
    }
    for part, text in files.items():
        (tmp_path / "run" / part).mkdir(parents=True)
        (tmp_path / "run" / part / "a.csv.gz").write_bytes(gzip.compress(text.encode("cp1252")))
    scorer = scoring.Scorer(Task("run", ("y",), period=1, truth_lasts=0.5), tmp_path, tmp_path)
    rows = [[1, 0, 2], [4, 3, 5], [0, 0, 0], [np.nan] * 3, [9, 9, 9], [0, -1, 1]]
    readings = {scorer.tests[0]: pd.DataFrame(rows, columns=["y", "y:low", "y:high"], dtype=float)}
    assert scorer.errors(readings) == {"y": (0 + 4 + 4 + 0) / 4}
    assert scorer.intervals(readings) == {"covers": {"y": 0.5}, "interval": {"y": (2 + 22 + 22 + 2) / 4}}


def test_the_command_trains_and_scores(tmp_path, monkeypatch, capsys):
    def copying_the_input(work, command, *words):
        commands.append([command, *map(str, words)])
        if command == "replay":
            table = pd.read_csv(words[0])
            table.assign(y=table["u"], **{"y:low": -9, "y:high": 9}).to_csv(work / "readings.csv", index=False)

    commands, values = [], np.tile([0.0, 2.0], 50)
    pd.DataFrame({"u": values + 0.5, "y": values}).to_csv(tmp_path / "table.csv", index=False)
    monkeypatch.setattr(scoring, "run_edgevs", copying_the_input)
    monkeypatch.setitem(TASKS, "small", Task("table.csv", ("y",), 5, 1, exclude=("z*",)))
    monkeypatch.setattr("sys.argv", ["scoring.py", str(tmp_path), "small", "--seed", "3"])
    scoring.main()
    assert commands[0][2:] == ["--sensors", "y", "--seed", "3", "--exclude", "z*"]
    assert capsys.readouterr().out.splitlines()[1].split() == ["y", "0.2500", "1.0000", "18.0000"]


def made_up_readings(samples, period, random):
    """Near the truth, with missing rows and missing values."""
    columns = {}
    for name, own in samples.items():
        ticks = truth.at_ticks(own, period, 5 * period)
        ticks.index = np.round(ticks.index, 6)
        estimates = ticks + random.normal(size=len(ticks)) * ticks.std()
        estimates[random.random(len(ticks)) < 0.1] = np.nan
        columns |= {name + end: estimates + side * ticks.std() for end, side in zip(ENDS, (0, -1, 1), strict=True)}
    table = pd.DataFrame(columns).sort_index()
    return table[random.random(len(table)) < 0.8]


@pytest.fixture(scope="module")
def theirs(shared):
    return runpy.run_path(str(shared / "score.py"))


def test_the_tasks_are_those_of_the_data_folder(theirs, shared):
    assert TASKS.keys() == theirs["TASKS"].keys()
    for name, task in theirs["TASKS"].items():
        data = task.get("drives") or task.get("runs") or task["table"]
        dbc = tuple(path.removeprefix(f"{data}/") for path in task.get("dbc", []))
        assert TASKS[name] == Task(
            data, tuple(task["sensors"]), task["period"], task["max_age"], tuple(task.get("exclude", [])), dbc
        )


@pytest.mark.parametrize("name", ["fsae", "roads", "i3", "motorcycle"])
def test_it_agrees_with_the_scorer_of_the_data_folder(theirs, shared, tmp_path, name):
    task = replace(TASKS[name], sensors=TASKS[name].sensors[:3])
    their_task, scorer = theirs["TASKS"][name] | {"sensors": task.sensors}, scoring.Scorer(task, shared, tmp_path)
    (tmp_path / "theirs").mkdir()
    training, tests = (files[-1:] for files in theirs["split"](their_task, tmp_path / "theirs"))
    scorer.training, ours = scorer.training[-1:], scorer.tests[-1]
    if task.dbc:
        samples = truth.samples_in_log(ours, scorer.databases, task.sensors)
    else:
        samples = truth.samples_in_table(ours, task.sensors)
    table = made_up_readings(samples, task.period, np.random.default_rng(0))
    estimates = {tests[0]: {column: (table.index.to_numpy(), table[column].to_numpy()) for column in table}}

    assert scorer.errors({ours: table}) == pytest.approx(theirs["score"](their_task, training, estimates), rel=1e-9)
    found = scorer.intervals({ours: table})
    for sensor, pair in theirs["intervals"](their_task, training, estimates).items():
        assert (found["covers"][sensor], found["interval"][sensor]) == pytest.approx(pair, rel=1e-9)
    if "runs" in their_task:
        (half,) = theirs["second_halves"](tests, tmp_path / "theirs")
        assert scorer._second_half(ours).read_bytes() == gzip.decompress(half.read_bytes())


@pytest.mark.parametrize("name", ["ced", "cascaded_tanks"])
def test_it_agrees_with_the_comparison_of_the_records(shared, tmp_path, name):
    def replaying(work, command, *words):
        if command == "replay":
            readings[words[0]].to_csv(work / "readings.csv", index_label="time")

    compare, folder = runpy.run_path(str(shared / "records/compare.py")), shared / "records" / name
    random = np.random.default_rng(0)
    readings = {
        path: made_up_readings(truth.samples_in_table(path, ["y"]), 0.1, random) for path in folder.glob("test/*")
    }
    compare["run"].__globals__["edgevs"] = replaying
    expected, _ = compare["run"](compare["TASKS"][name], folder, tmp_path, [])
    assert list(scoring.record_errors(RECORDS[name], readings).values()) == pytest.approx(list(expected.values()))
    for each, task in compare["TASKS"].items():
        record = RECORDS[each]
        assert [*record.published.values(), record.settling] == [*task["published"].values(), task["skip"]]
