"""The state on the vehicle, with hand-made graphs whose right values NumPy gives."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import can
import numpy as np
import pytest
from support import as_list, stateful
from support.serving import INPUTS, SIGNALS, served, silenced, statuses, ticks_of, values, waves
from support.stateful import MEMORY, WINDOW

import edgevs
from edgevs.simulator import bus
from edgevs_exporters import native
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.engines.native import Batch
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine
from edgevs_runtime.serving import passes
from edgevs_runtime.serving.readings import STATUSES
from edgevs_runtime.ticks.history import History, Limits
from edgevs_runtime.ticks.ticker import NEVER

COASTING = replace(WINDOW, coast=20)
FIRST, PERIOD = 1001, 100_000


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    inputs = {"y": INPUTS, ("u", "v"): INPUTS[1:]}
    return stateful.write(tmp_path_factory.mktemp("memory") / "b", SIGNALS, inputs, levels=[1], window=COASTING)


def drive(count=300):
    return ticks_of(waves(count), FIRST)


def cut(ticks, start, stop=None, starts_segment=False):
    rows = slice(start, stop)
    return replace(
        ticks,
        first=ticks.first + start,
        values=ticks.values[rows],
        ages=ticks.ages[rows],
        starts_segment=starts_segment or not start,
    )


def by_the_contract(ticks, reading_inputs=INPUTS):
    """(tick, 2): estimates and spreads."""
    ranges = dict.fromkeys(SIGNALS, (-1, 1))
    full, serving = (stateful.Model(["y"], names, ranges) for names in (INPUTS, reading_inputs))
    windows = History(COASTING, [Limits(-3, 3, 5)] * len(INPUTS)).push(ticks).windows
    state, rows = np.zeros(MEMORY.size), []
    for tick, window in enumerate(windows, ticks.first):
        phase = ((tick - 1) % MEMORY.stride + 1) / MEMORY.stride
        estimate, spread, _, _ = serving.run(window[: len(reading_inputs)], state, phase)
        rows.append((estimate[0], spread[0]))
        if tick % MEMORY.stride == 0 and window.any():
            state = full.run(window, state, phase)[-1]
    return np.array(rows)


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_readings_follow_the_contract_in_blocks_of_any_size(path, size):
    dispatcher = served(path, {"y": None})
    readings = [reading for part in drive().parts(size) for reading in dispatcher.step(part)]
    estimates, spreads = by_the_contract(drive()).T
    assert values(readings) == pytest.approx(estimates, abs=1e-5)
    curve = np.interp(estimates, [-1, 1], [0.03, 0.08])
    assert (curve > spreads).any() and (curve < spreads).any()
    assert [r.high - r.value for r in readings] == pytest.approx(np.maximum(curve, spreads), abs=1e-5)
    assert statuses(readings) == [("warming_up", MEMORY.warm_up), ("ok", 300 - MEMORY.warm_up)]


def test_the_state_keeps_its_own_pace_whatever_the_rate_the_level_or_skipped_ticks(path):
    usual = {r.time: r for r in served(path, {"y": None}).step(drive())}
    rare = served(path, {"y": 10 / 7}).step(drive())
    late = served(path, {"y": None}).step(drive(), earliest=FIRST + 250)
    assert len(rare) == 43 and len(late) == 50 and all(r == usual[r.time] for r in rare + late)

    dispatcher = served(path, {"y": None}, all_levels=True)
    dispatcher.level = 1
    cheap = dispatcher.step(cut(drive(), 0, 200))
    assert values(cheap) == pytest.approx(by_the_contract(drive(), INPUTS[:1])[:200, 0], abs=1e-5)
    dispatcher.level = 0
    assert dispatcher.step(cut(drive(), 200)) == list(usual.values())[200:]


def test_sensors_that_share_a_pass_share_its_state(path):
    usual = served(path, {"y": None, "u": None, "v": None}).step(drive())
    some = served(path, {"y": 5, "v": None, "u": 2}).step(drive())
    assert len(some) == 150 + 300 + 60 and set(some) <= set(usual)
    assert values(usual[1::3]) != pytest.approx(values(usual[2::3]), abs=0.01)


def test_a_short_silence_holds_the_state_and_the_long_means(path):
    ticks = silenced(drive(), slice(150, 158))
    readings = served(path, {"y": None}).step(ticks)
    assert values(readings)[158:] == pytest.approx(by_the_contract(ticks)[158:, 0], abs=1e-5)
    assert np.abs(values(readings) - by_the_contract(drive())[:, 0])[163:].max() < 0.02
    assert statuses(readings)[2:] == [("degraded", 2), ("unavailable", 3), ("warming_up", 3), ("ok", 139)]


@pytest.mark.parametrize("silence", range(MEMORY.keeps - 1, MEMORY.keeps + 9))
def test_around_the_longest_silence_single_ticks_and_blocks_agree(path, silence):
    ticks = silenced(drive(), slice(60, 60 + silence))
    dispatcher = served(path, {"y": None})
    readings = served(path, {"y": None}).step(ticks)
    assert readings == [reading for part in ticks.parts(1) for reading in dispatcher.step(part)]
    last_step = (FIRST + 64) // 4 * 4
    next_step = -(-(FIRST + 60 + silence) // 4) * 4
    is_cold = next_step - last_step - 1 > MEMORY.keeps
    assert (readings[60 + silence + 20].status == "warming_up") == is_cold


@pytest.mark.parametrize(("jump", "is_cold"), [(50, False), (500, True), (-50, True)])
def test_a_jump_of_the_clock_counts_as_time_without_a_step(path, jump, is_cold):
    dispatcher = served(path, {"y": None})
    dispatcher.step(drive(100))
    after = ticks_of(waves(60), FIRST + 100 + jump)
    readings = dispatcher.step(after)
    assert (readings == served(path, {"y": None}).step(after)) == is_cold
    assert statuses(readings)[0] == ("warming_up", MEMORY.warm_up if is_cold else WINDOW.ticks - 1)


def test_a_new_drive_starts_cold_however_soon_it_follows(path):
    dispatcher, second = served(path, {"y": None}), cut(drive(), 102, starts_segment=True)
    dispatcher.step(drive(100))
    dispatcher.start_cold()
    assert dispatcher.step(second) == served(path, {"y": None}).step(second)


def test_the_state_survives_a_request_and_a_reload_that_leave_its_sensor_as_it_was(path, tmp_path):
    expected, old = served(path, {"y": None}).step(drive())[200:], served(path, {"y": None})
    old.step(cut(drive(), 0, 100))
    old.request({"y": None, "u": None})
    old.step(cut(drive(), 100, 200))
    same = served(stateful.write(tmp_path / "a", SIGNALS, {"y": INPUTS}, window=COASTING), {"y": None})
    other = served(stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, window=COASTING, seed=1), {"y": None})
    same.inherit(old)
    other.inherit(old)
    assert same.step(cut(drive(), 200)) == expected
    assert statuses(other.step(cut(drive(), 200)))[0] == ("warming_up", MEMORY.warm_up)


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("tensor", ["next_state", "estimate", "spread", "novelty"])
def test_what_is_not_finite_never_reaches_a_reading_and_starts_the_state_anew(path, monkeypatch, tensor, size):
    ticks, working, dispatcher = drive(), OnnxRuntimeEngine.run, served(path, {"y": None})
    ticks.values[103, 0] = 0.625  # at a step

    def run(engine):
        working(engine)
        if engine.window[0, WINDOW.ticks - 1] == 0.625:
            getattr(engine, tensor)[0] = np.inf
        return engine.estimate

    monkeypatch.setattr(OnnxRuntimeEngine, "run", run)
    readings = [reading for part in ticks.parts(size) for reading in dispatcher.step(part)]
    assert statuses(readings)[1:] == [("ok", 63), ("unavailable", 1), ("warming_up", 40), ("ok", 156)]
    assert np.isfinite([reading[2:5] for reading in readings[104:]]).all() and dispatcher.engine_failures == 1


def test_novel_inputs_are_out_of_range_though_none_is_at_fault(path):
    ticks = drive()
    ticks.values[[10, 100], 1] = 2
    readings = served(path, {"y": None}).step(ticks)
    assert [(n, r.faults) for n, r in enumerate(readings) if r.status == "out_of_range"] == [(10, ()), (100, ())]


def test_with_a_background_the_loop_opens_no_engine(path, monkeypatch):
    opened_on, opening, working = [], passes.open_engine, OnnxRuntimeEngine.run
    monkeypatch.setattr(
        passes, "open_engine", lambda *a: (opened_on.append(threading.current_thread()), opening(*a))[1]
    )
    with ThreadPoolExecutor(1) as background:
        dispatcher = served(path, {}, background=background)
        background.submit(dispatcher.prepare, {"y": None}).result()
        dispatcher.request({"y": None})
        broken = dispatcher._passes["y.onnx"].engine
        monkeypatch.setattr(OnnxRuntimeEngine, "run", lambda engine: 1 / 0 if engine is broken else working(engine))
        assert statuses(dispatcher.step(cut(drive(), 0, 3))) == [("unavailable", 3)]
        background.submit(int).result()
        assert dispatcher.step(cut(drive(), 3))[-1].status == "ok"
    assert len(opened_on) == 2 and threading.main_thread() not in opened_on


@pytest.fixture
def snapshot(path):
    dispatcher = served(path, {"y": None})
    assert dispatcher.snapshot() is None
    dispatcher.step(drive(200))
    return dispatcher.snapshot()


def test_a_restart_takes_up_the_state_and_the_long_means(path, snapshot, tmp_path):
    np.savez(tmp_path / "s.npz", **snapshot)
    dispatcher = served(shutil.copytree(path, tmp_path / "moved"), {"y": None, "u": None})
    restored = dispatcher.restore(dict(np.load(tmp_path / "s.npz", allow_pickle=False)), (FIRST + 240) * PERIOD)
    assert restored == (["y"], INPUTS)
    after = replace(cut(drive(), 200, starts_segment=True), first=FIRST + 240)
    readings = [reading for reading in dispatcher.step(after) if reading.sensor == "y"]
    assert values(readings) == pytest.approx(by_the_contract(drive())[200:, 0], abs=1e-5)
    assert statuses(readings) == [("warming_up", WINDOW.ticks - 1), ("ok", 97)]


def test_after_a_restart_a_slow_input_keeps_its_last_value_until_it_comes_or_is_stale(path, snapshot):
    expected = served(path, {"y": None}).step(silenced(drive(), slice(200, 210), [2]))[200:]
    after, dispatcher = cut(drive(), 200, starts_segment=True), served(path, {"y": None})
    after.values[:10, 2], after.ages[:10, 2] = np.nan, NEVER
    dispatcher.restore(snapshot, (FIRST + 199) * PERIOD)
    readings = dispatcher.step(after)
    assert values(readings) == pytest.approx(values(expected), abs=1e-6)
    assert [r.faults for r in readings] == [r.faults for r in expected]


def test_a_snapshot_that_is_old_foreign_or_damaged_is_refused_and_changes_nothing(path, snapshot, tmp_path):
    dispatcher, now = served(path, {"y": None}), (FIRST + 210) * PERIOD
    for time, reason in ((now + 100 * PERIOD, "s old, and keeps for 10 s"), (now - 100 * PERIOD, "in the future")):
        with pytest.raises(EdgevsError, match=reason):
            dispatcher.restore(snapshot, time)
    for name, array in snapshot.items():
        damaged = [np.array([[1.5]]), np.full_like(array, np.nan) if array.dtype.kind == "f" else np.array([None])]
        for wrong in damaged:
            with pytest.raises(EdgevsError, match="damaged"):
                dispatcher.restore(snapshot | {name: wrong}, now)
    later = ticks_of(waves(50), FIRST + 210)
    assert dispatcher.step(later) == served(path, {"y": None}).step(later)

    retrained = served(stateful.write(tmp_path / "a", SIGNALS, {"y": INPUTS}, seed=1), {"y": None})
    assert retrained.restore(snapshot, now) == ([], INPUTS)
    foreign = served(stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, period_us=PERIOD // 2), {"y": None})
    with pytest.raises(EdgevsError, match="another bundle"):
        foreign.restore(snapshot, now)


def test_the_native_engine_serves_a_block_in_one_call_and_agrees(path, tmp_path, monkeypatch, caplog):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    monkeypatch.setenv("EDGEVS_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", "cc -O0")
    native.build(path)
    calls, running = [], Batch.run
    monkeypatch.setattr(Batch, "run", lambda batch, *arrays: (calls.append(len(arrays[0])), running(batch, *arrays))[1])
    ticks, rates = silenced(drive(), slice(150, 158)), {"y": None, "u": 5, "v": 2}
    for level in (1, 0):  # Python serves the one, and C the other
        ours, theirs = (served(path, rates, True, engine) for engine in ("native", "cpu"))
        ours.level = theirs.level = level
        found, expected = ours.step(ticks), theirs.step(ticks)
        assert values(found) == pytest.approx(values(expected), abs=1e-4, nan_ok=True)
        assert [reading.status for reading in found] == [reading.status for reading in expected]
    assert sum(calls) == 300 and len(calls) < 20

    ours._take_back()
    ours._states["y.onnx"].values[0] = np.nan
    after = ours.step(replace(ticks_of(waves(400)[300:], FIRST + 300), starts_segment=False))
    assert statuses([r for r in after if r.sensor == "y"]) == [("unavailable", 1), ("warming_up", 40), ("ok", 59)]
    assert {r.status for r in after if r.sensor != "y"} == {"ok"} and ours.engine_failures == 1
    assert "y is unavailable until its engine works again" in caplog.text and not ours._passes["y.onnx"].failures


def test_replay_and_the_live_bus_agree_through_a_silence(tmp_path):
    path = stateful.car_bundle(tmp_path / "bundle", window=COASTING)
    frames = [f for f in as_list(bus.simulate(14, 20)) if not 8 < (f.time - bus.START) / SECOND < 9.5]
    (tmp_path / "a.log").write_bytes(bus.candump_text(Frames.of(frames)))
    readings, now = [], bus.START / SECOND
    with edgevs.Runtime(path, engine="cpu") as runtime:
        for message in can.LogReader(tmp_path / "a.log"):
            while (now := now + 0.03) < message.timestamp:
                readings += runtime.advance(now)
            now = message.timestamp
            readings += runtime.feed(message)
    for name, trace in edgevs.replay(tmp_path / "a.log", path, engine="cpu").drives[0].traces.items():
        own = [reading for reading in readings if reading.sensor == name]
        assert len(own) > 190 and [STATUSES[status] for status in trace.status[: len(own)]] == [r.status for r in own]
        assert np.array_equal(trace.value[: len(own)], values(own), equal_nan=True)
    assert {"ok", "degraded", "unavailable"} <= {reading.status for reading in readings}
