"""Accuracy and interval coverage on real drives, scored from outside by score.py of the data folder.

python benchmarks/accuracy.py DATA WORK [TASK ...]

Each task trains with three seeds, in WORK/<task>-<seed>. Runs that are there already are only reported.
"""

import json
import resource
import sys
from pathlib import Path

import numpy as np

import edgevs

data, work, *names = sys.argv[1:]
sys.path.insert(0, data)
import score  # noqa: E402


def result_of(name: str, seed: int) -> dict:
    folder, task = Path(work, f"{name}-{seed}").resolve(), score.TASKS[name]
    if not (folder / "result.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        scores, seconds = score.run(task, folder, ["--seed", str(seed)])
        replayed = edgevs.replay(score.split(task, folder)[1], folder / "bundle").scores.values()
        result = {
            "score": score.geometric_mean(scores),
            "seconds": seconds,
            "gigabytes": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6,
            "inputs": np.mean([len(sensor.inputs) for sensor in edgevs.explain(folder / "model").sensors.values()]),
            "coverage": np.mean([s.coverage for s in replayed]),
            "half_width": np.mean([s.width / 2 / s.mean_rmse for s in replayed]),
        }
        (folder / "result.json").write_text(json.dumps(result))
    return json.loads((folder / "result.json").read_text())


ratios = []
for name in names or score.TASKS:
    results = [result_of(name, seed) for seed in range(3)]
    means = {key: round(float(np.mean([result[key] for result in results])), 4) for key in results[0]}
    ratios.append(means["score"] / score.TASKS[name]["baselines"]["lightgbm"])
    print(name, means, "seeds", [round(result["score"], 4) for result in results], f"{ratios[-1]:.2f} of LightGBM's")
print(f"geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")
