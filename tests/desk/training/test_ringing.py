"""A simulated driveline, whose shaft rings after each step of the motor's torque, from frames to readings."""

import numpy as np
import pytest
from support import ecu, walk

import edgevs
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.serving.readings import STATUSES

NAMES = ["Motor", "Load", "Hum", "Drift", "Shaft", "Sum"]
SHAFT, TICKS = "M4.Shaft", 3000


def driveline(seed, size=1.0):
    """At 100 Hz. The shaft rings at 4 Hz with a damping of 4%; `Hum` and `Drift` have nothing to do with it."""
    random = np.random.default_rng(seed)
    motor = size * np.repeat(random.uniform(-1, 1, TICKS // 15), 15)
    pole, shaft = np.exp(2 * np.pi * 0.04 * (-0.04 + 1j)), np.full(TICKS + 2, motor[0])
    for tick in range(TICKS):
        swing = 2 * pole.real * shaft[tick + 1] - abs(pole) ** 2 * shaft[tick]
        shaft[tick + 2] = swing + abs(1 - pole) ** 2 * motor[tick]
    load, others = walk(random, TICKS), [random.normal(size=TICKS), walk(random, TICKS, 300)]
    return np.column_stack([motor, load, *others, shaft[2:], motor + load])


def write_log(path, rows, silent=()):
    raw = np.round(rows * 1000).astype("<i2")
    lines = (
        f"({1000.005 + tick / 100:.6f}) can0 {0x100 + column:03X}#{value.tobytes().hex()}\n"
        for tick, row in enumerate(raw)
        if tick not in silent
        for column, value in enumerate(row)
        if NAMES[column] != "Sum" or row[0] > -500  # so the two sensors see the motor's torque differently
    )
    path.write_text("".join(lines))
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("driveline")
    messages = [f'BO_ {256 + n} M{n}: 2 X\n SG_ {own} : 0|16@1- (0.001,0) [0|0] "" X\n' for n, own in enumerate(NAMES)]
    (folder / "d.dbc").write_text('VERSION ""\nBU_: X\n' + "".join(messages))
    logs = [write_log(folder / f"{seed}.log", driveline(seed)) for seed in range(4)]
    options = {"sensors": ["Shaft", "Sum"], "period": 0.01, "steps": 160, "settings": {"modes": 8}}
    edgevs.train(logs, folder / "d.dbc", out=folder / "model", **options)
    edgevs.export(folder / "model", out=folder / "bundle")
    return folder


def shaft_in(folder, tmp_path, rows, silent=()):
    return edgevs.replay(write_log(tmp_path / "new.log", rows, silent), folder / "bundle").drives[0].traces[SHAFT]


def test_only_the_sensor_that_rings_gets_resonators_and_noise_is_left_out(folder):
    shaft, other = Bundle(folder / "bundle").manifest.graphs
    assert shaft.memory.stride == 1 and shaft.inputs == ["M0.Motor"]
    assert (other.memory is None or other.memory.stride > 1) and set(other.inputs) == {"M0.Motor", "M1.Load"}


@pytest.mark.parametrize(("size", "within"), [(1.0, 0.08), (1.4, 0.15)])
def test_it_follows_the_ringing_also_beyond_the_training_range(folder, tmp_path, size, within):
    trace = shaft_in(folder, tmp_path, driveline(9, size))
    assert np.sqrt(np.nanmean((trace.value - trace.truth)[400:] ** 2)) < within * np.nanstd(trace.truth)


def test_after_a_gap_it_starts_anew_and_says_so(folder, tmp_path):
    whole, gapped = (shaft_in(folder, tmp_path, driveline(10), silent) for silent in ((), range(1000, 1050)))
    assert {STATUSES[status] for status in gapped.status[1052:1075]} == {"warming_up"}
    assert np.abs(gapped.value - whole.value)[-300:].max() < 0.01 * np.nanstd(whole.truth)


def test_c_gives_the_readings_of_python(folder, tmp_path):
    ecu.sources(folder / "bundle", tmp_path / "c")
    log = write_log(tmp_path / "new.log", driveline(11)[:1200], range(600, 650))
    assert {"ok", "warming_up"} <= ecu.statuses_in(
        ecu.agrees_with_replay(ecu.make(tmp_path / "c"), folder / "bundle", log)
    )


def test_the_self_check_shows_a_pole_that_is_slightly_wrong(folder, tmp_path, monkeypatch):
    from edgevs.model.compact.fast import _Factor

    honest = _Factor.of
    monkeypatch.setattr(_Factor, "of", lambda numbers: honest(numbers * np.exp(0.002j)))
    with pytest.raises(edgevs.CheckFailed, match="differs from the trained model"):
        edgevs.export(folder / "model", out=tmp_path / "b")
