"""The fields of a message that may be its alive counter or its checksum."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus.fields import Fields, as_words
from edgevs_runtime.bus.signals import Bits, Signal

CHECKSUM_NAME = re.compile(r"(?i)checksum|chksu?m|cksum|chsm|(?<![a-z])(?:crc|chk|cks|cs)(?![a-z])|(?-i:CRC|Crc)")
COUNTER_NAME = re.compile(r"(?i)counter|alive|rolling|(?<![a-z])(?:cnt|ctr|bz)(?![a-z])|(?-i:Cnt)")
_ALIVE_NAME = re.compile(COUNTER_NAME.pattern + r"|msg_?count|sequence|(?<![a-z])(?:seq|sqc)|heart_?beat|life_?sign")
_NO_UNIT = re.compile(r"(?i)[ -]*|unitless|none|n/?a|counts?|cnt")
_WIDEST_COUNTER = 16


class Candidate(NamedTuple):
    bits: Bits
    is_named: bool = False  # as what it is taken for


def values_of(bits: Bits, data: np.ndarray) -> np.ndarray:
    """The field in each row of bytes."""
    rows = np.arange(len(data))
    return Fields([bits]).read(as_words(data), rows, np.zeros_like(rows)).astype(np.int64)


def counter_candidates(signals: Sequence[Signal], measured: Collection[str], length: int) -> list[Candidate]:
    """`signals` are the message's, `measured` names those known to measure something, and `length` is in bytes."""
    described = _described(signals, measured, _ALIVE_NAME, CHECKSUM_NAME)
    found = [each._replace(bits=_lowest(each.bits, _WIDEST_COUNTER)) for each in described]
    unnamed = [Bits(start, size) for size in (8, 4, 2) for start in range(0, 8 * length, size)]
    return _within(found + _undescribed(unnamed, signals), length)


def checksum_candidates(signals: Sequence[Signal], measured: Collection[str], length: int) -> list[Candidate]:
    """The likeliest first. In a sum, any byte could pass for the checksum of the others."""
    found = [each for each in _described(signals, measured, CHECKSUM_NAME, COUNTER_NAME) if each.bits.length <= 32]
    unnamed = [Bits(start, size) for size in (32, 16, 8) for start in range(0, 8 * length, 8)]
    unnamed += [Bits(start, size, big_endian=True) for size in (32, 16) for start in range(7, 8 * length, 8)]
    unnamed += [Bits(start, 4) for start in range(0, 8 * length, 4)]
    found = _within(found + _undescribed(unnamed, signals), length)
    return sorted(found, key=lambda each: (not each.is_named, -each.bits.length, -each.bits.end))


def _described(
    signals: Sequence[Signal], measured: Collection[str], own_name: re.Pattern[str], other_name: re.Pattern[str]
) -> list[Candidate]:
    found = []
    for signal in signals:
        assert signal.layout
        layout, is_named = signal.layout, bool(own_name.search(signal.bare_name))
        is_raw = layout.kind != "float" and layout.scale == 1 and layout.offset == 0
        is_bare = _NO_UNIT.fullmatch(signal.unit) and not signal.has_states and not other_name.search(signal.bare_name)
        if is_raw and (is_named or (is_bare and signal.name not in measured)):
            found.append(Candidate(layout.bits, is_named))
    return found


def _undescribed(fields: list[Bits], signals: Sequence[Signal]) -> list[Candidate]:
    """Databases often leave both out."""
    taken = 0
    for signal in signals:
        taken |= signal.layout.bits.mask if signal.layout else 0
    return [Candidate(bits) for bits in fields if not bits.mask & taken]


def _within(candidates: list[Candidate], length: int) -> list[Candidate]:
    return [each for each in candidates if each.bits.bytes_needed <= length]


def _lowest(bits: Bits, most: int) -> Bits:
    if bits.length <= most:
        return bits
    return Bits(bits.positions[most - 1] if bits.big_endian else bits.start, most, bits.big_endian)
