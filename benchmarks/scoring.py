"""Scores edgevs from outside: it runs the commands, and compares the CSV of `replay` with the recorded truth.

python benchmarks/scoring.py DATA TASK [options for edgevs train]

docs/benchmarks.md defines the measures.
"""

import argparse
import gzip
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import truth
from tasks import RECORD_PERIOD, RECORDS, TASKS, Record, Task

Readings = Mapping[Path, pd.DataFrame]  # of each test file, by time, with the columns of `replay --out`
Scores = dict[str, float]  # by sensor

_TRAINING_SHARE = 0.7  # of a single table
_MISS_COST = 20  # 2 / (1 - 0.9), which makes the true 90% interval score best
_TAILS = 0.005  # a value that lies a whole range beyond these quantiles is a corrupt frame, and no truth
_READING_LASTS = 1.5  # periods


def geometric_mean(scores: Mapping[str, float]) -> float:
    return float(np.exp(np.log(list(scores.values())).mean()))


def run_edgevs(work: Path, *words: object) -> None:
    subprocess.run([sys.executable, "-m", "edgevs", *map(str, words)], cwd=work, check=True, stdout=sys.stderr)


def train_and_export(work: Path, files: Iterable[Path], sensors: Sequence[str], options: Sequence[object]) -> float:
    """Gives the seconds that training took. The native engine gives the same readings, in far less time."""
    started = time.monotonic()
    run_edgevs(work, "train", *files, "--sensors", ",".join(sensors), *options)
    seconds = time.monotonic() - started
    run_edgevs(work, "export", "--sensors", "all")
    run_edgevs(work, "build", "--target", "cpu")
    return seconds


def replayed(work: Path, files: Iterable[Path]) -> Readings:
    """Each file starts cold."""
    readings = {}
    for path in files:
        run_edgevs(work, "replay", path, "--out", "readings.csv")
        readings[path] = pd.read_csv(work / "readings.csv", index_col="time")
    return readings


