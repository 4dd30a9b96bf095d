import random
from dataclasses import replace

import msgspec
import pytest
from support.messages import decode_all, frames_of

from edgevs_runtime.bus.checksums import stamped
from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import Frame, Frames
from edgevs_runtime.bus.integrity import PATIENCE
from edgevs_runtime.bus.rejections import by_message, remarks
from edgevs_runtime.bus.signals import AliveCounter, Bits, Checksum, Integrity, Layout, Page, Signal

COUNTER = AliveCounter(Bits(8, 4), looks_back=2)
SUM = Checksum(Bits(16, 8), "sum", (0, 1))
LAYOUT = Layout(1, Bits(0, 8), integrity=Integrity(COUNTER, SUM))


def payload(value, count, error=0):
    return bytes([value, count, (value + count + error) % 256])


def counting(counts, step=10_000):
    return frames_of(*[(1, payload(number % 256, count)) for number, count in enumerate(counts)], step=step)


def test_lost_frames_and_restarts_pass():
    samples, rejected = decode_all([LAYOUT], counting([3, 4, 7, 8, 15, 0, 1, 9, 10, 0, 1]))
    assert (len(samples), rejected) == (11, {})


@pytest.mark.parametrize("loop", [[2, 2], [1, 2]])
def test_a_hung_sender_updates_nothing_then_goes_missing_then_recovers(loop):
    samples, rejected = decode_all([LAYOUT], counting([0, 1, 2, *loop * 20, 7]))
    assert [value for *_, value in samples] == [0, 1, 2, *[None] * 16, 43]
    assert (samples[3][0] - 2) * 10_000 == PATIENCE
    assert rejected == {"counter": 40}


def test_a_slow_message_is_missing_from_its_first_frozen_frame_on_all_its_pages():
    other_page = replace(LAYOUT, pages=(Page(Bits(0, 8), (99,)),))
    samples, _ = decode_all([LAYOUT, other_page], counting([0, 1, 1], step=900_000))
    assert samples == [(0, 0, 0), (1, 0, 1), (2, 0, None), (2, 1, None)]


def test_one_wrong_checksum_is_a_lost_frame_and_two_make_a_slow_message_missing():
    errors = [0, 1, 0, 1, 1, 0]
    frames = frames_of(*[(1, payload(9, count, error)) for count, error in enumerate(errors)], step=500_000)
    assert decode_all([LAYOUT], frames) == ([(0, 0, 9), (2, 0, 9), (4, 0, None), (5, 0, 9)], {"checksum": 3})


def test_a_frame_too_short_for_its_checksum_fails_unless_it_is_empty():
    assert decode_all([LAYOUT], frames_of((1, bytes(2)), (1, b""))) == ([], {"checksum": 1})


def one_by_one(rule, frames):
    """The rules as docs/buses.md states them, for frames made by `payload`."""
    seen, stalls, failures, last_good, samples = [], 0, 0, None, []
    for row, frame in frames:
        corrupt = rule.checksum and (len(frame.data) < 3 or frame.data != payload(*frame.data[:2]))
        frozen = False
        if rule.counter and not corrupt and len(frame.data) >= 2:
            stalls = stalls + 1 if frame.data[1] in seen[-rule.counter.looks_back :] else 0
            frozen = stalls > rule.counter.repeats
            seen.append(frame.data[1])
        failures = failures + 1 if corrupt or frozen else 0
        if not failures:
            last_good = frame.time
            samples.append((row, frame.data[0]))
        elif (frozen or failures >= 2) and (last_good is None or abs(frame.time - last_good) >= PATIENCE):
            samples.append((row, None))
    return samples


@pytest.mark.parametrize("seed", range(8))
def test_batches_of_any_size_follow_the_rules_frame_by_frame(seed):
    chance, time = random.Random(seed), -(10**6)
    rules = [
        Integrity(COUNTER, SUM),
        Integrity(replace(COUNTER, looks_back=1, repeats=2)),
        Integrity(checksum=SUM),
        Integrity(replace(COUNTER, repeats=1), SUM),
        Integrity(),
    ]
    frames = []
    for _ in range(500):
        time += chance.choice([0, 1000, 60_000, 60_000, -30_000])
        data = payload(chance.randrange(256), chance.choice([1, 1, 1, 2, 3]), chance.random() < 0.3)
        frames.append(Frame(time, "", chance.randrange(6), data[: chance.choice([1, 2, *[3] * 10])]))
    expected = []
    for number, rule in enumerate(rules):
        own = [(row, frame) for row, frame in enumerate(frames) if frame.id == number]
        expected += [(row, number, value) for row, value in one_by_one(rule, own)]
    layouts = [Layout(number, Bits(0, 8), integrity=rule) for number, rule in enumerate(rules)]
    for batch in (1, 7, 1000):
        assert decode_all(layouts, frames, batch)[0] == sorted(expected)


def test_a_decoder_for_other_signals_goes_on_where_the_old_one_was():
    old, new = Decoder([LAYOUT]), Decoder([replace(LAYOUT, frame_id=2), LAYOUT])
    frames = counting([4, 4, 4])
    old.decode(Frames.of(frames[:2]))
    new.inherit(old)
    assert not len(new.decode(Frames.of(frames[2:])).value)
    counts = by_message(new.rejected, [Signal("Oil.Temp", message="Oil", layout=LAYOUT)])
    assert remarks(counts) == ["dropped 2 frames whose alive counter stood still: Oil (2)"]


@pytest.mark.parametrize(
    "checksum",
    [
        Checksum(Bits(60, 4), "nibble-sum", tuple(range(8)), (9,), negated=True),
        Checksum(Bits(39, 16, True), "crc", (0, 1, 2, 3, 6), tuple(range(16)), polynomial=0x1021, padding=2),
        Checksum(Bits(160, 32), "crc", tuple(range(20)), (77,), polynomial=0x04C11DB7, reflected=True),
    ],
)
def test_stamped_frames_pass_and_any_changed_bit_fails(checksum):
    rule, chance = Integrity(COUNTER, checksum), random.Random(0)
    layouts = [Layout(1, Bits(0, 8), integrity=rule)]
    sound = [stamped(chance.randbytes(24), rule, count) for count in range(40)]
    assert decode_all(layouts, frames_of(*[(1, data) for data in sound]))[1] == {}
    changed = [bytes([data[0] ^ 1 << number % 8]) + data[1:] for number, data in enumerate(sound)]
    assert decode_all(layouts, frames_of(*[(1, data) for data in changed]))[1] == {"checksum": 40}


@pytest.mark.parametrize("change", [{"covered": []}, {"covered": [70]}, {"constants": [1, 2]}, {"method": "md5"}])
def test_a_stored_rule_that_makes_no_sense_is_refused(change):
    with pytest.raises(msgspec.ValidationError):
        msgspec.convert({"checksum": msgspec.to_builtins(SUM) | change}, Integrity)
