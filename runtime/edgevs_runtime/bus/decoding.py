"""Frames to signal values: the one decoder, for logs and for the live bus.

It is driven by tables, so a batch costs the same few array operations however many signals are wanted.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bus import containers
from edgevs_runtime.bus.fields import Fields, Ranges, as_words
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.integrity import Guard
from edgevs_runtime.bus.messages import MessageTree
from edgevs_runtime.bus.rejections import Reason, Rejection
from edgevs_runtime.bus.signals import Bits, Layout
from edgevs_runtime.bus.transport import JOINED, Joined, Joiner

_ABSENT = Layout(0, Bits(0, 1))
# Raw values that a signed 64-bit integer does not stand for: kind and length, their bits' type, and their own.
_OTHER_NUMBERS = (
    ("float", 16, np.uint16, np.float16),
    ("float", 32, np.uint32, np.float32),
    ("float", 64, np.uint64, np.float64),
    ("unsigned", 64, np.uint64, np.uint64),
)


class Samples(NamedTuple):
    """Decoded values. Those of one signal are in frame order. NaN says that the signal is missing from now on."""

    frame: np.ndarray
    signal: np.ndarray
    value: np.ndarray

    def only(self, chosen: np.ndarray) -> "Samples":
        return Samples(self.frame[chosen], self.signal[chosen], self.value[chosen])

    def followed_by(self, other: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(self, other, strict=True)))


class Decoder:
    """Decodes `layouts`. A sample's `signal` is an index into them; None stands for one that is not on the bus.

    It remembers counters and fragments, so it must get each frame once, in order.
    """

    def __init__(self, layouts: Sequence[Layout | None]) -> None:
        self.rejected: Counter[Rejection] = Counter()
        self._tree = tree = MessageTree(layouts)
        self._index_signals([layout or _ABSENT for layout in layouts])
        # A signal with invalid values needs every frame, since an older one may hold the last good value.
        self._needs_every_frame = tree.signals_of.largest(self._may_be_invalid)
        self._bytes_needed = tree.signals_of.largest(self._fields.bytes_needed)
        self._joiner = None
        if any(transport in JOINED for transport in tree.transports):
            self._joiner = Joiner(tree.transports, tree.find, tree.j1939_senders, self.rejected)
        header_bytes = np.array([containers.HEADER_BYTES.get(transport, 0) for transport in tree.transports])
        self._header_bytes = header_bytes if header_bytes.any() else None
        rules = {key: rule for key, node in tree.messages.items() if (rule := tree.nodes[node].integrity)}
        self._guard = Guard(rules) if rules else None
        self._rule_of = np.full(len(tree.nodes), -1, np.int16 if len(rules) < 1 << 15 else np.intp)
        self._rule_of[[tree.messages[key] for key in rules]] = np.arange(len(rules))

    def _index_signals(self, layouts: list[Layout]) -> None:
        self._fields = Fields([layout.bits for layout in layouts])
        self._scale = np.array([layout.scale for layout in layouts], float)
        self._offset = np.array([layout.offset for layout in layouts], float)
        self._sign = np.array([1 << (x.bits.length - 1) if x.kind == "signed" else 0 for x in layouts], np.uint64)
        self._invalid = Ranges([layout.invalid_ranges for layout in layouts])
        self._may_be_invalid = self._invalid.has_any | np.array([layout.kind == "float" for layout in layouts], bool)
        self._may_be_infinite = any(x.kind == "float" or abs(x.scale) + abs(x.offset) > 1e280 for x in layouts)
        self._reinterpreted = []
        kinds = [(layout.kind, layout.bits.length) for layout in layouts]
        for kind, length, bits, number in _OTHER_NUMBERS:
            if (kind, length) in kinds:
                self._reinterpreted.append((np.array([own == (kind, length) for own in kinds]), bits, number))

    def inherit(self, old: "Decoder") -> None:
        """Go on with the counts of a decoder of other layouts, and with what it knew of each alive counter."""
        self.rejected.update(old.rejected)
        if self._guard and old._guard:
            self._guard.inherit(old._guard)

    def sample(self, frames: Frames, rows: slice, ticks: np.ndarray | None) -> Samples:
        return self.decode(frames[rows], ticks)

    def decode(self, frames: Frames, ticks: np.ndarray | None = None) -> Samples:
        """Every sample in `frames`; or, given each frame's tick from 0, at least the last one of every tick."""
        messages = self._tree.messages_of(frames)
        if self._header_bytes is None:
            return self._decode_joined(frames, messages, ticks)
        pdus, rows = containers.unpack(frames, self._header_bytes.take(messages))
        samples = self._decode_joined(pdus, messages[rows], None if ticks is None else ticks[rows])
        return samples._replace(frame=rows[samples.frame])

    def _decode_joined(self, frames: Frames, messages: np.ndarray, ticks: np.ndarray | None) -> Samples:
        if self._joiner is None:
            return self._decode_whole(frames, messages, ticks)
        frames, joined = self._joiner.join(frames, messages)
        if not joined:
            return self._decode_whole(frames, messages, ticks)
        long_frames, long_messages, rows = self._long_batch(frames, messages, joined)
        messages[np.isin(messages, long_messages)] = 0
        long = self._decode_whole(long_frames, long_messages, None)
        return self._decode_whole(frames, messages, ticks).followed_by(long._replace(frame=rows[long.frame]))

    def _long_batch(
        self, frames: Frames, messages: np.ndarray, joined: list[Joined]
    ) -> tuple[Frames, np.ndarray, np.ndarray]:
        """The joined messages as wide frames, each with its message and its row in `frames`.

        Single frames of the same messages come along, so that each signal's samples stay in order.
        """
        singles = np.flatnonzero(np.isin(messages, [each.message for each in joined]) & (frames.length > 0)).tolist()
        wholes = sorted(joined + [Joined(r, messages[r], frames.id[r], frames.payload(r)) for r in singles])
        rows, own, ids, payloads = zip(*wholes, strict=True)
        width = (max(map(len, payloads)) + 7) // 8 * 8
        data = np.array(payloads, f"S{width}").view(np.uint8).reshape(-1, width)
        at, lengths = np.array(rows), np.array([len(payload) for payload in payloads])
        long_frames = Frames(frames.time[at], frames.bus[at], np.array(ids, np.uint32), lengths, data, frames.buses)
        return long_frames, np.array(own), at

    def _decode_whole(self, frames: Frames, messages: np.ndarray, ticks: np.ndarray | None) -> Samples:
        words = as_words(frames.data)
        verdict = self._guard.judge(frames, words, self._rule_of.take(messages)) if self._guard else None
        if verdict is None:
            return self._decode_sound(frames, words, messages, ticks)
        self._count(frames[verdict.corrupt], "checksum")
        self._count(frames[verdict.frozen], "counter")
        self._count(frames[verdict.contested], "senders")
        rows, signals = self._tree.all_signals_of.expand(verdict.given_up, messages[verdict.given_up])
        messages[verdict.corrupt] = messages[verdict.frozen] = messages[verdict.contested] = 0
        missing = Samples(rows, signals, np.full(len(rows), np.nan))
        samples = self._decode_sound(frames, words, messages, ticks).followed_by(missing)
        return samples.only(np.argsort(samples.frame, kind="stable"))

    def _count(self, frames: Frames, reason: Reason) -> None:
        for address, count in Counter(frames.addresses.tolist()).items():
            self.rejected[Rejection(frames.buses[address >> 32], address & 0xFFFFFFFF, reason)] += count

    def _decode_sound(
        self, frames: Frames, words: np.ndarray, messages: np.ndarray, ticks: np.ndarray | None
    ) -> Samples:
        rows, nodes = self._tree.walk(messages, words, frames.length)
        fits = frames.length[rows] >= self._bytes_needed[nodes]
        if ticks is None:
            rows, signals = self._tree.by_signal(rows, nodes)
        else:
            rows, signals = self._tree.signals_of.expand(*self._drop_overwritten(rows, nodes, ticks, fits))
        if not fits.all():
            keep = frames.length[rows] >= self._fields.bytes_needed[signals]
            rows, signals = rows[keep], signals[keep]
        return Samples(rows, signals, self._physical(signals, self._fields.read(words, rows, signals)))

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

    def _physical(self, signals: np.ndarray, raw: np.ndarray) -> np.ndarray:
        sign = self._sign.take(signals)
        values = ((raw ^ sign) - sign).view(np.int64).astype(float)
        with np.errstate(all="ignore"):
            for chosen, bits, number in self._reinterpreted:
                these = chosen[signals]
                values[these] = raw[these].astype(bits).view(number)
            values *= self._scale.take(signals)
            values += self._offset.take(signals)
        if self._may_be_infinite:
            values[np.isinf(values)] = np.nan
        values[self._invalid.find(signals, raw)] = np.nan
        return values
