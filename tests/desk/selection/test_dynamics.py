"""The screen, the linear baseline and the advice on the period, where a sensor rings or is slow."""

import numpy as np
import pandas as pd
import pytest
from support import walk

import edgevs
from edgevs.selection.shortlist import shortlist
from edgevs.training.trainer import Trainer


def filtered(series, kernel):
    return np.fft.irfft(np.fft.rfft(series, 2 * len(series)) * np.fft.rfft(kernel, 2 * len(series)))[: len(series)]


def ringing(force, ticks_a_swing=11, decay=60):
    lags = np.arange(10 * decay)
    return filtered(force, np.exp(-lags / decay) * np.sin(2 * np.pi * lags / ticks_a_swing)) / decay**0.5


def test_causes_that_ring_are_slow_or_are_late_lead_among_hundreds_of_signals(tmp_path, monkeypatch):
    random, count, drives = np.random.default_rng(0), 4000, []
    for _ in range(12):
        columns = {f"other{n}": walk(random, count, 2 + n) for n in range(200)}
        force, current, flow = random.normal(size=count), walk(random, count, 10), walk(random, count, 10)
        heat = filtered(current**2 - 0.67, np.exp(-np.arange(count) / 1500)) / 50 + 3 * random.normal()
        sensors = {"load": 2 * columns["other7"] + ringing(force), "heat": heat, "late": np.roll(flow, 400)}
        sensors = {name: series + 0.05 * random.normal(size=count) for name, series in sensors.items()}
        drives.append(pd.DataFrame(columns | sensors | {"force": force, "current": current, "flow": flow}))

    def screen_only(trainer, _):
        raise StopIteration(shortlist(trainer.problem.source, trainer.problem.split.training, trainer.settings))

    monkeypatch.setattr(Trainer, "rank_inputs", screen_only)
    with pytest.raises(StopIteration) as stopped:
        edgevs.train(drives, sensors=["load", "heat", "late"], out=tmp_path / "m")
    ranking = {sensor: list(own) for sensor, own in stopped.value.value.items()}
    assert (
        ranking["load"][:2] == ["other7", "force"] and ranking["heat"][0] == "current" and ranking["late"][0] == "flow"
    )


def test_the_linear_model_rings_and_is_slow_in_training_and_in_replay(tmp_path):
    random, count = np.random.default_rng(0), 3000

    def drive():
        force, power = random.normal(size=count), 50 + walk(random, count, 200)
        slow = filtered(power - power[0], np.exp(-np.arange(count) / 600) / 600) + power[0]
        return pd.DataFrame({"force": force, "power": power, "y": ringing(force, decay=20) + 3 * slow})

    trained = edgevs.train(
        [drive() for _ in range(8)], sensors=["y"], include={"y": ["force", "power"]}, steps=2, out=tmp_path / "m"
    )
    validation = trained.sensors["y"].validation
    edgevs.export(tmp_path / "m", out=tmp_path / "b")
    assert validation.linear_rmse < 0.1 * validation.mean_rmse
    assert edgevs.replay(drive(), tmp_path / "b").scores["y"].linear_rmse < 0.15 * validation.mean_rmse


def test_a_sensor_that_swings_between_ticks_is_told_a_shorter_period_and_one_with_noise_is_not(tmp_path):
    random, count = np.random.default_rng(0), 12_000
    force, load, noise = random.normal(size=count), walk(random, count, 300), random.normal(size=(2, count))
    sensors = {"shaft": load + 2 * ringing(force), "noisy": load + 0.3 * noise[0], "white": noise[1]}
    table = pd.DataFrame({"time": np.arange(count) / 100, "force": force, "load": load} | sensors)
    trained = edgevs.train(table, sensors=list(sensors), period=0.1, steps=2, out=tmp_path / "m")
    shaft, noisy, white = (" ".join(trained.sensors[name].advice) for name in sensors)
    assert shaft.startswith("Its period of 0.1 s is too long for its dynamics") and "--period 0.02." in shaft
    assert "period" not in noisy and "or it is noise" in white
