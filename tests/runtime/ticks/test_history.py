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
