"""Finding which of the usual algorithms, if any, makes a message's checksum."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from edgevs_runtime.bus.checksums import residues
from edgevs_runtime.bus.learning.candidates import Candidate, values_of
from edgevs_runtime.bus.signals import Bits, Checksum

# By width: the polynomials, and the bytes of data id that AUTOSAR's profiles put after the payload.
_CRCS = {
    8: ((0x1D, 0x2F, 0x07, 0x31, 0x39, 0x49, 0x85, 0x9B, 0xA7, 0xD5), (0, 1)),
    16: ((0x1021, 0x8005), (0, 2)),
    32: ((0xF4ACFB13, 0x04C11DB7), (0,)),
}
_DATA_IDS = {0x1D: 2, 0x2F: 16}  # AUTOSAR's profile 1 may alternate between two, and profile 2 has a list
_FEWEST_PAYLOADS = 32  # different ones, for a fit to be no accident
_FIRST_TRY = 48  # payloads; nearly every algorithm fails on these


def find_checksum(
    candidates: Sequence[Candidate], data: np.ndarray, length: int, counter: Bits | None
) -> Checksum | None:
    """`data` has payloads of `length` bytes. None also where two algorithms fit, since one would be wrong later."""
    data = np.unique(np.where(np.arange(data.shape[1]) < length, data, 0), axis=0)
    if len(data) < _FEWEST_PAYLOADS:
        return None
    data = data[np.random.default_rng(0).permutation(len(data))]
    counts = values_of(counter, data) if counter else None
    for bits, is_named in candidates:
        if (counter and bits.mask & counter.mask) or not _may_be_checksum(bits, is_named, data):
            continue
        fitting: dict[tuple[object, ...], Checksum] = {}
        for algorithm in _algorithms(bits, length):
            if checksum := _with_constants(algorithm, data, counts):
                fitting.setdefault(
                    (checksum.method, checksum.negated, checksum.polynomial, checksum.reflected), checksum
                )
        if fitting:
            return next(iter(fitting.values())) if len(fitting) == 1 else None
    return None


def is_kept(checksum: Checksum, counter: Bits | None, lengths: np.ndarray, data: np.ndarray) -> bool:
    """Whether all these frames pass."""
    if lengths.min() < max(checksum.bytes_needed, counter.bytes_needed if counter else 1):
        return False
    counts = values_of(counter, data) if counter else np.zeros(len(data), np.intp)
    return bool((residues(checksum, data) == np.take(checksum.constants, counts % len(checksum.constants))).all())


def _may_be_checksum(bits: Bits, is_named: bool, data: np.ndarray) -> bool:
    values = values_of(bits, data[:1024])
    if len(np.unique(values)) < min(8, 1 << bits.length):
        return False
    if is_named:
        return True
    # A copy of another field also sums to a constant with it, until the day that the two differ.
    size = min(bits.length, 8)
    others = [
        Bits(start, size) for start in range(0, 8 * data.shape[1], size) if not Bits(start, size).mask & bits.mask
    ]
    for other in (data[:1024, each.start // 8] >> each.start % 8 for each in others):
        if any(np.ptp(pair % (1 << size)) == 0 for pair in (values - other, values + other, values ^ other)):
            return False
    return bits.length >= 4


def _algorithms(bits: Bits, length: int) -> Iterator[Checksum]:
    """Those that cover more go first: where the other bytes never changed, the whole frame is the usual choice."""
    own = {byte for byte in range(length) if bits.mask >> 8 * byte & 0xFF == 0xFF}
    others = tuple(byte for byte in range(length) if byte not in own)
    before = tuple(byte for byte in others if byte < bits.bytes_needed)
    after = tuple(byte for byte in others if byte >= min(bits.positions) // 8)
    coverings = [covered for covered in dict.fromkeys((others, before, after)) if covered]
    for covered in coverings:
        for negated in (False, True):
            yield Checksum(bits, "sum", covered, negated=negated)
            if bits.length <= 4:
                yield Checksum(bits, "nibble-sum", covered, negated=negated)
        if bits.length in (4, 8):
            yield Checksum(bits, "xor" if bits.length == 8 else "nibble-xor", covered)
    polynomials, paddings = _CRCS.get(bits.length, ((), ()))
    for covered in [*coverings, tuple(range(length))]:
        for polynomial in polynomials:
            for padding in paddings:
                for reflected in (False, True):
                    yield Checksum(bits, "crc", covered, polynomial=polynomial, reflected=reflected, padding=padding)


def _with_constants(algorithm: Checksum, data: np.ndarray, counts: np.ndarray | None) -> Checksum | None:
    sizes = [1]
    if counts is not None and algorithm.polynomial in _DATA_IDS and not algorithm.reflected:
        sizes.append(_DATA_IDS[algorithm.polynomial])
    if len(set(residues(algorithm, data[:_FIRST_TRY]).tolist())) > sizes[-1]:
        return None
    found = residues(algorithm, data)
    evidence = len(np.unique(data[:, list(algorithm.covered)], axis=0))
    for size in sizes:
        places = np.zeros(len(data), np.intp) if counts is None else counts % size
        constants = np.full(size, -1)
        constants[places] = found
        if evidence >= _FEWEST_PAYLOADS + size - 1 and constants.min() >= 0 and (constants[places] == found).all():
            return replace(algorithm, constants=tuple(constants.tolist()))
    return None
