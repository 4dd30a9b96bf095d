"""Corrections, what a fault leaves behind, and parking, on hand-made graphs."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import reseal, stateful
from support.serving import INPUTS, SIGNALS, silenced, statuses, ticks_of, values, waves
from support.stateful import MEMORY, WINDOW

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Band, Correction, Memory, Parking, Recovery
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.ticks.ticker import NEVER

FIRST, PERIOD = 1001, 100_000
CORRECTION = Correction(slot=0, warm_up=5, lasts=400)
RECOVERY = Recovery(blind=1.0, grows=200, fades=50, young_above=0.25)
PARKING = Parking(
    2000, 0.1, [500, 10_000, 20_000], [0.01, 0.1, 1], "b", 0.5, [Band("a", -0.1, 0.1)], [Band("a", -0.1, 0.1)]
)
OPTIONS = {"correction": CORRECTION, "recovery": RECOVERY, "window": replace(WINDOW, coast=20), "levels": [1]}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    inputs, memories = {"y": INPUTS, "u": INPUTS}, {"y": MEMORY}
    folder = tmp_path_factory.mktemp("continuity") / "b"
    return stateful.write(folder, SIGNALS, inputs, memory=memories, parking=PARKING, max_leaps={"b": 1}, **OPTIONS)


def serving(path, sensors=("y",), **options):
    pipeline = Pipeline(Bundle(path), "cpu", {}, **options)
    pipeline.request(sensors)
    return pipeline


def drive(count=300, first=FIRST):
    return ticks_of(waves(count), first)


def standing(first, a=0.0, count=100):
    return ticks_of(np.tile([a, 0.4, -0.2], (count, 1)), first)


def half_widths(readings):
    return np.array([r.high - r.value if r.value is not None else np.nan for r in readings])


def test_a_correction_sets_the_next_reading_and_fades_as_the_state_forgets_it(path):
    usual, pipeline = serving(path).step([drive()]), serving(path)
    pipeline.step([drive().part(0, 101)])
    pipeline.correct("y", 1.5)
    readings = pipeline.step([drive().part(101)])
    assert readings[0].value == pytest.approx(1.5, abs=0.003)
    moved = values(readings) - values(usual[101:])
    assert moved[-1] / moved[0] == pytest.approx(math.exp(-198 / CORRECTION.lasts), abs=0.01)


def test_a_cold_state_that_is_corrected_is_young_only_briefly(path):
    pipeline = serving(path)
    pipeline.correct("y", 1.5)
    assert statuses(pipeline.step([drive()])) == [("warming_up", CORRECTION.warm_up), ("ok", 295)]


def test_a_sensor_that_is_only_good_when_told_is_ok_while_a_correction_lasts(tmp_path):
    def weaken(manifest):
        manifest["sensors"]["y"]["validation"]["rmse"], manifest["sensors"]["y"]["corrected_rmse"] = 0.5, 0.1

    path = stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, **OPTIONS)
    reseal(path / "manifest.json", weaken)
    pipeline = serving(path)
    readings = pipeline.step([drive(600).part(0, 100)])
    pipeline.correct("y", 0)
    readings += pipeline.step([drive(600).part(100)])
    assert statuses(readings) == [("degraded", 100), ("ok", CORRECTION.lasts + 1), ("degraded", 99)]


def test_a_correction_at_the_start_holds_until_a_slow_input_has_come(tmp_path):
    pipeline = serving(stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, max_ages={"c": 100}, **OPTIONS))
    ticks = drive()
    ticks.ages[:9, 2] = NEVER
    pipeline.correct("y", 1.5)
    found = values(pipeline.step([ticks]))
    assert found[:10] == pytest.approx(1.5, abs=0.003) and abs(found[40] - 1.5) > 0.03


def test_a_correction_that_waits_long_for_the_bus_is_dropped(path):
    ticks, pipeline = drive(), serving(path)
    ticks.ages[: MEMORY.keeps + 5] = NEVER
    pipeline.correct("y", 1.5)
    assert pipeline.step([ticks]) == serving(path).step([ticks])


@pytest.mark.parametrize(
    ("sensor", "value", "reason"),
    [
        ("y", math.nan, "not a finite number"),
        ("y", -math.inf, "not a finite number"),
        ("y", "warm", "not a finite number"),
        ("y", 3.1, "far outside what training saw"),
        ("z", 0, "no sensor 'z'"),
        ("u", 0, "carries no state"),
    ],
)
def test_a_bad_correction_is_refused_and_counted_and_changes_nothing(path, sensor, value, reason):
    pipeline = serving(path, ["y", "u"])
    with pytest.raises(EdgevsError, match=reason):
        pipeline.correct(sensor, value)
    assert pipeline.corrections == {"refused": 1}
    assert pipeline.step([drive()]) == serving(path, ["y", "u"]).step([drive()])


def test_a_physical_value_corrects_whenever_it_comes(path):
    ticks, pipeline = (
        ticks_of(np.column_stack([waves(300), np.repeat([1.0, 99, -1], 100)]), FIRST),
        serving(path, correct=["y"]),
    )
    ticks.ages[:, -1] = np.arange(300) % 100
    found = values(pipeline.step([ticks]))
    assert found[[0, 200]] == pytest.approx([1, -1], abs=0.003) and found[100] == pytest.approx(found[99], abs=0.05)
    assert pipeline.corrections == {"taken": 2, "refused": 1}
    with pytest.raises(EdgevsError, match="both watched and corrected"):
        pipeline.request(["y"], watch=["y"])


def test_a_value_that_leaps_out_of_range_stays_out_of_the_means_and_the_state(path):
    broken, lost = drive(), drive()
    broken.values[100:110, 1], lost.ages[100:110, 1] = -40, NEVER
    readings = serving(path).step([broken])
    assert np.array_equal(values(readings), values(serving(path).step([lost])))
    assert {(r.status, r.faults) for r in readings[100:110]} == {("out_of_range", ("b",))}


def test_a_value_that_creeps_out_of_range_is_still_used(path, tmp_path):
    ticks = drive()
    ticks.values[:, 1] = np.linspace(0, 5, 300)
    as_before = stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, **OPTIONS)
    assert serving(path).step([ticks]) == serving(as_before).step([ticks])


@pytest.mark.parametrize("silence", [20, 90])
def test_a_silence_leaves_a_margin_in_proportion_which_fades(path, silence):
    readings = serving(path).step([silenced(drive(900), slice(100, 100 + silence))])[100 + silence :]
    margin = RECOVERY.blind * (1 - math.exp(-(silence - 5) / RECOVERY.grows))
    assert half_widths(readings)[0] == pytest.approx(math.hypot(margin, 0.055), rel=0.1)
    young_for = max(WINDOW.ticks - 1, RECOVERY.fades * math.log(margin / RECOVERY.young_above))
    assert statuses(readings)[0] == ("warming_up", pytest.approx(young_for, abs=2))
    assert half_widths(readings)[-1] == pytest.approx(half_widths(serving(path).step([drive(900)]))[-1], abs=0.001)


def test_a_missing_input_leaves_no_more_margin_than_it_costs(path):
    readings = serving(path, ["u"]).step([silenced(drive(2000), slice(100, 1900), [2])])
    assert half_widths(readings)[1900] == pytest.approx(0.3, abs=0.01)


def test_an_input_that_was_read_beyond_its_limits_leaves_the_largest_margin(path):
    ticks = drive(1100)
    ticks.values[:1000, 1] = -40
    readings = serving(path).step([ticks])[1000:]
    assert half_widths(readings)[0] == pytest.approx(RECOVERY.blind, rel=0.05) and readings[50].status == "warming_up"


def parked(path, off, before=0.0, after=0.0, is_announced=True):
    """The last reading of a drive that ends hot, and the readings of the next."""
    pipeline = serving(path)
    pipeline.step([standing(FIRST, before)])
    pipeline.correct("y", 2)
    last = pipeline.step([replace(standing(FIRST + 100, before), starts_segment=False)])[-1]
    if is_announced:
        pipeline.start_drive(same_vehicle=True)
    return last, pipeline.step([standing(FIRST + 199 + off, after)])


@pytest.mark.parametrize("off", [600, 3000, 9000])
def test_after_parking_the_value_is_as_training_learnt_it(path, off):
    last, readings = parked(path, off)
    rest = PARKING.rest + PARKING.gain * 0.4
    assert readings[0].value == pytest.approx(rest + (last.value - rest) * math.exp(-off / PARKING.settles), abs=0.003)
    assert statuses(readings) == [("warming_up", CORRECTION.warm_up), ("ok", 95)]


@pytest.mark.parametrize(
    ("off", "before", "after"), [(300, 0, 0), (3000, 0.5, 0), (3000, 0, 0.5), (19_000, 0, 0), (-900, 0, 0)]
)
def test_a_gap_that_is_too_short_too_long_or_in_motion_ends_in_a_cold_start(path, off, before, after):
    _, readings = parked(path, off, before, after)
    cold = serving(path).step([standing(FIRST + 199 + off, after)])
    assert np.array_equal(values(readings), values(cold)) and (half_widths(readings) > half_widths(cold)).all()
    assert statuses(readings)[0][1] >= MEMORY.warm_up


def test_a_slow_quantity_keeps_what_it_was_told_through_a_gap_of_which_nothing_was_learnt(tmp_path):
    options = OPTIONS | {"recovery": replace(RECOVERY, grows=1e4)}
    last, readings = parked(stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, **options), 600)
    assert readings[0].value == pytest.approx(last.value, abs=0.003)


def test_where_no_input_shows_a_stop_a_brief_gap_stays_wide_unless_the_runtime_was_off(tmp_path):
    parking = replace(PARKING, before=[], after=[], ambiguous_for=1000)
    path = stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, parking=parking, **OPTIONS)
    for off, status in ((600, "warming_up"), (3000, "ok")):
        announced, unannounced = parked(path, off)[1], parked(path, off, is_announced=False)[1]
        assert np.array_equal(values(announced), values(unannounced))
        assert (announced[20].status, unannounced[20].status) == ("ok", status)


def test_parking_is_the_same_on_a_bus_that_ticks_on_and_across_a_restart(path):
    _, expected = parked(path, 3000)
    pipeline, later = serving(path), standing(FIRST + 3199)
    pipeline.step([standing(FIRST)])
    pipeline.correct("y", 2)
    pipeline.step([replace(standing(FIRST + 100), starts_segment=False)])
    restarted = serving(path)
    assert restarted.restore(pipeline.snapshot(), later.first * PERIOD - 1).sensors == ["y"]
    pipeline.step([silenced(standing(FIRST + 199, count=3000), slice(1, 3000)).part(1)])
    for readings in (restarted.step([later]), pipeline.step([replace(later, starts_segment=False)])):
        assert values(readings) == pytest.approx(values(expected), abs=0.01)
        assert statuses(readings) == statuses(expected)


@pytest.mark.parametrize("seed", range(4))
def test_blocks_single_ticks_rates_and_copies_agree_through_faults_and_parking(path, seed):
    random, ticks = np.random.default_rng(seed), drive(1200)
    ticks.values[:, 0] *= 0.1
    for start in random.integers(1, 1100, 5):
        ticks.values[start : start + random.integers(1, 30), 1] = 40
        ticks = silenced(ticks, slice(start + 20, start + 20 + random.choice([4, 30, 150])), random.random(3) < 0.7)
    blocks = [ticks.part(0, 700), replace(ticks.part(700), first=FIRST + 4000, starts_segment=True)]
    whole = serving(path, ["y", "u"]).step(blocks)
    single = serving(path, ["y", "u"]).step(part for block in blocks for part in block.parts(1))
    assert [r.status for r in single] == [r.status for r in whole]
    assert values(single) == pytest.approx(values(whole), abs=1e-6, nan_ok=True)
    assert half_widths(single) == pytest.approx(half_widths(whole), abs=1e-6, nan_ok=True)
    assert set(serving(path, {"y": 10 / 7}).step(blocks)) <= set(whole)
    old, new = serving(path, ["y", "u"]), serving(path, ["y", "u"])
    old.step(blocks[:1])
    new.inherit(old)
    assert new.step(blocks[1:]) == old.step(blocks[1:]) == whole[1400:]


@pytest.mark.parametrize(("rate", "skipped"), [(None, 0), (2, 0), (None, 105)])
@pytest.mark.parametrize("gap", ["one missing tick", "a jump of one tick"])
def test_a_state_that_keeps_for_no_tick_starts_anew_after_any_gap(tmp_path, gap, rate, skipped):
    path = stateful.write(tmp_path / "b", SIGNALS, {"y": INPUTS}, memory=Memory(6, 1, 40, 0), levels=[1])
    before, after = drive().part(0, 100), drive().part(101)
    if gap == "one missing tick":
        blocks = [before, replace(drive().part(100, 101), ages=np.full((1, 3), NEVER, np.uint16)), after]
    else:
        blocks = [before, replace(after, starts_segment=True)]
    pipeline = serving(path, {"y": rate}, all_levels=True)
    pipeline.dispatcher.level = pipeline.dispatcher.deepest_level
    readings = [r for r in pipeline.step(blocks, FIRST + skipped) if r.time > (FIRST + 100.5) / 10]
    assert readings and set(readings) <= set(serving(path).step([replace(after, starts_segment=True)]))
    assert readings[0].status == "warming_up"
