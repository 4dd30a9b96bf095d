"""Values to frames, as their senders would make them. The self-check is made of these."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from edgevs_exporters.ecu.frame_tables import bytes_needed
from edgevs_runtime.bus import checksums, containers, j1939
from edgevs_runtime.bus.frames import Frame
from edgevs_runtime.bus.messages import Key, message_key
from edgevs_runtime.bus.signals import Bits, Layout

_EVERYONE = 0xFF00  # as a J1939 destination
_LOW_PRIORITY = 7 << 26


class Senders:
    """Those of all the messages that `layouts` are in. They keep their alive counters."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self._layouts = layouts
        self._sent: Counter[Key] = Counter()

    def frames(self, time: int, values: Mapping[int, float]) -> list[Frame]:
        """Frames that carry these values, which are keyed by their layouts' places."""
        frames = []
        for key in dict.fromkeys(message_key(self._layouts[place]) for place in values):
            own = {place: x for place, x in enumerate(self._layouts) if place in values and message_key(x) == key}
            for pages in dict.fromkeys(layout.pages for layout in own.values()):
                # Signals of outer pages are in the frames of inner ones too.
                carried = {x: values[place] for place, x in own.items() if x.pages == pages[: len(x.pages)]}
                frames += self._message(time, key, carried)
        return frames

    def _message(self, time: int, key: Key, values: Mapping[Layout, float]) -> list[Frame]:
        layouts = list(values)
        first, size = layouts[0], max(bytes_needed(layouts), 8)
        number = (size - 1) & 0xFF if first.transport == "isotp" else 0
        for layout, value in values.items():
            number = _with_field(number, layout.bits, _raw(layout, value))
        for page in (page for layout in layouts for page in layout.pages if page.values):
            number = _with_field(number, page.switch, page.values[0])
        if header := containers.HEADER_BYTES.get(first.transport):
            number = _with_field(number, Bits(8 * (header - 1), 8), size - header)
        payload, count = number.to_bytes(size, "little"), self._sent[key]
        self._sent[key] += 1
        if first.integrity:
            payload = checksums.stamped(payload, first.integrity, count)
        return [Frame(time, first.bus, frame_id, data) for frame_id, data in _fragments(first, payload, count)]


def _raw(layout: Layout, value: float) -> int:
    length = layout.bits.length
    number = (value - layout.offset) / layout.scale if layout.scale else 0.0
    if layout.kind == "float" and length in (16, 32, 64):
        with np.errstate(over="ignore"):
            return int.from_bytes(np.array(number, f"<f{length // 8}").tobytes(), "little")
    lowest = -(1 << (length - 1)) if layout.kind == "signed" else 0
    highest = lowest + (1 << length) - 1
    return min(max(round(number), lowest), highest) if math.isfinite(number) else 0


def _with_field(payload: int, bits: Bits, raw: int) -> int:
    field = sum((raw >> place & 1) << position for place, position in enumerate(bits.positions))
    return payload & ~bits.mask | field


def _fragments(layout: Layout, payload: bytes, count: int) -> Iterator[tuple[int, bytes]]:
    """Ids and data."""
    frame_id, size = layout.frame_id, len(payload)
    if layout.transport == "isotp" and size > 8:  # the payload begins with the low byte of the length of the rest
        yield frame_id, bytes([0x10 | (size - 1) >> 8]) + payload[:7]
        for number, piece in enumerate(_sevens(payload[7:]), 1):
            yield frame_id, bytes([0x20 | number % 16]) + piece
    elif layout.transport == "fast-packet":
        for number, piece in enumerate(_sevens(bytes([size & 0xFF]) + payload)):
            yield frame_id, bytes([count % 8 << 5 | number % 32]) + piece
    elif layout.transport == "j1939" and size > 8:
        yield from _j1939_fragments(frame_id, payload)
    else:
        yield frame_id, payload[:64]


def _j1939_fragments(frame_id: int, payload: bytes) -> Iterator[tuple[int, bytes]]:
    destination = frame_id & j1939.DESTINATION if j1939.has_destination(frame_id) else _EVERYONE
    nodes = _LOW_PRIORITY | destination | frame_id & j1939.SENDER
    kind = j1939.BROADCAST if destination == _EVERYONE else j1939.REQUEST_TO_SEND
    pieces = _sevens(payload)
    counts = len(payload).to_bytes(2, "little") + bytes([len(pieces) & 0xFF, 0xFF])
    yield j1939.ANNOUNCEMENT | nodes, bytes([kind]) + counts + j1939.pgn(frame_id).to_bytes(3, "little")
    for number, piece in enumerate(pieces, 1):
        yield j1939.PACKET | nodes, bytes([number & 0xFF]) + piece


def _sevens(payload: bytes) -> list[bytes]:
    return [payload[start : start + 7].ljust(7, b"\xff") for start in range(0, len(payload), 7)]
