"""Frames to signal values: the one decoder, for logs and for the live bus.

It is driven by tables, so a batch costs the same few array operations however many signals are wanted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.signals import Bits, Layout

_MAX_REMEMBERED_IDS = 20_000


class Samples(NamedTuple):
    """Decoded values. Those of one signal are in frame order."""

    frame: np.ndarray
    signal: np.ndarray
    value: np.ndarray


@dataclass
class _Node:
    """A message or one of its multiplexed pages."""

    signals: list[int] = field(default_factory=list)
    switches: dict[Bits, dict[int, int]] = field(default_factory=dict)  # switch -> its value -> node


class _Lists:
    """A list of integers for each node, flattened."""

    def __init__(self, lists: Sequence[Sequence[int]]) -> None:
        self.sizes = np.array([len(items) for items in lists], np.intp)
        self.ends = np.cumsum(self.sizes)
        self.items = np.array([item for items in lists for item in items], np.intp)

    def expand(self, frames: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frame, node) pairs -> (frame, item) pairs."""
        sizes = self.sizes[nodes]
        places = np.repeat(self.ends[nodes] - np.cumsum(sizes), sizes)
        places += np.arange(len(places))
        return np.repeat(frames, sizes), self.items[places]


class _Fields:
    """Reads bit fields. Each frame is followed by its mirror image, where big-endian fields are little-endian."""

    def __init__(self, fields: Sequence[Bits]) -> None:
        self.bytes_needed = np.array([(bits.end + 7) // 8 for bits in fields], np.uint8)
        self._mask = np.array([(1 << bits.length) - 1 for bits in fields], np.uint64)
        self._places = {}
        for width in (8, 64):
            lowest = np.array([16 * width - b.end if b.big_endian else b.start for b in fields], np.intp)
            lowest[self.bytes_needed > width] = 0
            self._places[width] = lowest // 64, (lowest % 64).astype(np.uint64)

    def read(self, words: np.ndarray, frames: np.ndarray, fields: np.ndarray) -> np.ndarray:
        word, shifts = self._places[words.shape[1] * 4]
        place, shift = frames * words.shape[1] + word[fields], shifts[fields]
        raw = words.take(place) >> shift
        if words.shape[1] > 2:  # only in an FD frame can a field straddle two words
            raw |= words.take(place + 1, mode="clip") << np.uint64(1) << (np.uint64(63) - shift)
        raw &= self._mask[fields]
        return raw


class Decoder:
    """Decodes `layouts`. A sample's `signal` is an index into them; None stands for one that is not on the bus."""

    def __init__(self, layouts: Sequence[Layout | None]) -> None:
        self._roots: dict[int, dict[tuple[str, int], int]] = {}  # id mask -> (bus, masked id) -> node
        nodes = [_Node()]  # node 0 is where unknown ids and pages lead
        for index, layout in enumerate(layouts):
            if layout is not None:
                self._add(nodes, index, layout)
        self._signals_of = _Lists([node.signals for node in nodes])
        self._index_switches(nodes)
        self._index_signals([layout or Layout(0, Bits(0, 1)) for layout in layouts])
        # A signal with invalid values needs every frame, since an older one may hold the last good value.
        self._needs_every_frame = np.array([self._may_be_invalid[node.signals].any() for node in nodes])
        self._bytes_needed = np.array([self._fields.bytes_needed[node.signals].max(initial=0) for node in nodes])
        self._forget_ids(())

    def _add(self, nodes: list[_Node], index: int, layout: Layout) -> None:
        def child(table: dict, key: object) -> int:
            if key not in table:
                table[key] = len(nodes)
                nodes.append(_Node())
            return table[key]

        level = [child(self._roots.setdefault(layout.id_mask, {}), (layout.bus, layout.frame_id & layout.id_mask))]
        for page in layout.pages:
            level = [child(nodes[n].switches.setdefault(page.switch, {}), v) for n in level for v in set(page.values)]
        for node in level:
            nodes[node].signals.append(index)

    def _index_switches(self, nodes: list[_Node]) -> None:
        switches: list[Bits] = []
        lists, pages = [], {}
        for node in nodes:
            lists.append(range(len(switches), len(switches) + len(node.switches)))
            for bits, children in node.switches.items():
                pages.update({(len(switches), value): child for value, child in children.items()})
                switches.append(bits)
        self._switches_of, self._switch_fields = _Lists(lists), _Fields(switches)
        self._pages = _PairTable(pages)

    def _index_signals(self, layouts: list[Layout]) -> None:
        self._fields = _Fields([layout.bits for layout in layouts])
        self._scale = np.array([layout.scale for layout in layouts], float)
        self._offset = np.array([layout.offset for layout in layouts], float)
        self._sign = np.array([(x.kind == "signed") << (x.bits.length - 1) for x in layouts], np.uint64)
        self._invalid = _PairTable({(i, raw): 1 for i, x in enumerate(layouts) for raw in x.not_available})
        self._has_invalid = np.array([bool(layout.not_available) for layout in layouts], bool)
        self._may_be_invalid = self._has_invalid | np.array([layout.kind == "float" for layout in layouts], bool)
        self._reinterpreted = [
            (np.array([(x.kind, x.bits.length) == key for x in layouts]), bits, number)
            for key, bits, number in (
                (("float", 16), np.uint16, np.float16),
                (("float", 32), np.uint32, np.float32),
                (("float", 64), np.uint64, np.float64),
                (("unsigned", 64), np.uint64, np.uint64),
            )
            if any((x.kind, x.bits.length) == key for x in layouts)
        ]

    def _forget_ids(self, buses: tuple[str, ...]) -> None:
        self._buses = buses
        self._addresses, self._address_nodes = np.array([1 << 62]), np.zeros(1, np.intp)

    def _messages(self, frames: Frames) -> np.ndarray:
        if frames.buses != self._buses or len(self._addresses) > _MAX_REMEMBERED_IDS:
            self._forget_ids(frames.buses)
        addresses = frames.addresses
        places = np.searchsorted(self._addresses, addresses)
        if (is_new := self._addresses[places] != addresses).any():
            new = np.unique(addresses[is_new])
            nodes = [self._root(frames.buses[address >> 32], address & 0xFFFFFFFF) for address in new.tolist()]
            at = np.searchsorted(self._addresses, new)
            self._addresses = np.insert(self._addresses, at, new)
            self._address_nodes = np.insert(self._address_nodes, at, nodes)
            places = np.searchsorted(self._addresses, addresses)
        return self._address_nodes[places]

    def _root(self, bus: str, frame_id: int) -> int:
        masks = sorted(self._roots, reverse=True)  # an exact id goes before a PGN
        return next((node for mask in masks if (node := self._roots[mask].get((bus, frame_id & mask)))), 0)

    def decode(self, frames: Frames, ticks: np.ndarray | None = None) -> Samples:
        """Every sample in `frames`; or, given each frame's tick from 0, at least the last one of every tick."""
        words = frames.data.view("<u8") if frames.data.flags.c_contiguous else frames.data.copy().view("<u8")
        words = np.concatenate([words, words[:, ::-1].byteswap()], axis=1)
        rows, nodes = self._walk(frames, words)
        fits = frames.length[rows] >= self._bytes_needed[nodes]
        if ticks is not None:
            rows, nodes = self._drop_overwritten(rows, nodes, ticks, fits)
        rows, signals = self._signals_of.expand(rows, nodes)
        if not fits.all():
            keep = frames.length[rows] >= self._fields.bytes_needed[signals]
            rows, signals = rows[keep], signals[keep]
        return self._physical(rows, signals, self._fields.read(words, rows, signals))

    def sample(self, frames: Frames, rows: slice, ticks: np.ndarray | None) -> Samples:
        return self.decode(frames[rows], ticks)

    def _walk(self, frames: Frames, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each frame with its message, and with each page that its multiplexers select."""
        nodes = self._messages(frames)
        rows = np.flatnonzero(nodes)
        found = [(rows, nodes[rows])]
        while len(self._switches_of.items):
            rows, switches = self._switches_of.expand(*found[-1])
            if not len(rows):
                break
            pages = self._pages.find(switches, self._switch_fields.read(words, rows, switches))
            keep = (pages > 0) & (frames.length[rows] >= self._switch_fields.bytes_needed[switches])
            found.append((rows[keep], pages[keep]))
        return np.concatenate([rows for rows, _ in found]), np.concatenate([nodes for _, nodes in found])

    def _drop_overwritten(
        self, rows: np.ndarray, nodes: np.ndarray, ticks: np.ndarray, fits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        cells = ticks[rows] * len(self._bytes_needed) + nodes
        if not len(cells) or cells.max() > 200 * len(cells):  # so sparse that hardly any is overwritten
            return rows, nodes
        last = np.zeros(cells.max() + 1, np.int32)
        last[cells[fits]] = rows[fits]
        keep = (rows >= last[cells]) | self._needs_every_frame[nodes]
        return rows[keep], nodes[keep]

    def _physical(self, rows: np.ndarray, signals: np.ndarray, raw: np.ndarray) -> Samples:
        sign = self._sign[signals]
        values = ((raw ^ sign) - sign).view(np.int64).astype(float)
        with np.errstate(all="ignore"):
            for chosen, bits, number in self._reinterpreted:
                these = chosen[signals]
                values[these] = raw[these].astype(bits).view(number)
            values *= self._scale[signals]
            values += self._offset[signals]
        keep = np.isfinite(values)
        if self._has_invalid.any():
            suspects = np.flatnonzero(self._has_invalid[signals])
            keep[suspects] &= self._invalid.find(signals[suspects], raw[suspects]) == 0
        return Samples(rows, signals, values) if keep.all() else Samples(rows[keep], signals[keep], values[keep])


class _PairTable:
    """A dictionary from (index, raw value) to a positive integer, looked up for whole arrays."""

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
