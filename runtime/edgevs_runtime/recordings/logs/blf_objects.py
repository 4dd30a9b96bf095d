"""BLF's two layers: a chain of compressed containers, whose contents join to a chain of objects."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from edgevs_runtime.base.streams import Damage, read_chunks
from edgevs_runtime.recordings.logs.gathering import numbers_at

BLOCK = 1 << 19  # with larger ones, a quarter of the time goes on fresh pages of memory
_MAX_OBJECT = 1 << 26  # Vector's containers hold 128 kB
_SIGNATURE = int.from_bytes(b"LOBJ", "little")
_BASE = 16  # signature, header size, header version, size, type
_PADDING = 7  # at most, between two objects
_CONTAINER = struct.Struct("<8xI4xH6xI4x")  # size, compression, size inflated
_LOG_CONTAINER, _PLAIN, _ZLIB = 10, 0, 2


def objects(path: Path, header_size: int, damage: Damage) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of bytes, each with the places at which whole objects start in it."""
    links, parts, size = _Chain(damage, "byte {:,} of the unpacked data"), [], 0
    for content, is_last in chain(_contents(path, header_size, damage), [(b"", True)]):
        parts.append(content)
        size += len(content)
        if is_last or size >= BLOCK:
            data, starts, is_whole = links.feed(b"".join(parts), is_last)
            yield data, starts[is_whole]
            parts, size = [], 0


def _contents(path: Path, header_size: int, damage: Damage) -> Iterator[tuple[bytes, bool]]:
    """What each container holds, and whether the next one does not carry on from it."""
    links, expected = _Chain(damage, "byte {:,}", _LOG_CONTAINER, header_size), header_size
    for chunk in chain(_without_first(header_size, read_chunks(path, damage)), [None]):
        offset = links.offset
        data, starts, _ = links.feed(chunk or b"", chunk is None)
        for start in starts[starts + _CONTAINER.size <= len(data)].tolist():
            size, compression, inflated_size = _CONTAINER.unpack_from(data.data, start)
            if not 0 <= offset + start - expected <= _PADDING:
                yield b"", True
            expected, is_cut = offset + start + size, start + size > len(data)
            content = _inflated(data[start + _CONTAINER.size : start + size].tobytes(), compression, is_cut)
            if content is None or not (len(content) == inflated_size or (is_cut and start == starts[-1])):
                damage.add(f"byte {offset + start:,}")  # its first part may be wrong too, so none of it is used
                yield b"", True
            else:
                yield content, False


def _inflated(body: bytes, compression: int, is_cut: bool) -> bytes | None:
    if compression != _ZLIB:
        return body if compression == _PLAIN else None
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(body, _MAX_OBJECT)
    except zlib.error:
        return None
    return content if inflater.eof or is_cut else None  # the checksum is at the end


def _without_first(count: int, chunks: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        yield chunk[count:]
        count = max(count - len(chunk), 0)


class _Chain:
    """Follows objects by their sizes through a stream of bytes, and finds the next one after damage."""

    def __init__(self, damage: Damage, place: str, kind: int | None = None, offset: int = 0) -> None:
        self._damage, self._place, self._kind = damage, place, kind
        self._rest = b""
        self.offset = offset  # of the rest

    def feed(self, chunk: bytes, is_last: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bytes not yet given, where objects start in them, and which of those end where the next begins."""
        block = self._rest + chunk
        data = np.frombuffer(block, np.uint8)
        starts, ends = self._candidates(data)
        following, is_linked = _links(starts, ends, len(data))
        must_wait = (ends + _PADDING + _BASE > len(data)) & (not is_last)
        is_found, stop = _walk(following, must_wait)
        expected = np.append(0, ends[is_found])
        if stop < len(starts):
            used = int(starts[stop])
        else:
            used = len(data) if is_last else max(len(data) - _PADDING - _BASE, int(expected[-1]))
        self._report_gaps(np.append(starts[is_found], used), expected, len(data))
        self._rest, self.offset = block[used:], self.offset + used
        return data, starts[is_found], is_linked[is_found]

    def _report_gaps(self, starts: np.ndarray, expected: np.ndarray, size: int) -> None:
        gaps = starts - expected
        if len(broken := np.flatnonzero((gaps < 0) | (gaps > _PADDING))):
            first = int(expected[broken[0]])
            place = self._place.format(self.offset + min(first, size))
            self._damage.add(f"{place}, where it is cut off" if first > size else place, len(broken))

    def _candidates(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts = np.flatnonzero(data[: max(len(data) - _BASE + 1, 0)] == _SIGNATURE & 0xFF)
        starts = starts[numbers_at(data, starts, 4) == _SIGNATURE]
        sizes = numbers_at(data, starts + 8, 4)
        is_plausible = (sizes >= _BASE) & (sizes <= _MAX_OBJECT)
        if self._kind is not None:
            is_plausible &= numbers_at(data, starts + 12, 4) == self._kind
        return starts[is_plausible], (starts + sizes)[is_plausible]


def _links(starts: np.ndarray, ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The candidate to go on with after each, and whether that one begins where this one ends."""
    starts_and_end = np.append(starts, size)
    very_next = np.arange(1, len(starts) + 1)
    following = very_next.copy()
    covers_others = ends > starts_and_end[1:]
    following[covers_others] = np.searchsorted(starts, ends[covers_others])
    is_linked = (starts_and_end[following] - ends <= _PADDING) & (ends <= size)
    # Where a size leads nowhere, it may be what is damaged: go on with the very next signature.
    return np.where(is_linked, following, very_next), is_linked


def _walk(following: np.ndarray, must_wait: np.ndarray) -> tuple[np.ndarray, int]:
    """The candidates on the way from the first, and the one at which the way ends for now.

    Nearly all lead to the very next, so only the others are looked at one by one.
    """
    count = len(following)
    is_found, place = np.zeros(count, bool), 0
    for exception in np.flatnonzero(must_wait | (following != np.arange(1, count + 1))).tolist():
        if exception < place:
            continue
        is_found[place:exception] = True
        if must_wait[exception]:
            return is_found, exception
        is_found[exception], place = True, int(following[exception])
    is_found[place:] = True
    return is_found, count
