"""The error of the first four sensors as a model gets more, with the same inputs allowed.

python benchmarks/many_sensors.py TABLE

The table's first 128 columns are the sensors or are excluded. Its last 30% is replayed.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import edgevs

table = pd.read_csv(sys.argv[1])
names, cut = list(table.columns[:128]), int(0.7 * len(table))
with tempfile.TemporaryDirectory() as scratch:
    train, test, model, bundle = (Path(scratch, name) for name in ("train.csv", "test.csv", "model", "bundle"))
    table[:cut].to_csv(train, index=False)
    table[cut:].to_csv(test, index=False)
    for count in (4, 32, 128):
        trained = edgevs.train(train, sensors=names[:count], exclude=names, out=model)
        edgevs.export(model, sensors=names[:4], out=bundle)
        errors = [score.rmse**2 / table[name][:cut].var() for name, score in edgevs.replay(test, bundle).scores.items()]
        print(
            f"{count} sensors: {trained.parameters:,} parameters, error {np.exp(np.mean(np.log(errors))):.3f}",
            flush=True,
        )
