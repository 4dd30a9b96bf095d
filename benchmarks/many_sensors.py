"""The error of the first four sensors as a model gets more, with the same inputs allowed, and what training costs.

python benchmarks/many_sensors.py TABLE

The table's first 128 columns are the sensors or are excluded. Its last 30% is replayed.
"""

import argparse
import os
import tempfile
from pathlib import Path
from statistics import geometric_mean

import pandas as pd
from growth import Growth

import edgevs

COUNTS, RESERVED = (4, 12, 120), 128
TRAIN = """
trained = edgevs.train("train.csv", sensors={sensors}, exclude={exclude}, steps={steps})
print(f"{{trained.parameters:,}} parameters")"""


def measure(table: pd.DataFrame, steps: int | None) -> None:
    names, cut, growth = list(table.columns[:RESERVED]), int(0.7 * len(table)), Growth("sensors")
    table[:cut].to_csv("train.csv", index=False)
    table[cut:].to_csv("test.csv", index=False)
    for count in COUNTS:
        growth.measure("train", count, TRAIN.format(sensors=names[:count], exclude=names, steps=steps))
        edgevs.export(sensors=names[: COUNTS[0]])
        errors = [score.rmse**2 / table[name][:cut].var() for name, score in edgevs.replay("test.csv").scores.items()]
        print(f"the error of the first {COUNTS[0]} of {count} sensors: {geometric_mean(errors):.3f}", flush=True)
    growth.print_ratios()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--steps", type=int, help="of a training, in place of the default")
    options = parser.parse_args()
    table = pd.read_csv(options.table)
    if len(table.columns) <= RESERVED:
        parser.error(f"{options.table} has {len(table.columns)} columns. It takes more than {RESERVED}")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        os.environ["EDGEVS_CACHE"] = f"{scratch}/cache"
        measure(table, options.steps)


if __name__ == "__main__":
    main()
