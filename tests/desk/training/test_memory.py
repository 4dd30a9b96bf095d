"""A simulated winding that heats with the square of its current, which no mean of the current tells."""

import numpy as np
import pandas as pd
import pytest
from support import TEMPERATURE, walk, write_table

import edgevs
from edgevs.evaluation import calibration
from edgevs.model.compact import cell
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.serving.dispatcher import Dispatcher
from edgevs_runtime.serving.readings import STATUSES
from edgevs_runtime.ticks.ticker import Ticks

HOUR = 3600
WATCHED = []  # what the alarms were calibrated on


def winding(seed, seconds):
    random = np.random.default_rng(seed)
    current, speed = (1.5 * np.tanh(walk(random, seconds, 40)) for _ in range(2))
    heat = (
        pd.Series(np.append(random.uniform(0.4, 1), current[1:] ** 2))
        .ewm(alpha=1 / 150, adjust=False)
        .mean()
        .to_numpy(copy=True)
    )
    return {"time": np.arange(seconds), "current": current, "speed": speed, "heat": heat, "power": current * speed}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("winding")
    drives = [write_table(folder / f"{seed}.csv", **winding(seed, 2000)) for seed in range(8)]
    calibrate = calibration.calibrate_alarm
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(calibration, "calibrate_alarm", lambda *given: WATCHED.append(given) or calibrate(*given))
        edgevs.train(drives, sensors=["heat", "power"], steps=500, out=folder / "model")
    edgevs.export(folder / "model", out=folder / "bundle")
    return folder


def replayed(folder, tmp_path, columns):
    return edgevs.replay(write_table(tmp_path / "new.csv", **columns), folder / "bundle")


def test_validation_gives_a_state_to_the_sensor_that_needs_one_and_to_no_other(folder, tmp_path):
    sensors = edgevs.explain(folder / "model").sensors
    assert sensors["heat"].warm_up > 0 and sensors["power"].warm_up is None
    heat = replayed(folder, tmp_path, winding(20, HOUR)).scores["heat"]
    assert heat.rmse < 0.4 * heat.linear_rmse
    assert heat.rmse < 2 * sensors["heat"].validation.rmse  # also between the state's steps


def test_a_start_in_the_middle_says_warming_up_is_wider_and_finds_the_state(folder, tmp_path):
    columns = winding(21, HOUR)
    whole = replayed(folder, tmp_path, columns).drives[0].traces["heat"]
    late = (
        replayed(folder, tmp_path, {name: series[2000:] for name, series in columns.items()}).drives[0].traces["heat"]
    )
    warm_up = int(edgevs.explain(folder / "model").sensors["heat"].warm_up)
    assert STATUSES.index("ok") not in late.status[: warm_up - 1] and STATUSES.index("ok") in late.status[warm_up:]
    assert (late.high - late.low)[:12].mean() > 1.2 * (whole.high - whole.low)[2000:2012].mean()
    assert np.abs(late.value[-300:] - whole.value[-300:]).max() < 0.02 * columns["heat"].std()


def test_after_100_hours_the_error_is_that_of_the_second_hour(folder):
    columns, dispatcher = winding(22, 100 * HOUR), Dispatcher(Bundle(folder / "bundle"), "cpu")
    for series in columns.values():  # so that only the state's age differs between the two hours
        series[-2 * HOUR :] = series[: 2 * HOUR]
    dispatcher.request({"heat": 1 / 12})
    values = np.column_stack([columns[name] for name in dispatcher.inputs])
    readings = dispatcher.step(Ticks(0, values, np.zeros(values.shape, np.uint16), starts_segment=True))
    errors = np.array([reading.value - columns["heat"][round(reading.time)] for reading in readings])
    by_hour = np.sqrt(np.mean(errors.reshape(100, -1) ** 2, axis=1))
    assert by_hour[-1] <= 1.05 * by_hour[1]
    early, late = by_hour[1:49], by_hour[49:97]
    assert late.mean() < early.mean() + 3 * np.hypot(early.std(), late.std()) / np.sqrt(48)


def test_a_short_silence_hardly_moves_the_temperature(car, bundle, tmp_path):
    lines = (car / "new.log").read_text().splitlines(True)
    times = np.array([float(line.split()[0][1:-1]) for line in lines])
    is_silent = (times - times[0] >= 40) & (times - times[0] < 40.8)
    (tmp_path / "gap.log").write_text("".join(np.array(lines)[~is_silent]))
    whole, gapped = (edgevs.replay(log, bundle) for log in (car / "new.log", tmp_path / "gap.log"))
    after = whole.drives[0].times > times[0] + 41
    moved = np.abs(whole.drives[0].traces[TEMPERATURE].value - gapped.drives[0].traces[TEMPERATURE].value)[after]
    assert moved.max() < 0.05 * Bundle(bundle).manifest.sensors[TEMPERATURE].validation.mean_rmse


def test_alarms_are_calibrated_on_every_tick(folder):
    traces, period = WATCHED[0]
    assert period == 1_000_000 and max(len(errors) for errors, _ in traces) > 1000  # of 2,000, less the warm-up


def test_the_reported_error_is_that_of_the_readings_between_steps_too(tmp_path, monkeypatch):
    """A state that is spoilt only between its steps must show in the figures."""
    honest = cell._with_readings_between
    drives = [write_table(tmp_path / f"{seed}.csv", **winding(seed, 2000)) for seed in range(8)]
    options = {"sensors": ["heat"], "steps": 400, "settings": {"final_fit": False}, "out": tmp_path / "m"}
    reported = edgevs.train(drives, **options).sensors["heat"].validation.rmse
    edgevs.export(tmp_path / "m", out=tmp_path / "b")
    assert reported == pytest.approx(edgevs.replay(drives[3::4], tmp_path / "b").scores["heat"].rmse, rel=0.1)
    monkeypatch.setattr(cell, "_with_readings_between", lambda *given: honest(*given) + 5 * (given[2] < 1)[..., None])
    assert edgevs.train(drives, **options).sensors["heat"].validation.rmse > 1.5 * reported


def test_a_correction_puts_the_state_right(folder, tmp_path):
    columns = {name: series[1500:2000] for name, series in winding(23, HOUR).items()}
    table = write_table(tmp_path / "new.csv", **columns)
    cold, told = (
        edgevs.replay(table, folder / "bundle", correct=own).drives[0].traces["heat"] for own in ([], ["heat"])
    )
    assert np.abs(told.value - told.truth)[:50].mean() < 0.4 * np.abs(cold.value - cold.truth)[:50].mean()
