"""Accuracy, intervals, statuses and inputs on real drives, scored from outside by scoring.py.

python benchmarks/accuracy.py DATA WORK [TASK ...] [--seeds 0,1,2] [--preset NAME] [--set NAME=VALUE]...

Each task trains with each seed in WORK/<task>-<seed>. Runs that are there already are only reported.
"""

import argparse
import itertools
import json
import multiprocessing
import resource
from pathlib import Path

import numpy as np
from scoring import Scorer, geometric_mean
from tasks import TASKS

import edgevs
from edgevs_runtime.serving.readings import STATUSES

parser = argparse.ArgumentParser()
parser.add_argument("data", type=Path)
parser.add_argument("work", type=Path)
parser.add_argument("tasks", nargs="*")
parser.add_argument("--seeds", default="0,1,2")
parser.add_argument("--preset", default="default")
parser.add_argument("--set", action="append", default=[])
arguments = parser.parse_args()


def statuses(scorer: Scorer, folder: Path) -> dict[str, dict[str, float]]:
    """By sensor: the shares of the test ticks that are out of range, and that are `ok` but outside their interval."""
    drives = edgevs.replay(scorer.tests, folder / "bundle").drives
    found: dict[str, dict[str, float]] = {"out_of_range": {}, "ok_but_outside": {}}
    for name in scorer.task.sensors:
        traces = [drive.traces[name] for drive in drives]
        status = np.concatenate([trace.status for trace in traces])
        is_outside = np.concatenate([(trace.truth < trace.low) | (trace.truth > trace.high) for trace in traces])
        found["out_of_range"][name] = float(np.mean(status == STATUSES.index("out_of_range")))
        found["ok_but_outside"][name] = float(np.mean(is_outside & (status == STATUSES.index("ok"))))
    return found


def measure(name: str, seed: str, folder: Path) -> None:
    options = [word for setting in arguments.set for word in ("--set", setting)]
    folder.mkdir(parents=True, exist_ok=True)
    scorer = Scorer(TASKS[name], arguments.data, folder)
    seconds = scorer.train(["--seed", seed, "--preset", arguments.preset, *options])
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    sensors = edgevs.explain(folder / "model").sensors
    errors = {name: list(sensor.rmse_by_inputs.values()) for name, sensor in sensors.items()}
    result = {
        "seconds": seconds,
        "cpu_seconds": used.ru_utime + used.ru_stime,
        "gigabytes": used.ru_maxrss / 1e6,
        "inputs": {name: [signal.name for signal in sensor.inputs] for name, sensor in sensors.items()},
        "first_three": {name: (own[:3][-1] / own[-1]) ** 2 for name, own in errors.items()},
        "memory": {name: sensor.warm_up is not None for name, sensor in sensors.items()},
    }
    (folder / "result.json").write_text(json.dumps(result | scorer.measures() | statuses(scorer, folder)))


def result_of(name: str, seed: str) -> dict:
    folder = (arguments.work / f"{name}-{seed}").resolve()
    if not (folder / "result.json").exists():  # in a process of its own, so that the peak of memory is its own
        process = multiprocessing.get_context("fork").Process(target=measure, args=(name, seed, folder))
        process.start()
        process.join()
    return json.loads((folder / "result.json").read_text())


def in_common(results: list[dict]) -> float:
    """The share of two seeds' joint inputs that both have."""
    pairs = itertools.combinations([result["inputs"] for result in results], 2)
    shares = [len({*one[s]} & {*other[s]}) / len({*one[s], *other[s]}) for one, other in pairs for s in one]
    return float(np.mean(shares)) if shares else np.nan


def report(name: str, results: list[dict]) -> None:
    def by_sensor(key: str) -> np.ndarray:
        return np.array([list(result[key].values()) for result in results], float)

    print(name)
    for key in (key for key in ("error", "midway", "interval", "first_three") if key in results[0]):
        means = [geometric_mean(result[key]) for result in results]
        print(f"  {key} {np.mean(means):.4g}, by seed", *(f"{mean:.4g}" for mean in means))
    for key in ("covers", "out_of_range", "ok_but_outside", "memory"):
        print(f"  {key} {by_sensor(key).mean():.3f}, by sensor", *(f"{x:.2f}" for x in by_sensor(key).mean(axis=0)))
    inputs = np.mean([len(own) for result in results for own in result["inputs"].values()])
    print(f"  inputs {inputs:.1f}, in common {in_common(results):.2f}")
    print(
        " ", *(f"{key} {max(result[key] for result in results):.3g}" for key in ("seconds", "cpu_seconds", "gigabytes"))
    )


for task_name in arguments.tasks or TASKS:
    report(task_name, [result_of(task_name, seed) for seed in arguments.seeds.split(",")])
