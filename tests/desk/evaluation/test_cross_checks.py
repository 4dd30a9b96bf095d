"""A trained sensor of a simulated pump, whose flow follows from its speed and its valve, and which stops briefly."""

import numpy as np
import pandas as pd
import pytest

import edgevs

TICKS = 2500


def pump(seed, stop=slice(-300, None)):
    random = np.random.default_rng(seed)

    def wandering(ticks):
        return np.interp(np.arange(TICKS) / ticks, np.arange(TICKS // ticks + 2), random.random(TICKS // ticks + 2))

    speed, valve = 500 + 2500 * wandering(60), 20 + 80 * wandering(90)
    speed[stop], valve[stop] = 0, 20
    flow = speed * valve / 1000
    heat = pd.Series(speed / 30).ewm(span=600, adjust=False).mean()
    columns = {"speed": (speed, 3), "valve": (valve, 0.1), "flow": (flow, 0.3), "power": (flow + speed / 10, 0.3)}
    noisy = {name: values + random.normal(0, noise, TICKS) for name, (values, noise) in columns.items()}
    return pd.DataFrame({"time": np.arange(TICKS) / 10, **noisy, "heat": heat})


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder, inputs = tmp_path_factory.mktemp("pump"), ["speed", "valve", "flow"]
    options = {"include": {"power": inputs}, "steps": 150, "settings": {"folds": 1}}
    edgevs.train([pump(seed) for seed in range(8)], sensors=["power", "heat"], out=folder / "model", **options)
    edgevs.export(folder / "model", out=folder / "bundle")
    return folder / "bundle"


def readings_of(bundle, table, sensor):
    with edgevs.Runtime(bundle, [sensor], engine="cpu") as runtime:
        return [reading for row in table.to_dict("records") for reading in runtime.feed_signals(row["time"], row)]


@pytest.mark.parametrize(("name", "error"), [("flow", 20), ("speed", np.random.default_rng(0).normal(0, 200, 600))])
def test_an_offset_or_noise_within_the_range_is_flagged_and_its_input_named(bundle, name, error):
    table = pump(99)[:600].copy()
    assert not any(reading.faults for reading in readings_of(bundle, table, "power"))
    table[name] += error
    readings = readings_of(bundle, table, "power")[100:]
    assert np.mean([reading.status != "ok" and name in reading.faults for reading in readings]) > 0.9


def test_standing_for_longer_than_in_training_is_not_out_of_range(bundle):
    for trace in edgevs.replay(pump(99, stop=slice(500, None)), bundle).drives[0].traces.values():
        assert 2 not in trace.status[1000:]
