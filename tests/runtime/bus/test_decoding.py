import random
import struct

import numpy as np
import pytest
from cantools.database import Message
from cantools.database import Signal as TheirSignal
from cantools.database.conversion import BaseConversion

from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import EXTENDED, REMOTE, Frame, Frames
from edgevs_runtime.bus.signals import Bits, Layout, Page


def decoded(layouts, *payloads, frame_id=1):
    samples = Decoder(layouts).decode(Frames.of([Frame(0, "", frame_id, payload) for payload in payloads]))
    return sorted(zip(*(part.tolist() for part in samples), strict=True))


@pytest.mark.parametrize("seed", range(300))
def test_random_layouts_decode_as_in_cantools(seed):
    chance = random.Random(seed)
    size, kind, big = (
        chance.choice([8, 8, 24, 64]),
        chance.choice(["unsigned", "signed", "float"]),
        chance.random() < 0.5,
    )
    length = chance.choice([32, 64]) if kind == "float" else chance.choice([1, 63, 64, chance.randint(2, 62)])
    start = chance.randint(0, 8 * size - length) ^ (7 * big)
    scale, offset = chance.choice([1, 0.125, -3.7]), chance.choice([0, -40, 1e3])
    conversion = BaseConversion.factory(scale, offset, is_float=kind == "float")
    signal = TheirSignal(
        "s", start, length, "big_endian" if big else "little_endian", kind == "signed", conversion=conversion
    )
    payloads = [chance.randbytes(size) for _ in range(6)] + [b"\xff" * size, bytes(size)]
    expected = [Message(1, "m", size, [signal]).decode(payload)["s"] for payload in payloads]
    found = decoded([Layout(1, Bits(start, length, big), kind, scale, offset)], *payloads)
    assert [value for *_, value in found] == pytest.approx(
        [value if np.isfinite(float(value)) else np.nan for value in expected], rel=1e-12, nan_ok=True
    )


def test_short_frame_updates_only_the_signals_that_fit():
    layouts = [Layout(1, Bits(0, 8)), Layout(1, Bits(8, 16)), Layout(1, Bits(15, 9, big_endian=True))]
    assert decoded(layouts, b"\x05\x06") == [(0, 0, 5)]


def test_nested_pages_and_unknown_ones():
    outer, inner = Bits(0, 8), Bits(8, 8)
    layouts = [Layout(1, Bits(16, 8)), Layout(1, Bits(16, 8), pages=(Page(outer, (1, 2)), Page(inner, (7,))))]
    found = decoded(layouts, b"\2\7\x0a", b"\2\6\x0b", b"\3\7\x0c", b"\1")
    assert found == [(0, 0, 10), (0, 1, 10), (1, 0, 11), (2, 0, 12)]


def test_invalid_values_say_that_the_signal_is_missing():
    layouts = [Layout(1, Bits(0, 8), "signed", not_available=(0x80,)), Layout(1, Bits(8, 32), "float")]
    found = decoded(layouts, b"\x80" + struct.pack("<f", np.inf), b"\x81" + struct.pack("<f", 1.5))
    np.testing.assert_equal(found, [(0, 0, np.nan), (0, 1, np.nan), (1, 0, -127), (1, 1, 1.5)])


@pytest.mark.parametrize("other", [1 | EXTENDED, 1 | REMOTE])
def test_other_kinds_of_frame_with_the_same_number_do_not_match(other):
    assert decoded([Layout(1, Bits(0, 8))], b"\1", frame_id=other) == []


@pytest.mark.parametrize(("sent", "matches"), [(0x0CEF2203, True), (0x18EF1104, False), (0x19EF1103, False)])
def test_j1939_ignores_priority_and_destination_but_not_sender_or_page(sent, matches):
    layout = Layout(0x18EF1103 | EXTENDED, Bits(0, 8), j1939=True)
    assert bool(decoded([layout], b"\1", frame_id=sent | EXTENDED)) == matches
