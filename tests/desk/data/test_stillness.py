import numpy as np
import pytest
from support import write_table
from support.serving import silenced, ticks_of

from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.data.limits import measure_limits
from edgevs.data.splitting import Stretch
from edgevs.data.stillness import FAR_LONGER, Pauses
from edgevs_runtime.ticks.history import ON_CHANGE, Limits


def measured(ticks, size=10_000, max_age=5):
    pauses = Pauses([Limits(-9, 9, max_age)] * ticks.values.shape[1])
    pauses.add(ticks.parts(size))
    return pauses.limits()


@pytest.mark.parametrize("size", [1, 33, 10_000])
def test_the_limit_follows_the_longest_pause_but_for_values_that_a_signal_returns_to(size):
    noisy, pedal, parked_once = np.random.default_rng(0).normal(size=(3, 900))
    noisy[100:104] = 1
    for start in (100, 300, 800):
        pedal[start : start + 100] = 0
    pedal[500:507] = 0.5
    parked_once[700:] = 2
    flag = np.arange(900) // 100 % 2.0
    found = measured(ticks_of(np.column_stack([noisy, pedal, parked_once, flag])), size)
    expected = [(4 * FAR_LONGER, ()), (7 * FAR_LONGER, (0,)), (200 * FAR_LONGER, ()), (None, ())]
    assert [(limits.max_still, limits.rests) for limits in found] == expected


def test_being_missing_is_no_pause_and_a_signal_sent_on_change_gets_its_longest_silence():
    ticks = silenced(ticks_of(np.random.default_rng(0).normal(size=(900, 1))), slice(100, 199))
    assert measured(ticks)[0].max_still == 6 * FAR_LONGER
    (on_change,) = measured(ticks, max_age=ON_CHANGE)
    assert (on_change.max_still, on_change.max_quiet) == (None, 100 * FAR_LONGER)


def test_training_measures_a_pause_that_spans_two_stretches(tmp_path):
    values = np.random.default_rng(0).normal(size=1000)
    values[480:520] = 1
    corpus = open_corpus(write_table(tmp_path / "t.csv", time=np.arange(1000), a=values), [], 1, [], False)
    store_corpus(corpus)
    limits = measure_limits(corpus, [Stretch(0, 500, 1000, 0), Stretch(0, 0, 500, 0)], ["a"], as_rates=True)
    assert limits["a"].max_still == 40 * FAR_LONGER


@pytest.mark.parametrize("size", [1, 10_000])
def test_a_leap_is_far_larger_than_any_step_within_the_training_range(size):
    slow, jumping = np.linspace(-4, 4, 900), np.arange(900) % 2 * 4.0
    slow[300] = -40
    found = measured(ticks_of(np.column_stack([slow, jumping])), size)
    assert [limits.max_leap for limits in found] == pytest.approx([9 / 4, 3 * 4], rel=0.05)
