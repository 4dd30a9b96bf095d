import random
from functools import reduce
from operator import xor

import pytest
from crccheck import crc
from support.messages import database, frames_of, message

from edgevs_runtime.bus.frames import batched
from edgevs_runtime.bus.learning import Recording, learn_rules, rejected_by
from edgevs_runtime.bus.signals import Bits
from edgevs_runtime.recordings.drives import load_databases, open_drives

MEASURES = 'Speed : 32|16@1+ (0.1,0) [0|0] "km/h"'


@pytest.fixture
def recorded(tmp_path):
    def recording(payloads, *signals, step=10_000):
        described = database(tmp_path, message(1, "M", 64, *(signals or [MEASURES]))).signals
        frames = frames_of(*[(1, data) for data in payloads], step=step)
        return Recording(described, lambda: batched(frames, 150))

    return recording


def rule_of(*recordings, measured=()):
    rules = learn_rules(recordings, ["M"], measured)
    assert not any(rejected_by(rules, recording) for recording in recordings)
    return rules.get("M")


def payloads(seed, count=400, size=8):
    """Byte 3 counts in its low half, and bytes 4 to 6 move."""
    chance = random.Random(seed)
    return [bytearray([0, 0, 0, n % 16, *chance.randbytes(3), *bytes(size - 7)]) for n in range(count)]


def last_byte(algorithm):
    return lambda data: data[:-1] + bytes([algorithm(data[:-1]) % 256])


def nibbles(data):
    return [half for byte in data for half in divmod(byte, 16)]


def assert_learns(recorded, training, later, place=5):
    rule = rule_of(recorded(training))
    assert rule.checksum and rule.counter
    assert rejected_by({"M": rule}, recorded(later)) == {}
    for data in later:
        data[place] ^= 4
    assert rejected_by({"M": rule}, recorded(later)) == {"M": {"checksum": len(later)}}


@pytest.mark.parametrize(
    "protect",
    [
        last_byte(lambda data: sum(data) + 0x2B),
        last_byte(lambda data: ~sum(data)),
        last_byte(lambda data: reduce(xor, data, 0xFF)),
        last_byte(lambda data: 8 - sum(nibbles(data)) & 15),
        last_byte(lambda data: reduce(xor, nibbles(data)) << 4),
        *[last_byte(kind.calc) for kind in (crc.Crc8SaeJ1850, crc.Crc8Autosar, crc.Crc8Smbus, crc.Crc8MaximDow)],
        lambda data: bytearray([crc.Crc8SaeJ1850.calc(data[1:])]) + data[1:],
        lambda data: data[:2] + bytes([crc.Crc8SaeJ1850.calc(data)]) + data[3:],
        lambda data: bytearray(sum(data).to_bytes(2, "big")) + data[2:],
    ],
)
def test_the_usual_checksums_are_found_where_the_database_says_nothing(recorded, protect):
    assert_learns(recorded, list(map(protect, payloads(1))), list(map(protect, payloads(2))))


@pytest.mark.parametrize("profile", ["1 both", "1 alternating", "1 nibble", "2", "4", "5", "6"])
def test_autosar_profiles_are_found_with_their_data_ids(recorded, profile):
    e2e = pytest.importorskip("e2e", reason="autosar-e2e, the peer that protects the frames, is not installed")
    modes = {"both": e2e.p01.E2E_P01_DATAID_BOTH, "alternating": e2e.p01.E2E_P01_DATAID_ALT}
    mode = modes.get(profile[2:], e2e.p01.E2E_P01_DATAID_NIBBLE)
    size, protect = {
        "1": (8, lambda data: e2e.p01.e2e_p01_protect(data, 0x0A53, data_id_mode=mode)),
        "2": (8, lambda data: e2e.p02.e2e_p02_protect(data, random.Random(0).randbytes(16))),
        "4": (24, lambda data: e2e.p04.e2e_p04_protect(data, 0x0A0B0C0D)),
        "5": (8, lambda data: e2e.p05.e2e_p05_protect(data, 0x1234)),
        "6": (16, lambda data: e2e.p06.e2e_p06_protect(data, 0x1234)),
    }[profile[0]]
    chance, data, sent = random.Random(1), bytearray(size), []
    for _ in range(1200):
        data[-3:] = chance.randbytes(3)
        protect(data)
        sent.append(data.copy())
    speed = MEASURES.replace("32|", f"{8 * size - 16}|")
    assert_learns(lambda some: recorded(some, speed), sent[:700], sent[700:], place=size - 1)


