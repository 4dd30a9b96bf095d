"""Bit fields and small tables, read for whole arrays of frames at once."""

from collections.abc import Sequence

import numpy as np

from edgevs_runtime.bus.signals import Bits


def as_words(data: np.ndarray) -> np.ndarray:
    """Each frame as 64-bit words and then its mirror image, in which big-endian fields are little-endian."""
    words = np.ascontiguousarray(data).view("<u8")
    return np.concatenate([words, words[:, ::-1].byteswap()], axis=1)


class Fields:
    """Reads bit fields from `as_words`. A field that lies beyond the frame gives an arbitrary number."""

    def __init__(self, fields: Sequence[Bits]) -> None:
        self._fields = fields
        self.bytes_needed = np.array([bits.bytes_needed for bits in fields], np.uint16)
        self._mask = np.array([(1 << bits.length) - 1 for bits in fields], np.uint64)
        self._places: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # frame width -> each field's word and shift

    def read(self, words: np.ndarray, frames: np.ndarray, fields: np.ndarray) -> np.ndarray:
        word, shifts = self._places_at(words.shape[1] * 4)
        place = frames * words.shape[1] + word.take(fields)
        shift = shifts.take(fields)
        raw = words.take(place) >> shift
        if words.shape[1] > 2:  # only beyond 8 bytes can a field straddle two words
            raw |= words.take(place + 1, mode="clip") << np.uint64(1) << (np.uint64(63) - shift)
        raw &= self._mask.take(fields)
        return raw

    def _places_at(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        if width not in self._places:
            lowest = np.array([16 * width - b.end if b.big_endian else b.start for b in self._fields], np.intp)
            lowest[self.bytes_needed > width] = 0
            self._places[width] = lowest // 64, (lowest % 64).astype(np.uint64)
        return self._places[width]


class Lists:
    """A list of integers for each owner, flattened."""

    def __init__(self, sizes: Sequence[int] | np.ndarray, items: np.ndarray | None = None) -> None:
        """Without `items`, they are numbered through from owner to owner."""
        self.sizes = np.asarray(sizes, np.intp)
        self.ends = np.cumsum(self.sizes)
        self.items = np.arange(self.sizes.sum()) if items is None else items

    @classmethod
    def of(cls, lists: Sequence[Sequence[int]]) -> "Lists":
        return cls([len(items) for items in lists], np.array([item for items in lists for item in items], np.intp))

    @classmethod
    def grouped(cls, items: np.ndarray, owners: np.ndarray, owner_count: int) -> "Lists":
        """Each owner's items keep their order."""
        order = np.argsort(owners.astype(np.min_scalar_type(owner_count)), kind="stable")
        return cls(np.bincount(owners, minlength=owner_count), items.take(order))

    def __getitem__(self, owner: int) -> np.ndarray:
        return self.items[self.ends[owner] - self.sizes[owner] : self.ends[owner]]

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each owner, the largest of its items' values; 0 if it has none."""
        found = np.zeros(len(self.sizes), values.dtype)
        has_items = self.sizes > 0
        found[has_items] = np.maximum.reduceat(values[self.items], (self.ends - self.sizes)[has_items])
        return found

    def expand(self, frames: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frame, owner) pairs -> (frame, item) pairs."""
        sizes = self.sizes.take(owners)
        places = (self.ends.take(owners) - sizes.cumsum()).repeat(sizes)
        places += np.arange(len(places))
        return frames.repeat(sizes), self.items.take(places)


class PairTable:
    """A dictionary from (index, raw value) to a positive integer."""

    def __init__(self, entries: dict[tuple[int, int], int]) -> None:
        self._raws = np.array(sorted({raw for _, raw in entries} | {(1 << 64) - 1}), np.uint64)
        rank = {raw: place for place, raw in enumerate(self._raws.tolist())}
        pairs = sorted((index * len(rank) + rank[raw], found) for (index, raw), found in entries.items())
        self._keys, self._found = np.array([*pairs, (1 << 62, 0)]).T.copy()

    def find(self, indices: np.ndarray, raws: np.ndarray) -> np.ndarray:
        """0 where there is no entry."""
        ranks = np.searchsorted(self._raws, raws)
        keys = indices * len(self._raws) + ranks
        places = np.searchsorted(self._keys, keys)
        return self._found[places] * ((self._keys[places] == keys) & (self._raws[ranks] == raws))


class Ranges:
    """Some ranges of raw values for each owner, rising and with both ends included."""

    def __init__(self, ranges: Sequence[Sequence[tuple[int, int]]]) -> None:
        sizes = [len(own) for own in ranges]
        self.has_any = np.array(sizes) > 0
        self._of = Lists(sizes)
        self._first = np.array([first for own in ranges for first, _ in own], np.uint64)
        self._last = np.array([last for own in ranges for _, last in own], np.uint64)
        self._lowest = np.array([own[0][0] if own else (1 << 64) - 1 for own in ranges], np.uint64)

    def find(self, owners: np.ndarray, raws: np.ndarray) -> np.ndarray:
        """The places at which a raw value is in a range of its owner."""
        if not len(self._first):
            return np.zeros(0, np.intp)
        suspects = np.flatnonzero(raws >= self._lowest.take(owners))
        if not len(suspects):
            return suspects
        places, ranges = self._of.expand(suspects, owners[suspects])
        raws = raws[places]
        return places[(raws >= self._first[ranges]) & (raws <= self._last[ranges])]
