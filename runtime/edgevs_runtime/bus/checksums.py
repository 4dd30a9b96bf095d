"""Checksums as tables: whatever the method, each byte of a frame adds to the result, or is XORed into it, alone."""

from functools import lru_cache

import numpy as np

from edgevs_runtime.bus.signals import Bits, Checksum, Integrity

_BYTES = np.arange(256, dtype=np.uint32)
_SIMPLE_TERMS = {
    "sum": _BYTES,
    "xor": _BYTES,
    "nibble-sum": (_BYTES >> 4) + (_BYTES & 15),
    "nibble-xor": (_BYTES >> 4) ^ (_BYTES & 15),
}
_LONGEST = 64 + 8  # an FD frame, and the most padding


def is_sum(checksum: Checksum) -> bool:
    return checksum.method in ("sum", "nibble-sum")


def terms(checksum: Checksum) -> np.ndarray:
    """(byte number, byte value) uint32. A sound frame's terms, added or XORed, give its constant."""
    covered = list(checksum.covered)
    if checksum.method == "crc":
        bytes_after = np.arange(len(covered))[::-1] + checksum.padding
        own = _crc_terms(checksum.bits.length, checksum.polynomial, checksum.reflected)[bytes_after]
    else:
        own = _SIMPLE_TERMS[checksum.method]
    table = np.zeros((checksum.bytes_needed, 256), np.uint32)
    table[covered] = -own if is_sum(checksum) and not checksum.negated else own
    for byte, (field_bits, field_terms) in _field_terms(checksum.bits).items():
        others = table[byte, _BYTES & (0xFF ^ field_bits)]
        table[byte] = others + field_terms if is_sum(checksum) else others ^ field_terms
    return table


def residues(checksum: Checksum, data: np.ndarray) -> np.ndarray:
    """For each row of bytes, the constant that it would be sound with."""
    width = checksum.bytes_needed
    parts = terms(checksum)[np.arange(width), data[:, :width]]
    total = parts.sum(axis=1, dtype=np.uint32) if is_sum(checksum) else np.bitwise_xor.reduce(parts, axis=1)
    return total & np.uint32((1 << checksum.bits.length) - 1)


def stamped(payload: bytes, integrity: Integrity, count: int) -> bytes:
    """The payload with `count` in its alive counter, and with the checksum that then fits."""
    if integrity.counter:
        count %= 1 << integrity.counter.bits.length
        payload = _with_field(payload, integrity.counter.bits, count)
    if checksum := integrity.checksum:
        blank = np.frombuffer(_with_field(payload, checksum.bits, 0), np.uint8)
        residue = int(residues(checksum, blank[None])[0])
        constant = checksum.constants[count % len(checksum.constants)]
        payload = _with_field(payload, checksum.bits, constant - residue if is_sum(checksum) else constant ^ residue)
    return payload


def _with_field(payload: bytes, bits: Bits, value: int) -> bytes:
    field = sum((value >> place & 1) << position for place, position in enumerate(bits.positions))
    return (int.from_bytes(payload, "little") & ~bits.mask | field).to_bytes(len(payload), "little")


@lru_cache(256)
def _field_terms(bits: Bits) -> dict[int, tuple[int, np.ndarray]]:
    """For each byte that a field lies in: its bits there, and what each value of that byte is worth in the field."""
    found: dict[int, tuple[int, np.ndarray]] = {}
    for place, position in enumerate(bits.positions):
        byte, bit = divmod(position, 8)
        mask, worth = found.get(byte, (0, np.zeros(256, np.uint32)))
        found[byte] = mask | 1 << bit, worth | (_BYTES >> bit & 1) << place
    return found


@lru_cache(64)
def _crc_terms(width: int, polynomial: int, reflected: bool) -> np.ndarray:
    """(zero bytes after it, byte value): the CRC, from a start of zero."""
    full = (1 << width) - 1
    mirrored = int(f"{polynomial & full:0{width}b}"[::-1], 2)
    register = _BYTES.astype(np.int64) << (0 if reflected else width - 8)
    rows = []
    for _ in range(_LONGEST):
        for _ in range(8):
            if reflected:
                register = (register >> 1) ^ (register & 1) * mirrored
            else:
                register = ((register << 1) ^ (register >> (width - 1)) * polynomial) & full
        rows.append(register)
    return np.array(rows, np.uint32)
