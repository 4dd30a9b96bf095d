import random
from functools import partial

import numpy as np
import pytest

from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import Frame, Frames, batched
from edgevs_runtime.bus.signals import Bits, Layout, Page
from edgevs_runtime.ticks.ticker import NEVER, Ticker

LAYOUTS = [
    Layout(1, Bits(0, 8)),
    Layout(1, Bits(8, 8)),
    Layout(2, Bits(0, 2), not_available=(3,)),
    Layout(3, Bits(8, 8), pages=(Page(Bits(0, 1), (1,)),)),
]


def ticks_of(frames, batch, period=100):
    decoder, ticker, blocks = Decoder(LAYOUTS), Ticker(len(LAYOUTS), period), []
    for some in batched(frames, batch):
        blocks += ticker.feed(some.time, partial(decoder.sample, some))
    blocks += ticker.finish()
    return [
        (
            block.first + row,
            np.nan_to_num(block.values[row], nan=-1).tolist(),
            block.ages[row].tolist(),
            block.starts_segment and not row,
        )
        for block in blocks
        for row in range(len(block))
    ]


def random_frames(seed, steps):
    chance, time = random.Random(seed), 1234
    return [
        Frame(time := time + chance.choice(steps), "", chance.randint(1, 4), chance.randbytes(chance.randint(0, 3)))
        for _ in range(300)
    ]


@pytest.mark.parametrize("seed", range(10))
def test_each_tick_has_the_last_good_value_and_its_age_unless_it_is_not_available(seed):
    frames = random_frames(seed, [0, 0, 1, 33, 100, 450])
    samples = sorted(zip(*(part.tolist() for part in Decoder(LAYOUTS).decode(Frames.of(frames))), strict=True))
    found = ticks_of(frames, 1000)
    assert [tick for tick, *_ in found] == list(range(-(-frames[0].time // 100), frames[-1].time // 100 + 1))
    for tick, values, ages, _ in found:
        expected = [(-1, NEVER)] * 4
        for row, signal, value in (sample for sample in samples if frames[sample[0]].time <= tick * 100):
            age = tick + -frames[row].time // 100
            expected[signal] = (expected[signal][0], NEVER) if np.isnan(value) else (value, age)
        assert list(zip(values, ages, strict=True)) == expected


@pytest.mark.parametrize("seed", range(10))
def test_frame_by_frame_equals_bulk_whatever_the_clock_does(seed):
    frames = random_frames(
        seed, [0, 1000, 30_000, 30_000, 250_000, -20_000] * 10 + [-5_000_000, 60_000_000] + [-700_000] * 9
    )
    assert ticks_of(frames, 1, 100_000) == ticks_of(frames, 7, 100_000) == ticks_of(frames, 1000, 100_000)


@pytest.mark.parametrize("jump", [-3600, 10**8])
def test_a_jump_starts_a_segment_in_which_held_values_are_stale_and_costs_no_ticks(jump):
    times = [5000.0, 5000.1, 5000.1 + jump, 5000.2 + jump]
    frames = [Frame(round(time * 1e6), "", 1 + (n > 1), b"\1\1") for n, time in enumerate(times)]
    found = ticks_of(frames, 10, 100_000)
    assert [starts for *_, starts in found] == [True, False, True, False]
    assert (found[-1][1][0], found[-1][2][0]) == (1, NEVER)
