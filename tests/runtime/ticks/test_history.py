import numpy as np
import pytest

from edgevs_runtime.ticks.history import History, Limits, Window
from edgevs_runtime.ticks.ticker import NEVER, Ticks

WINDOW = Window(3, (2, 10))


def pushed(values, ages, limits, size=10_000, window=WINDOW):
    history, ticks = History(window, limits), Ticks(0, np.array(values, float), np.array(ages, np.uint16), True)
    return np.concatenate([history.push(part).windows for part in ticks.parts(size)])


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_windows_hold_the_past_since_the_signal_was_last_missing(size):
    random = np.random.default_rng(0)
    values, ages = random.normal(size=(900, 1)), random.choice([0, 1, 2, 3], (900, 1), p=[0.6, 0.2, 0.15, 0.05])
    found, run = pushed(values, ages, [Limits(-1, 1.5, 2)], size), []
    for value, age, window in zip(values[:, 0], ages[:, 0], found[:, 0], strict=True):
        run = [*run, np.clip(value, -1, 1.5)] if age <= 2 else []
        expected = [*(run[:1] * 2 + run)[-3:], np.mean(run[-2:]), np.mean(run[-10:]), age / 3, 1] if run else [0] * 7
        assert window == pytest.approx(expected, abs=1e-6)


def test_no_window_spans_two_segments():
    history = History(WINDOW, [Limits(-9, 9, 5)])
    history.push(Ticks(0, np.full((20, 1), 7.0), np.zeros((20, 1), np.uint16), True))
    recent = history.push(Ticks(99, np.ones((1, 1)), np.zeros((1, 1), np.uint16), True))
    assert recent.windows[0, 0, :5].tolist() == [1] * 5


@pytest.mark.parametrize("size", [1, 100])
def test_an_odometer_is_read_as_its_rate_however_large_it_is(size):
    values, ages = [[np.nan]] + [[1e9 + v] for v in (0, 0, 1, 1, 5, 5)], [[NEVER]] + [[0], [1]] * 3
    found = pushed(values, ages, [Limits(0, 10, 5, as_rate=True)], size, Window(1))
    assert found[:, 0, [0, -1]].tolist() == [[0, 0]] * 3 + [[0.5, 1]] * 2 + [[2, 1]] * 2


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_a_short_gap_is_filled_with_the_last_value_and_a_longer_one_starts_anew(size):
    random = np.random.default_rng(1)
    there = np.repeat(np.arange(300) % 2 == 1, random.integers(1, 7, 300))
    values = np.where(there, random.normal(size=len(there)), np.nan)
    ages = np.where(there, 0, NEVER)
    found = pushed(values[:, None], ages[:, None], [Limits(-9, 9, 2)], size, Window(3, (2, 10), coast=3))
    past, missing = [], 0
    for value, window in zip(values, found[:, 0], strict=True):
        missing = missing + 1 if np.isnan(value) else 0
        past = [] if missing > 3 else [*past, *past[-1:]] if missing else [*past, value]
        expected = [0] * 7 if missing else [*(past[:1] * 2 + past)[-3:], np.mean(past[-2:]), np.mean(past[-10:]), 0, 1]
        assert window == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("first", "mean"), [(23, 6.4), (24, 1), (5, 1)])
def test_a_short_jump_of_the_clock_is_coasted_through(first, mean):
    history = History(Window(3, (10,), coast=3), [Limits(-9, 9, 5)])
    history.push(Ticks(0, np.full((20, 1), 7.0), np.zeros((20, 1), np.uint16), True))
    recent = history.push(Ticks(first, np.ones((1, 1)), np.zeros((1, 1), np.uint16), True))
    assert recent.windows[0, 0, 3] == pytest.approx(mean) and recent.run[0, 0] == 1


def test_a_value_that_is_no_number_is_missing_and_spoils_no_later_mean():
    found = pushed([[1], [np.nan], [3]], [[0]] * 3, [Limits(-9, 9, 5)], window=Window(1, (10,)))
    assert found[:, 0].tolist() == [[1, 1, 0, 1], [0, 0, 0, 0], [3, 3, 0, 1]]
