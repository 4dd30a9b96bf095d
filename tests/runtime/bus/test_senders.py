"""Two senders on one id."""

from dataclasses import replace

import numpy as np
import pytest
from support.contested import with_second_sender

from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import SECOND, Frames
from edgevs_runtime.bus.learning import Recording, learn_rules, rejected_by, with_rules
from edgevs_runtime.bus.rejections import remarks
from edgevs_runtime.bus.signals import Bits, Layout, Signal
from edgevs_runtime.recordings.drives import load_databases, open_drives

SPEED = Signal("M.Speed", "rpm", "M", layout=Layout(1, Bits(0, 16), "signed", bus="can0"))
with_and_without_counter = pytest.mark.parametrize("modulus", [16, 15, 4, 1])


def drive(seed, modulus, cycle=20_000, seconds=60):
    """A speed that swings around zero with noise, and a counter in byte 2."""
    random, count = np.random.default_rng(seed), seconds * SECOND // cycle
    times = np.arange(count) * cycle + random.integers(0, cycle // 5, count) + seed * 123_456
    data = np.zeros((count, 8), np.uint8)
    speeds = 3000 * np.sin(times / (2000 * cycle) * 2 * np.pi) + random.normal(0, 5, count)
    data[:, :2] = speeds.astype("<i2").view(np.uint8).reshape(-1, 2)
    data[:, 2] = np.arange(count) % modulus
    return Frames(times, np.zeros(count, np.uint8), np.ones(count, np.uint32), np.full(count, 8), data, ("can0",))


def recording(frames, signals=(SPEED,)):
    return Recording(signals, lambda: iter([frames]))


def learned(*drives):
    rules = learn_rules([recording(frames) for frames in drives], ["M"], [SPEED.name])
    assert not any(rejected_by(rules, recording(frames)) for frames in drives)
    return rules


def believed(rules, frames):
    """The seconds into the drive of the frames that gave a value."""
    samples = Decoder([with_rules(SPEED, rules).layout]).decode(frames)
    return (frames.time[samples.frame[~np.isnan(samples.value)]] - frames.time[0]) / SECOND


def higher(data, counter_ahead=0, modulus=16):
    data[:, 1] += 4
    data[:, 2] = (data[:, 2] + counter_ahead) % modulus
    return data


@with_and_without_counter
@pytest.mark.parametrize("counter_ahead", [0, 1, 2, 7])
@pytest.mark.parametrize(("delay", "every"), [(500, 1), (10_000, 1), (7_000, 2)])
def test_nothing_is_believed_from_soon_after_a_second_sender_starts_until_it_stops(
    modulus, counter_ahead, delay, every
):
    def payloads(data):
        data[:, :2] = np.resize(data[::every, :2], (len(data), 2))
        return higher(data, counter_ahead, modulus)

    span = {"since": 10 * SECOND, "until": 40 * SECOND}
    frames = with_second_sender(drive(1, modulus), 1, delay=delay, every=every, payloads=payloads, **span)
    seconds = believed(learned(drive(0, modulus)), frames)
    assert not ((seconds > 11.1) & (seconds < 40)).any()
    assert (seconds < 10).sum() >= 500 and (seconds > 42.2).sum() >= 885


@pytest.mark.parametrize(("cycle", "every", "delay"), [(20_000, 7, 1.1), (SECOND, 1, 5)])
def test_counters_show_a_rare_second_sender_and_a_slow_one_with_the_same_values(cycle, every, delay):
    def payloads(data):
        data[:, 2] = (data[:, 2] + 6) % 16
        return data

    frames = with_second_sender(drive(1, 16, cycle, 120), 1, every=every, payloads=payloads)
    assert believed(learned(drive(0, 16, cycle, 120)), frames).max() < delay


def lossy(frames):
    return frames[np.random.default_rng(0).random(len(frames)) > 0.2]


def logged_twice(frames):
    return frames[np.arange(len(frames)).repeat(2)]


def held_up(frames):
    """A driver that delivers two seconds at once, every ten."""
    phase = frames.time % (10 * SECOND)
    return replace(frames, time=frames.time + np.maximum(2 * SECOND - phase, 0))


def restarting(frames):
    frames.data[:, 2] = np.resize(frames.data[:101, 2], len(frames))
    return replace(frames, time=frames.time % (20 * SECOND))


@with_and_without_counter
@pytest.mark.parametrize("trouble", [lossy, logged_twice, held_up, restarting])
def test_the_troubles_of_one_sender_are_no_second(modulus, trouble):
    rules = learned(drive(0, modulus))
    assert rules["M"].senders
    assert "senders" not in rejected_by(rules, recording(trouble(drive(1, modulus)))).get("M", {})


@with_and_without_counter
@pytest.mark.parametrize("kept", [2, 5])
def test_a_logger_that_kept_only_some_frames_in_training_raises_no_alarm_on_the_whole_bus(modulus, kept):
    rules = learned(drive(0, modulus)[::kept])
    assert rules["M"].senders and not rejected_by(rules, recording(drive(1, modulus)))


def with_noisy_spells(frames):
    """For a second in every ten, the speed has six times its usual noise."""
    noise = np.random.default_rng(0).normal(0, 30, len(frames)) * (frames.time % (10 * SECOND) < SECOND)
    speeds = frames.data[:, :2].copy().view("<i2")[:, 0] + noise
    frames.data[:, :2] = speeds.astype("<i2").view(np.uint8).reshape(-1, 2)
    return frames


@pytest.mark.parametrize("times_as_fast", [2, 5, 12])
def test_a_noisy_message_that_comes_faster_than_in_training_has_one_sender(times_as_fast):
    rules = learned(with_noisy_spells(drive(0, 1)))
    faster = with_noisy_spells(drive(1, 1, cycle=20_000 // times_as_fast, seconds=30))
    assert rules["M"].senders and not rejected_by(rules, recording(faster))


@pytest.mark.parametrize("times_as_fast", [1, 5, 19])
def test_a_second_sender_shows_however_fast_it_is(times_as_fast):
    first = drive(1, 1, seconds=10)
    second = replace(first, data=higher(first.data.copy(), modulus=1))
    delays = np.arange(1, times_as_fast + 1) * 15_000 // times_as_fast
    both = Frames.joined([first, *(replace(second, time=second.time + delay) for delay in delays)])
    rules = learned(with_noisy_spells(drive(0, 1)))
    assert believed(rules, both[np.argsort(both.time, kind="stable")]).max() < 1.1


def test_a_rate_that_wanders_in_training_is_no_evidence():
    frames = drive(0, 1)
    is_logged = np.random.default_rng(0).random(len(frames)) < 0.5 + 0.45 * np.sin(frames.time / SECOND)
    assert learned(frames[is_logged]) == {}


def test_two_senders_in_training_teach_no_rule_that_rejects_them():
    learned(drive(0, 16), with_second_sender(drive(1, 16), 1, since=20 * SECOND))


@pytest.mark.parametrize("modulus", [16, 1])
def test_batches_of_any_size_and_a_new_decoder_give_the_same_verdicts(modulus):
    layout = with_rules(SPEED, learned(drive(0, modulus))).layout
    frames = with_second_sender(drive(1, modulus, seconds=8), 1, since=SECOND, until=3 * SECOND, payloads=higher)
    frames.length[::31] = 1
    whole = Decoder([layout])
    expected = whole.decode(frames).value
    for size in (1, 37):
        decoder, values = Decoder([layout]), []
        for start in range(0, len(frames), size):
            if start == 148:
                old, decoder = decoder, Decoder([replace(layout, frame_id=0), layout])
                decoder.inherit(old)
            values.append(decoder.decode(frames[start : start + size]).value)
        np.testing.assert_array_equal(np.concatenate(values), expected)
        assert decoder.rejected == whole.rejected and np.isnan(expected).any()


def test_the_cause_is_named():
    rejected = rejected_by(learned(drive(0, 16)), recording(with_second_sender(drive(1, 16), 1)))
    count = rejected["M"]["senders"]
    assert remarks(rejected) == [f"dropped {count:,} frames whose id had two senders at once: M ({count:,})"]


def test_real_drives_raise_no_alarm_and_a_second_inverter_does(shared):
    folder = shared / "drives/fsae_ev"
    paths = [*sorted((folder / "train").iterdir())[::6], min((folder / "test").iterdir())]
    drives = open_drives(paths, load_databases(folder / "2024CAR.dbc"))
    *training, (signals, frames) = [(d.signals, Frames.joined(list(d.sources[0].frames()))) for d in drives]
    inputs = [s for s in signals if s.bare_name in ("INV_Motor_Speed", "INV_DC_Bus_Voltage", "INV_Iq")]
    rules = learn_rules([recording(f, s) for s, f in training], {s.message for s in inputs}, {s.name for s in inputs})
    assert len(inputs) == len(rules) == 3 and not rejected_by(rules, recording(frames, signals))
    for signal in inputs:
        truth = Decoder([signal.layout]).decode(frames)
        both = with_second_sender(frames, signal.layout.frame_id)
        misleading = []
        for layout in (signal.layout, with_rules(signal, rules).layout):
            found = Decoder([layout]).decode(both)
            latest = np.searchsorted(frames.time[truth.frame], both.time[found.frame], "right") - 1
            misleading.append((np.abs(found.value - truth.value[latest]) > truth.value.std()).sum())
        assert misleading[1] < 0.15 * misleading[0]