class Scorer:
    """One task, with a folder to work in."""

    def __init__(self, task: Task, data: Path, work: Path) -> None:
        self.task, self._work, self._source = task, work.resolve(), data.resolve() / task.data
        if not self._source.exists():
            sys.exit(f"{self._source} is not there. Prepare it with benchmarks/public_data.py")
        self.databases = [self._source / name for name in task.dbc]
        if self._source.is_dir():
            self.training, self.tests = (sorted((self._source / part).iterdir()) for part in ("train", "test"))
        else:
            self.training, self.tests = self._cut_table()
        self._truths: dict[Path, dict[str, pd.Series]] = {}

    def _cut_table(self) -> tuple[list[Path], list[Path]]:
        table = pd.read_csv(self._source, dtype=str)
        table.insert(0, "time", table.index * self.task.period)
        cut = int(_TRAINING_SHARE * len(table))
        table[:cut].to_csv(self._work / "train.csv", index=False)
        table[cut:].to_csv(self._work / "test.csv", index=False)
        return [self._work / "train.csv"], [self._work / "test.csv"]

    def train(self, options: Sequence[str]) -> float:
        words: list[object] = [*options, *(("--period", self.task.period) if self._source.is_dir() else ())]
        for flag, values in (("--dbc", self.databases), ("--exclude", self.task.exclude)):
            words += [word for value in values for word in (flag, value)]
        return train_and_export(self._work, self.training, self.task.sensors, words)

    def measures(self) -> dict[str, Scores]:
        """Of the bundle that `train` has left."""
        readings = replayed(self._work, self.tests)
        found = {"error": self.errors(readings)}
        if self._source.is_dir() and not self.databases:
            found["midway"] = self.errors(replayed(self._work, map(self._second_half, self.tests)))
        return found | self.intervals(readings)

    def errors(self, readings: Readings) -> Scores:
        """A tick without an estimate counts as the training mean."""
        scores = {}
        for sensor in self.task.sensors:
            known, ticks = self._compared(sensor, readings, [sensor])
            scores[sensor] = float(((ticks[sensor].fillna(known.mean()) - ticks["truth"]) ** 2).mean() / known.var())
        return scores

    def intervals(self, readings: Readings) -> dict[str, Scores]:
        """A tick without an interval counts as the middle 90% of the training values."""
        found: dict[str, Scores] = {"covers": {}, "interval": {}}
        for sensor in self.task.sensors:
            ends = [f"{sensor}:low", f"{sensor}:high"]
            known, ticks = self._compared(sensor, readings, ends)
            ticks = ticks.fillna(dict(zip(ends, np.quantile(known, [0.05, 0.95]), strict=True)))
            low, high = ticks[ends[0]], ticks[ends[1]]
            missed_by = (low - ticks["truth"]).clip(lower=0) + (ticks["truth"] - high).clip(lower=0)
            found["covers"][sensor] = float((missed_by == 0).mean())
            found["interval"][sensor] = float((high - low + _MISS_COST * missed_by).mean() / known.std())
        return found

    def _compared(self, sensor: str, readings: Readings, columns: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
        """The training values, and a row for each test tick that has a truth."""
        known = np.concatenate([self._truth(path)[sensor] for path in self.training])
        low, high = np.quantile(known, [_TAILS, 1 - _TAILS])
        sane = 2 * low - high, 2 * high - low
        parts = []
        for path, table in readings.items():
            true, lasts = self._truth(path)[sensor], _READING_LASTS * self.task.period
            held = {name: truth.held(table[name], true.index.to_numpy(), lasts) for name in columns}
            parts.append(pd.DataFrame({"truth": true.to_numpy()} | held))
        ticks = pd.concat(parts, ignore_index=True)
        return known[(known >= sane[0]) & (known <= sane[1])], ticks[ticks["truth"].between(*sane)]

    def _truth(self, path: Path) -> dict[str, pd.Series]:
        task = self.task
        if path not in self._truths:
            if self.databases:
                samples = truth.samples_in_log(path, self.databases, task.sensors)
            else:
                samples = truth.samples_in_table(path, task.sensors)
            self._truths[path] = {n: truth.at_ticks(own, task.period, task.truth_lasts) for n, own in samples.items()}
        return self._truths[path]

    def _second_half(self, path: Path) -> Path:
        lines = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
        half = self._work / f"half-{path.name.removesuffix('.gz')}"
        half.write_bytes(b"".join(lines[:1] + lines[1 + (len(lines) - 1) // 2 :]))
        return half


def record_errors(record: Record, readings: Readings) -> dict[tuple[str, str], float]:
    """The RMSE for each published figure. A sample without an estimate counts as 0."""
    paths, errors = {path.name.partition(".")[0]: path for path in readings}, {}
    for name, sensor in record.published:
        true = truth.samples_in_table(paths[name], [sensor])[sensor].iloc[record.settling :]
        estimates = truth.held(readings[paths[name]][sensor], true.index.to_numpy(), RECORD_PERIOD / 2)
        errors[name, sensor] = float(np.sqrt(((np.nan_to_num(estimates) - true) ** 2).mean()))
    return errors


def _report_record(name: str, data: Path, work: Path, options: list[str]) -> None:
    record, folder = RECORDS[name], data.resolve() / "records" / name
    if not folder.is_dir():
        sys.exit(f"{folder} is not there. Prepare it with benchmarks/public_data.py")
    seconds = train_and_export(work, [folder / "train"], record.sensors, ["--period", RECORD_PERIOD, *options])
    errors = record_errors(record, replayed(work, sorted((folder / "test").iterdir())))
    table = pd.DataFrame({"edgevs": errors, "published": record.published})
    print(table.to_string(float_format="{:.3g}".format))
    ratio = geometric_mean((table["edgevs"] / table["published"]).to_dict())
    print(f"{name}: {ratio:.2f} times the published RMSE, trained in {seconds:.0f} s")


def _report_task(name: str, data: Path, work: Path, options: list[str]) -> None:
    scorer = Scorer(TASKS[name], data, work)
    seconds = scorer.train(options)
    measures = scorer.measures()
    table = pd.DataFrame(measures)
    table.loc["geometric mean"] = [geometric_mean(scores) for scores in measures.values()]
    print(table.to_string(float_format="{:.4f}".format))
    print(f"{name}: trained in {seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description="Train on a task, and score its test files.", allow_abbrev=False)
    parser.add_argument("data", type=Path, help="the folder that public_data.py has filled")
    parser.add_argument("task", choices=[*TASKS, *RECORDS])
    arguments, options = parser.parse_known_args()
    report = _report_task if arguments.task in TASKS else _report_record
    with tempfile.TemporaryDirectory() as work:
        try:
            report(arguments.task, arguments.data, Path(work), options)
        except subprocess.CalledProcessError as error:  # edgevs has said why
            sys.exit(error.returncode)


if __name__ == "__main__":
    main()
