import numpy as np
import pytest

from edgevs_runtime.recordings.references.curves import Curve
from edgevs_runtime.recordings.references.sync import PoorMatch, match

EPOCH = 1_700_000_000


def wandering(seed, seconds=700):
    """A function of time with slow and fast changes."""
    random, grid = np.random.default_rng(seed), np.arange(-50, seconds + 50, 0.02)
    parts = [
        np.convolve(random.normal(size=len(grid)), np.hanning(n), "same") / n**0.5 * size
        for n, size in ((60, 0.2), (1000, 1))
    ]
    return lambda times: np.interp(times, grid, sum(parts))


def curve(quantity, start, stop, rate, clock=lambda times: times, noise=0.01, seed=0):
    times = np.arange(start, stop, 1 / rate)
    values = quantity(times) + noise * np.random.default_rng([seed, rate]).normal(size=len(times))
    return Curve(np.round((EPOCH + clock(times)) * 1e6).astype(np.int64), values)


def worst_error(found, clock, start, stop):
    ends = np.array([start, stop])
    return np.abs(found.on_drive_clock((EPOCH + clock(ends)) * 1e6) / 1e6 - EPOCH - ends).max()


@pytest.mark.parametrize(
    ("offset", "ppm", "start", "stop", "rate", "scale"),
    [
        (3.7, 200, 0, 600, 100, 1),
        (-EPOCH, -80, 100, 400, 50, 3.6),
        (7200.25, 0, -40, 640, 5, -0.01),
        (-12, 1500, 0, 600, 1000, 1),
        (2, 200, 380, 700, 10, 1),
    ],
    ids=["seconds off", "from zero", "another zone and upside down", "a poor crystal", "half outside"],
)
def test_offset_and_drift_are_found_in_any_unit(offset, ppm, start, stop, rate, scale):
    def clock(times):
        return offset + times * (1 + ppm / 1e6)

    quantity = wandering(1)
    reference = curve(lambda times: 40 + scale * quantity(times), start, stop, rate, clock, 0.01 * scale)
    found = match(curve(quantity, 0, 600, 20), reference)
    assert worst_error(found, clock, max(start, 0), min(stop, 600)) < found.uncertainty < 0.05
    assert found.drift == pytest.approx(ppm, abs=50) and found.correlation * np.sign(scale) > 0.99


def test_spikes_and_a_pause_do_not_move_it():
    quantity = wandering(2)
    times = np.arange(0, 600, 0.02)
    times = times[(times < 200) | (times > 290)]
    values = quantity(times)
    values[::2000] = 65535
    found = match(curve(quantity, 0, 600, 20), Curve(((EPOCH + times + 5) * 1e6).astype(np.int64), values))
    assert found.offset == pytest.approx(5, abs=0.02)


@pytest.mark.parametrize("seed", range(3, 9))
def test_another_drive_is_refused(seed):
    with pytest.raises(PoorMatch):
        match(curve(wandering(1), 0, 300, 20), curve(wandering(seed), 0, 30 * seed - 50, 20))


@pytest.mark.parametrize(
    ("quantity", "cause"),
    [
        (np.sin, "about as well"),
        (lambda times: times / 100, "about as well|fix the time"),
        (np.zeros_like, "correlation"),
    ],
    ids=["periodic", "a ramp", "noise"],
)
def test_a_quantity_that_cannot_tell_the_time_is_refused(quantity, cause):
    with pytest.raises(PoorMatch, match=cause):
        match(curve(quantity, 0, 300, 20), curve(quantity, 20, 200, 50))


@pytest.mark.parametrize("jump", [0.5, 3, 40])
@pytest.mark.parametrize("when", [300, 540])
def test_what_lies_beyond_a_jump_of_the_clock_is_never_used(when, jump):
    quantity = wandering(4)
    reference = curve(quantity, 0, 600, 50, lambda times: times + jump * (times > when))
    try:
        found = match(curve(quantity, 0, 600, 20), reference)
    except PoorMatch:
        assert when == 300
    else:
        assert found.is_cut_short and found.last / 1e6 - EPOCH < when and abs(found.offset) < 0.02
