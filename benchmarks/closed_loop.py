"""Do the readings of a model with feedback stay bounded over 100 hours of simulated driving?

python benchmarks/closed_loop.py BUNDLE

The bundle is of the demo's car, trained with --preset feedback. Each sensor is read every 5 s.
"""

import sys

import numpy as np

from edgevs.simulator import bus
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.serving.pipeline import Pipeline

pipeline = Pipeline(Bundle(sys.argv[1]), "cpu", {})
pipeline.request({"all": 0.2})
values = {name: [] for name in pipeline.rates}
for hour in range(100):
    for reading in pipeline.step(pipeline.ticks(bus.simulate(100 + hour, 3600, bus.START + hour * 3600 * SECOND))):
        values[reading.sensor].append(np.nan if reading.value is None else reading.value)
print(f"{pipeline.ticker.segments} segment, {pipeline.dispatcher.engine_failures} engine errors")
for name, series in values.items():
    limits, tenths = pipeline.bundle.manifest.sensors[name].limits, np.array_split(np.array(series), 10)
    first, last, whole = (f"{np.nanmin(part):.4g} to {np.nanmax(part):.4g}" for part in (tenths[0], tenths[-1], series))
    print(f"{name}: {whole}; first 10 h {first}; last 10 h {last}; limits {limits.low:.4g} to {limits.high:.4g}")