@pytest.mark.parametrize(
    "counts",
    [
        [n % 15 for n in range(300)],
        [-n % 16 for n in range(300)],
        [3 * n % 16 for n in range(300)],
        [n % 4 for n in range(300)],
        [n // 2 % 16 for n in range(300)],
        [n % 16 for n in range(400) if random.Random(n).random() > 0.3],
    ],
)
def test_counters_are_found_however_they_step_and_then_catch_a_freeze(recorded, counts):
    sent = [bytes([count << 4, 0, 0, 0, 1, 2]) for count in counts]
    rule = rule_of(recorded(sent))
    assert rejected_by({"M": rule}, recorded(sent + sent[-1:] * 50))["M"]["counter"] >= 40


def test_one_frame_in_any_drive_that_breaks_a_checksum_cancels_it(recorded, monkeypatch):
    monkeypatch.setattr("edgevs_runtime.bus.learning._MOST_FRAMES", 200)  # so that the sample misses that frame
    sound, damaged = (list(map(last_byte(sum), payloads(seed))) for seed in (1, 2))
    assert rule_of(recorded(sound), recorded(damaged)).checksum
    damaged[200][4] ^= 1
    rule = rule_of(recorded(sound), recorded(damaged))
    assert rule.counter and not rule.checksum


def test_an_empty_frame_costs_no_rule_and_a_short_one_only_the_checksum(recorded):
    sent = list(map(last_byte(sum), payloads(1)))
    assert rule_of(recorded([b"", *sent])).checksum
    rule = rule_of(recorded([b"\1", *sent]))
    assert rule.counter and not rule.checksum


def test_a_stall_in_training_is_allowed_and_a_long_one_means_that_it_is_no_alive_counter(recorded):
    sent = payloads(1, 2000)
    assert rule_of(recorded(sent[:140] + sent[139:140] * 15 + sent[140:])).counter.repeats >= 15
    assert rule_of(recorded(sent + sent[-1:] * 300)) is None


def test_a_slow_message_that_never_stalled_may_not_stall_at_all(recorded):
    assert rule_of(recorded([bytes([n % 4]) + bytes(7) for n in range(60)], step=10**6)).counter.repeats == 0


def test_a_measurement_that_happened_to_rise_steadily_is_no_counter(recorded):
    sent = [bytes([0, 0, 0, 0, n % 256, 0]) for n in range(900)]
    assert rule_of(recorded(sent)) is None
    assert rule_of(recorded(sent, "Raw : 32|8@1+ (1,0)"), measured=["M.Raw"]).counter is None
    assert rule_of(recorded(sent, "Raw : 32|8@1+ (1,0)")).counter.bits == Bits(32, 8)


@pytest.mark.parametrize("name", ["AliveCounter", "Heartbeat", "Msg_Count"])
def test_a_wide_counter_that_never_wraps_is_known_by_its_name(recorded, name):
    sent = [(70_000 + n).to_bytes(8, "big") for n in range(100)]
    assert rule_of(recorded(sent, f"{name} : 39|32@0+ (1,0)")).counter.bits == Bits(55, 16, big_endian=True)


def test_a_redundant_copy_is_no_checksum(recorded):
    assert rule_of(recorded([data[:6] + data[4:6] for data in payloads(1)])).checksum is None


def test_no_checksum_is_guessed_from_a_payload_that_hardly_moves(recorded):
    resting = [last_byte(sum)(data[:4] + bytes(4)) for data in payloads(1)]
    assert rule_of(recorded(resting, "Checksum : 56|8@1+ (1,0)")).checksum is None


@pytest.mark.parametrize(
    ("log", "name", "method"),
    [
        ("hyundai_genesis/hyundai_genesis.log", "SAS11", "nibble-xor"),
        ("nissan_env200/nissan_env200.crtd", "x1DB", "crc"),
    ],
)
def test_real_makers_checksums_are_found(shared, log, name, method):
    path = shared / "formats/logs/real" / log
    (drive,) = open_drives(path, load_databases(sorted(path.parent.glob("*.dbc"))))
    rules = learn_rules([Recording(drive.signals, drive.sources[0].frames)], [name])
    assert rules[name].checksum.method == method
