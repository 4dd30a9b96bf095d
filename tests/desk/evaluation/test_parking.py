import math

import numpy as np
import pandas as pd
import pytest

from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.data.examples import ExampleSource
from edgevs.evaluation.gaps import around_gaps, measured_gaps, segments_of
from edgevs.evaluation.parking import Gap, learn_parking
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.recordings.drives import open_drives
from edgevs_runtime.recordings.succession import in_order_of_time
from edgevs_runtime.serving.continuity import share_kept
from edgevs_runtime.ticks.history import Limits, Window

INPUTS = {"speed": Limits(-50, 150, 5), "ambient": Limits(-10, 50, 5), "noise": Limits(-6, 6, 5)}
BLIND, NOON = 60.0, 1_700_000_000
COURSES = {
    "stays": lambda before, off, ambient: before,
    "settles to a constant": lambda before, off, ambient: 20 + (before - 20) * math.exp(-off / 2400),
    "follows an input": lambda before, off, ambient: ambient + (before - ambient) * math.exp(-off / 2400),
}


def gaps_of(course, count, seed=0):
    random, gaps = np.random.default_rng(seed), []
    for off in np.exp(random.uniform(math.log(60), math.log(20_000), count)).round():
        before, ambient = random.uniform(60, 120), random.uniform(5, 35)
        after = COURSES[course](before, off, ambient) + random.normal(0, 0.5)
        at_stop, at_start = [0, ambient, random.normal()], [random.uniform(0, 3), ambient, random.normal()]
        gaps.append(Gap(int(off), before, after, np.array(at_stop), np.array(at_start)))
    return gaps


@pytest.mark.parametrize("course", COURSES)
def test_the_simplest_form_that_fits_is_learnt_with_intervals_that_hold_on_new_gaps(course):
    parking, inside = learn_parking(gaps_of(course, 40), INPUTS, BLIND, 0.9), []
    assert parking.settles == (None if course == "stays" else pytest.approx(2400, rel=0.05))
    assert parking.input == ("ambient" if course == "follows an input" else None)
    for gap in gaps_of(course, 300, seed=1):
        rest = parking.rest + parking.gain * gap.at_start[1]
        error = rest + (gap.before - rest) * share_kept(parking, gap.off) - gap.after
        inside.append(abs(error) <= np.interp(gap.off, parking.offs, parking.half_widths))
    assert np.mean(inside) > 0.85 and parking.half_widths[-2] < 2
    assert parking.half_widths == sorted(parking.half_widths) and parking.half_widths[-1] == BLIND


def test_only_an_input_that_is_alike_at_every_gap_tells_parking_from_a_silence():
    parking = learn_parking(gaps_of("stays", 40), INPUTS, BLIND, 0.9)
    (before,), (after,) = parking.before, parking.after
    assert before.input == after.input == "speed" and before.low < 0 < before.high < 3 < after.high < 10


def test_a_few_gaps_teach_nothing_and_equal_ones_only_of_their_own_length():
    assert learn_parking(gaps_of("stays", 4), INPUTS, BLIND, 0.9) is None
    equal = [gap._replace(off=1000, after=gap.before / 2) for gap in gaps_of("stays", 20)]
    parking = learn_parking(equal, INPUTS, BLIND, 0.9)
    assert share_kept(parking, 1000) == pytest.approx(0.5, abs=0.02) and parking.offs == [800, 1000, 4000]


def table(path, *starts):
    """Stretches of 100 s, in which the sensor counts the seconds since noon and the input those of the stretch."""
    times = np.concatenate([start + np.arange(100) for start in starts])
    pd.DataFrame({"time": times, "y": times - NOON, "a": np.tile(np.arange(100), len(starts))}).to_csv(
        path, index=False
    )
    return path


@pytest.mark.parametrize(("same_vehicle", "offs"), [(False, [401]), (True, [401, 1281])])
def test_long_gaps_in_a_file_count_and_those_between_the_files_of_one_vehicle(tmp_path, same_vehicle, offs):
    files = [table(tmp_path / "a.csv", NOON + 2000), table(tmp_path / "b.csv", NOON, NOON + 120, NOON + 620)]
    corpus = open_corpus(files, [], 1, [], False)
    store_corpus(corpus)
    source = ExampleSource(corpus, Window(2), 0, {"a": Limits(-50, 150, 2)}, {"y": Limits(-1000, 3000, 2)})
    pairs = around_gaps(corpus, [segments_of(corpus, drive, "y") for drive in (0, 1)], same_vehicle)
    gaps = measured_gaps(source, "y", pairs)
    assert [gap.off for gap in gaps] == [gap.after - gap.before for gap in gaps] == offs
    assert (gaps[0].at_stop, gaps[0].at_start) == ([99], [0])


@pytest.mark.parametrize(
    ("starts", "reason"),
    [([NOON + 50], "overlap in time by 49.0 s"), ([0], "no wall clock"), ([NOON + 900, NOON + 500], "goes back")],
)
def test_drives_whose_parking_cannot_be_told_are_refused_with_the_reason(tmp_path, starts, reason):
    drives = open_drives([table(tmp_path / "a.csv", NOON), table(tmp_path / "b.csv", *starts)], [])
    with pytest.raises(EdgevsError, match=reason):
        in_order_of_time(drives)
