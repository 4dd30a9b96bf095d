"""A simulated rotor that is parked warm: its error cold, told at each start, and carried over parking.

python benchmarks/parking.py FOLDER

A current heats it, and it cools towards an inlet in 400 s, or in 2,400 s while parked. No input tells how warm it is
at a start, nor that the vehicle has stopped. The drives, the model and the bundle go into FOLDER, and are used again.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import edgevs
from edgevs_runtime.replay.traces import Trace, rms

SECONDS, COOLS, COOLS_PARKED = 1020, 400, 2400
EARLY, LATE = np.arange(240), np.arange(600, SECONDS)


def wandering(random: np.random.Generator, seconds: float) -> np.ndarray:
    knots = random.normal(size=round(SECONDS / seconds) + 2)
    return np.interp(np.arange(SECONDS) / seconds, np.arange(len(knots)), knots)


def drives(seed: int, count: int) -> Iterator[pd.DataFrame]:
    random, start, rotor = np.random.default_rng(seed), 1_700_000_000, 20.0
    for _ in range(count):
        off = round(np.exp(random.uniform(np.log(60), np.log(6 * 3600))))
        current = np.abs(random.uniform(70, 140) + 60 * wandering(random, 20) + 40 * wandering(random, 200))
        inlet = random.uniform(15, 35) + 2 * wandering(random, 300)
        rotor = inlet[0] + (rotor - inlet[0]) * np.exp(-off / COOLS_PARKED)
        truths = []
        for target in inlet + 0.003 * current**2:
            truths.append(rotor)
            rotor += (target - rotor) / COOLS
        start += SECONDS + off
        columns = {"current": current, "inlet": inlet, "speed": wandering(random, 60), "noise": wandering(random, 1)}
        measured = truths + random.normal(0, 0.1, SECONDS)
        yield pd.DataFrame({"time": start + np.arange(SECONDS), **columns, "rotor": measured})


def main(folder: Path) -> None:
    if not (folder / "bundle").exists():
        for part, seed, count in (("train", 0, 48), ("new", 1, 24)):
            (folder / part).mkdir(parents=True, exist_ok=True)
            for number, drive in enumerate(drives(seed, count)):
                drive.to_csv(folder / part / f"{number}.csv", index=False)
        edgevs.train(folder / "train", sensors=["rotor"], same_vehicle=True, out=folder / "model")
        edgevs.export(folder / "model", out=folder / "bundle")
    print(edgevs.explain(folder / "model").sensors["rotor"].parking)
    ways = {"cold": {}, "told at each start": {"correct": ["rotor"]}, "same vehicle": {"same_vehicle": True}}
    for way, options in ways.items():
        traces = [drive.traces["rotor"] for drive in edgevs.replay(folder / "new", folder / "bundle", **options).drives]
        early, late = (Trace.joined([trace.at(rows) for trace in traces]) for rows in (EARLY, LATE))
        print(
            f"{way}: {rms(early.error):.1f} K in the first 4 minutes ({early.is_ok.mean():.0%} ok, "
            f"{early.misleads.mean():.0%} ok and outside), {rms(late.error):.1f} K after 10"
        )
        later_drives = Trace.joined([trace.at(EARLY) for trace in traces[1:]])
        print(f"  {rms(later_drives.error):.1f} K in those 4 minutes without the first drive, which nothing precedes")
    usual_start = np.mean([drive["rotor"][0] for drive in drives(0, 48)])
    unknown = np.array([drive["rotor"][0] for drive in drives(1, 24)]) - usual_start
    print(f"the true equation, started at the mean: {rms(np.outer(unknown, np.exp(-LATE / COOLS))):.1f} K after 10")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
