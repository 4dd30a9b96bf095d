"""Which wanted message a frame is, and which of its multiplexed pages it carries."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.fields import Fields, Lists, PairTable
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.signals import Bits, Integrity, Layout, Transport

_SLOT_BITS = 14  # of the table that remembers the message of each id; ids that share a slot are looked up again
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
Key = tuple[str, int, int]  # a bus, an id mask, and the id under it


@dataclass
class Node:
    """A message or one of its multiplexed pages."""

    signals: list[int] = field(default_factory=list)
    switches: dict[Bits, dict[int, int]] = field(default_factory=dict)  # switch -> its value -> node
    # Of a message only:
    all_signals: list[int] = field(default_factory=list)
    transport: Transport = "none"
    integrity: Integrity | None = None


def message_key(layout: Layout) -> Key:
    mask = layout.id_mask
    return layout.bus, mask, layout.frame_id & mask


class MessageTree:
    """Node 0 is where unknown ids and pages lead. A signal is an index into `layouts`."""

    def __init__(self, layouts: Sequence[Layout | None]) -> None:
        self.nodes = [Node()]
        self.messages: dict[Key, int] = {}
        present = {signal: layout for signal, layout in enumerate(layouts) if layout}
        for signal, layout in present.items():
            self._add(message_key(layout), signal, layout)
        self._share_with_destinations(present)
        self._masks = sorted({mask for _, mask, _ in self.messages}, reverse=True)  # an exact id goes before a PGN
        self.signals_of = Lists.of([node.signals for node in self.nodes])
        self.all_signals_of = Lists.of([node.all_signals for node in self.nodes])
        self.transports = [node.transport for node in self.nodes]
        self.j1939_senders = {(x.bus, x.frame_id & j1939.SENDER) for x in present.values() if x.transport == "j1939"}
        nodes, signals = self.signals_of.expand(*[np.arange(len(self.nodes))] * 2)
        self._signals_and_nodes = np.sort(signals), nodes[np.argsort(signals)]
        self._has_one_node_a_signal = len(set(signals.tolist())) == len(signals)
        self._index_switches()
        self._forget_ids(())

    def _child(self, table: dict, key: object) -> int:
        if key not in table:
            table[key] = len(self.nodes)
            self.nodes.append(Node())
        return table[key]

    def _add(self, key: Key, signal: int, layout: Layout) -> None:
        level = [self._child(self.messages, key)]
        message = self.nodes[level[0]]
        message.all_signals.append(signal)
        message.integrity = message.integrity or layout.integrity
        if layout.transport != "none":
            message.transport = layout.transport
        for page in layout.pages:
            tables = [self.nodes[node].switches.setdefault(page.switch, {}) for node in level]
            level = [self._child(table, value) for table in tables for value in set(page.values)]
        for node in level:
            self.nodes[node].signals.append(signal)

    def _share_with_destinations(self, layouts: dict[int, Layout]) -> None:
        """A frame is only one message, so a J1939 signal for any destination joins those for a certain one."""
        certain = {message_key(layout) for layout in layouts.values() if layout.by_destination}
        for signal, layout in layouts.items():
            if layout.j1939 and not layout.id_mask & j1939.DESTINATION:
                for key in sorted(key for key in certain if key[0] == layout.bus and layout.matches(key[2])):
                    self._add(key, signal, layout)

    def _index_switches(self) -> None:
        switches: list[Bits] = []
        lists, pages = [], {}
        for node in self.nodes:
            lists.append(range(len(switches), len(switches) + len(node.switches)))
            for bits, children in node.switches.items():
                pages.update({(len(switches), value): child for value, child in children.items()})
                switches.append(bits)
        self._switches_of, self._switch_fields = Lists.of(lists), Fields(switches)
        self._pages = PairTable(pages)

    def _forget_ids(self, buses: tuple[str, ...]) -> None:
        self._buses = buses
        self._slot_addresses = np.full(1 << _SLOT_BITS, -1, np.int64)
        self._slot_nodes = np.zeros(1 << _SLOT_BITS, np.intp)

    def find(self, bus: str, frame_id: int) -> int:
        for mask in self._masks:
            if node := self.messages.get((bus, mask, frame_id & mask)):
                return node
        return 0

    def messages_of(self, frames: Frames) -> np.ndarray:
        if frames.buses != self._buses:
            self._forget_ids(frames.buses)
        addresses = frames.addresses
        slots = (addresses.view(np.uint64) * _SCATTER >> np.uint64(64 - _SLOT_BITS)).view(np.int64)
        nodes = self._slot_nodes.take(slots)
        if (is_new := self._slot_addresses.take(slots) != addresses).any():
            new = np.unique(addresses[is_new])
            found = np.array([self.find(frames.buses[address >> 32], address & 0xFFFFFFFF) for address in new.tolist()])
            nodes[is_new] = found[np.searchsorted(new, addresses[is_new])]
            self._slot_addresses[slots[is_new]], self._slot_nodes[slots[is_new]] = addresses[is_new], nodes[is_new]
        return nodes

    def by_signal(self, rows: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frame, node) pairs -> (frame, signal) pairs. They are sorted by signal, unless one is on several pages."""
        if not self._has_one_node_a_signal:
            return self.signals_of.expand(rows, nodes)
        signals, rows = Lists.grouped(rows, nodes, len(self.nodes)).expand(*self._signals_and_nodes)
        return rows, signals

    def walk(self, messages: np.ndarray, words: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frame, node) pairs: each frame with its message, and with each page that its multiplexers select."""
        rows = np.flatnonzero(messages)
        found = [(rows, messages[rows])]
        if not len(self._switches_of.items):
            return found[0]
        while True:
            rows, switches = self._switches_of.expand(*found[-1])
            if not len(rows):
                break
            pages = self._pages.find(switches, self._switch_fields.read(words, rows, switches))
            keep = (pages > 0) & (lengths[rows] >= self._switch_fields.bytes_needed[switches])
            found.append((rows[keep], pages[keep]))
        return np.concatenate([rows for rows, _ in found]), np.concatenate([nodes for _, nodes in found])
