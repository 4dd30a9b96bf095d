"""The daemon's loop on a clock and a channel that the test drives, so that no test waits for real time."""

import time

import msgspec
import pytest
from support import CURRENT, TORQUE, as_list, reseal
from support.live import FRAMES, Rig
from support.stateful import car_bundle, car_signals

import edgevs
from edgevs.simulator import bus
from edgevs_runtime.bus.frames import SECOND, Frame, Frames
from edgevs_runtime.bus.signals import AliveCounter, Bits, Integrity
from edgevs_runtime.daemon.inputs.merging import Merger
from edgevs_runtime.daemon.overload import Governor
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine


def test_its_readings_are_those_of_replay(bundle, tmp_path):
    (tmp_path / "l").write_bytes(bus.candump_text(Frames.of(FRAMES)))
    drive, readings = edgevs.replay(tmp_path / "l", bundle).drives[0], Rig(bundle).run(20, 0.013)
    assert len(readings) > 190
    assert [(r.time, r.value) for r in readings] == list(zip(drive.times, drive.traces[TORQUE].value, strict=True))[
        : len(readings)
    ]


def test_filters_follow_the_requested_inputs(bundle):
    rig = Rig(bundle)
    wanted = {layout.frame_id for layout in rig.daemon._pipeline.layouts}
    assert {frame_id for frame_id, _ in rig.wanted} == wanted and 0xB0 not in wanted


@pytest.mark.parametrize("seconds", [-86_400, -3, -0.5, 4, 86_400 * 365])
def test_it_recovers_from_the_clock_being_set(bundle, caplog, seconds):
    rig = Rig(bundle)
    rig.run(5)
    rig.offset = round(seconds * SECOND)
    after = rig.run(6)
    assert 50 <= len(after) <= 64 and after[-1].status == "ok"
    assert after[-1].time == pytest.approx((rig.now + rig.offset) / SECOND, abs=0.15)
    assert caplog.text.count("clock was set") == (not -1 < seconds < 10)


def test_late_ticks_are_skipped_and_counted_but_still_make_history(bundle):
    steady, held_up = Rig(bundle), Rig(bundle)
    steady.run(9)
    held_up.run(4)
    assert len(held_up.run(4, step=4)) <= 3 and held_up.daemon.counts.skipped_ticks >= 37
    assert held_up.run(1)[-5:] == steady.readings[-5:]


@pytest.mark.parametrize("failure", ["raises", "gives NaN"])
def test_a_failing_engine_makes_only_its_sensor_unavailable_and_is_logged_once(bundle, monkeypatch, caplog, failure):
    rig = Rig(bundle, [TORQUE, CURRENT])
    rig.run(3)
    working, victim = OnnxRuntimeEngine.run, rig.daemon._pipeline.dispatcher._passes["Shunt.BatteryCurrent.onnx"].engine

    def run(engine):
        if engine is not victim:
            return working(engine)
        return working(engine) * float("nan") if failure == "gives NaN" else 1 / 0

    monkeypatch.setattr(OnnxRuntimeEngine, "run", run)
    after = rig.run(0.3)
    assert [r.status for r in after if r.sensor == CURRENT] == ["unavailable"] * 3
    rig.daemon._loader._worker.submit(int).result()  # after it has reopened the engine
    after += rig.run(3)
    assert {r.status for r in after if r.sensor == TORQUE} == {"ok"}
    assert [r.status for r in after if r.sensor == CURRENT][-1] == "ok"
    assert caplog.text.count("until its engine works again") == 1 and rig.daemon.counts.engine_errors >= 2


def test_overload_steps_down_to_the_cheaper_graph_and_back_up(bundle, monkeypatch):
    rig, working = Rig(bundle), OnnxRuntimeEngine.run
    rig.run(3)
    with monkeypatch.context() as patch:
        patch.setattr(
            OnnxRuntimeEngine, "run", lambda engine: (time.sleep(0.12 * (len(engine.window) > 2)), working(engine))[1]
        )
        rig.run(1.5)
    assert rig.daemon.counts.level == 1
    rig.run(15)
    assert rig.daemon.counts.level == 0


def test_a_level_that_is_always_too_slow_is_retried_ever_more_rarely():
    governor, levels = Governor(), [0]
    for _ in range(3000):
        levels.append(governor.level_after(levels[-1], 1, 0.1 if levels[-1] else 1.5))
    assert 10 < levels.count(0) < 50


def test_a_reload_takes_a_good_bundle_without_a_hitch_and_keeps_the_old_over_a_bad_one(own_bundle, caplog):
    caplog.set_level("INFO", "edgevs")
    rig, undisturbed = Rig(own_bundle), Rig(own_bundle)

    def reload(outcome):
        rig.daemon.reload()
        rig.until(lambda: outcome in caplog.text)
        caplog.clear()
        return rig.run(1), undisturbed.run(1)

    assert rig.run(3) == undisturbed.run(3)
    ours, theirs = reload("reloaded")
    assert ours == theirs
    (own_bundle / "Shaft.Torque.onnx").write_bytes(b"junk")
    ours, theirs = reload("keeping the old bundle")
    assert ours == theirs
    car_bundle(own_bundle, memory=None, seed=1)
    ours, theirs = reload("reloaded")
    assert ours != theirs and {reading.status for reading in ours} == {"ok"}


def test_a_tick_waits_for_the_slower_of_two_channels():
    merger = Merger(2, grace=20_000)
    early, late = (
        Frames.of([Frame(time, name, 1, b"") for time in times])
        for name, times in (("a", [990, 1005]), ("b", [995, 1010]))
    )
    assert merger.merge([early, None], 1006)[0] is None
    merged, horizon = merger.merge([None, late], 1011)
    assert [(frame.time, frame.bus) for frame in as_list(merged)] == [
        (990, "a"),
        (995, "b"),
        (1005, "a"),
    ] and horizon == 1005


def test_frames_whose_alive_counter_stands_still_are_counted_and_logged_once(own_bundle, caplog):
    def protect(fields):
        layout = fields["inputs"]["Pedals.Accelerator"]["signal"]["layout"]
        layout["integrity"] = msgspec.to_builtins(Integrity(AliveCounter(Bits(52, 4))))

    reseal(own_bundle / "manifest.json", protect)
    rig = Rig(own_bundle)
    pedals = car_signals()["Pedals.Accelerator"].layout.frame_id
    rig.change = lambda frame: frame._replace(data=bytes(8)) if frame.id == pedals else frame
    rig.run(3)
    (family,) = [family for family in rig.daemon.counts.collect() if family.name == "edgevs_rejected_frames"]
    (sample,) = family.samples
    assert sample.labels == {"channel": "can0", "id": f"{pedals:03X}", "reason": "counter"} and sample.value > 20
    assert caplog.text.count("whose alive counter stood still: Pedals") == 1
