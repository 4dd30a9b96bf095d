"""The tables by which the C decodes frames. edgevs_bus.h declares them."""

from collections.abc import Iterable

from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.text import Code, Table, hexadecimal, int64
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus import containers, integrity, isotp, j1939, senders, transport
from edgevs_runtime.bus.messages import MessageTree, Node
from edgevs_runtime.bus.signals import AliveCounter, Bits, Checksum, Integrity, Layout, OneSender, Page, Watched

KINDS = {"unsigned": "EDGEVS_UNSIGNED", "signed": "EDGEVS_SIGNED", "float": "EDGEVS_FLOAT"}
TRANSPORTS = {
    "none": "EDGEVS_ONE_FRAME",
    "j1939": "EDGEVS_J1939",
    "isotp": "EDGEVS_ISOTP",
    "fast-packet": "EDGEVS_FAST_PACKET",
    "container": "EDGEVS_CONTAINER",
    "long-container": "EDGEVS_LONG_CONTAINER",
}
METHODS = {
    "sum": "EDGEVS_SUM",
    "nibble-sum": "EDGEVS_NIBBLE_SUM",
    "xor": "EDGEVS_XOR",
    "nibble-xor": "EDGEVS_NIBBLE_XOR",
    "crc": "EDGEVS_CRC",
}
IMPLEMENTED: dict[type, str] = {  # the fields of a manifest that the tables hold
    Layout: "frame_id bits kind scale offset pages not_available j1939 bus reserved by_destination transport integrity",
    Bits: "start length big_endian",
    Page: "switch values",
    Integrity: "counter checksum senders",
    AliveCounter: "bits looks_back repeats",
    Checksum: "bits method covered constants negated polynomial reflected padding",
    OneSender: "window_bits step most_detours most_frames most_reversals watched",
    Watched: "bits is_signed jump",
}
RECEIVERS_AT_ONCE = 4  # of a multi-frame message that counts whoever it goes to
_FLOAT_LENGTHS = (16, 32, 64)
_NO_ROW = 0xFFFF
_NO_BITS = (0, 0, False)
_DECLARATIONS = {  # by the constant that has the table's length
    "MESSAGES": "edgevs_message edgevs_messages",
    "FIELDS": "edgevs_field edgevs_fields",
    "PAGES": "edgevs_page edgevs_pages",
    "RAW_RANGES": "edgevs_raw_range edgevs_raw_ranges",
    "GUARDS": "edgevs_integrity edgevs_integrities",
    "CHECKSUMS": "edgevs_checksum edgevs_checksums",
    "CHECKSUM_CONSTANTS": "uint32_t edgevs_checksum_constants",
    "WATCHED_MESSAGES": "edgevs_one_sender edgevs_one_senders",
    "WATCHED_FIELDS": "edgevs_watched edgevs_watched_fields",
}


def bytes_needed(layouts: list[Layout]) -> int:
    """How far into their message these signals, their multiplexers and its integrity checks reach."""
    reaches = [layout.bits.bytes_needed for layout in layouts]
    reaches += [page.switch.bytes_needed for layout in layouts for page in layout.pages]
    for rule in (layout.integrity for layout in layouts if layout.integrity):
        reaches.append(senders.bytes_needed(rule))
        reaches.append(rule.checksum.bytes_needed if rule.checksum else 0)
    return max(reaches)


class FrameTables:
    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._input_constants = list(selection.input_constants.values())
        self._layouts = {place: layout for place, layout in enumerate(selection.layouts) if layout}
        self._tables = {name: Table(f"const {declaration}") for name, declaration in _DECLARATIONS.items()}
        self._transfers = self._payload_bytes = 0
        tree = MessageTree(selection.layouts)
        for bus, mask, frame_id in sorted(tree.messages, key=lambda key: -key[1]):  # an exact id goes before a PGN
            node = tree.nodes[tree.messages[bus, mask, frame_id]]
            self._add_message(selection.bus_constants[bus], mask, frame_id, node)

    @property
    def files(self) -> dict[str, str]:
        return {
            "edgevs_bus_rules.h": text.header("edgevs_bus_rules.h", [text.defines(self._needs() | _rules())]),
            "edgevs_bus_tables.c": text.source(['"edgevs_bus.h"'], self._tables.values()),
        }

    @property
    def sizes(self) -> dict[str, int]:
        """None is 0, since C has no empty arrays."""
        sizes = {name: len(table) for name, table in self._tables.items()}
        sizes |= {"TRANSFERS": self._transfers, "PAYLOAD_BYTES": self._payload_bytes}
        return {name: max(size, 1) for name, size in sizes.items()}

    def _needs(self) -> dict[str, object]:
        """What is false here costs no flash."""
        layouts = self._layouts.values()
        transports = {layout.transport for layout in layouts}
        fields = [bits for x in layouts for bits in (x.bits, *(page.switch for page in x.pages))]
        tables = ("MESSAGES", "PAGES", "RAW_RANGES", "GUARDS", "CHECKSUMS", "WATCHED_MESSAGES")
        return {f"HAS_{name}": len(self._tables[name]) > 0 for name in tables} | {
            "HAS_FLOATS": any(_kind(layout) == "float" for layout in layouts),
            "HAS_ISOTP": "isotp" in transports,
            "HAS_FAST_PACKETS": "fast-packet" in transports,
            "HAS_J1939": "j1939" in transports,
            "HAS_CONTAINERS": not transports.isdisjoint(containers.HEADER_BYTES),
            "WIDEST_FIELD": max((bits.length for bits in fields), default=0),
        }

    def _add(self, table: str, rows: Iterable[object]) -> tuple[int, int]:
        """Gives the first of the new rows, and their end."""
        first, end = self._tables[table].extend(rows)
        if end >= _NO_ROW:
            raise EdgevsError(
                f"{self._selection.bundle.path} has more {table.lower().replace('_', ' ')} than the limit of "
                f"{_NO_ROW - 1:,} for C. Choose fewer sensors with --sensors"
            )
        return first, end

    def _row(self, table: str, row: object) -> int:
        return self._add(table, [row])[0]

    def _add_message(self, bus: Code, mask: int, frame_id: int, node: Node) -> None:
        rule = node.integrity or Integrity()
        message = {
            "mask": hexadecimal(mask),
            "id": hexadecimal(frame_id),
            "fields": self._add("FIELDS", [self._field(place) for place in node.all_signals]),
            "integrity": self._guard(rule),
            "one_sender": self._one_sender(rule),
            "bus": bus,
            "transport": Code(TRANSPORTS[node.transport]),
        }
        self._row("MESSAGES", message)
        if node.transport in transport.JOINED:
            layouts = [self._layouts[place] for place in node.all_signals]
            self._payload_bytes = max(self._payload_bytes, bytes_needed(layouts))
            # J1939 can also send a broadcast's message to one receiver.
            has_one_receiver = node.transport != "j1939" and mask & j1939.DESTINATION
            self._transfers += 1 if has_one_receiver else RECEIVERS_AT_ONCE

    def _field(self, place: int) -> dict[str, object]:
        layout = self._layouts[place]
        zero, offset = _zero_and_offset(layout, self._selection.needs_double)
        return {
            "scale": self._selection.real(layout.scale),
            "offset": self._selection.real(offset),
            "zero": hexadecimal(zero),
            "pages": self._add("PAGES", [(_bits(page.switch), self._values_of(page)) for page in layout.pages]),
            "invalid": self._ranges(layout.invalid_ranges),
            "bits": _bits(layout.bits),
            "input": self._input_constants[place],
            "kind": Code(KINDS[_kind(layout)]),
        }

    def _ranges(self, ranges: list[tuple[int, int]]) -> tuple[int, int]:
        return self._add("RAW_RANGES", [(hexadecimal(first), hexadecimal(last)) for first, last in ranges])

    def _values_of(self, page: Page) -> tuple[int, int]:
        runs: list[tuple[int, int]] = []
        for value in sorted({value for value in page.values if value < 1 << page.switch.length}):
            first = runs.pop()[0] if runs and runs[-1][1] == value - 1 else value
            runs.append((first, value))
        return self._ranges(runs)

    def _guard(self, rule: Integrity) -> int:
        counter = rule.counter
        if not (counter or rule.checksum):
            return _NO_ROW
        guard = {
            "repeats": counter.repeats if counter else 0,
            "counter": _bits(counter.bits) if counter else _NO_BITS,
            "checksum": self._checksum(rule.checksum, counter) if rule.checksum else _NO_ROW,
            "looks_back_two": counter is not None and counter.looks_back == 2,
        }
        return self._row("GUARDS", guard)

    def _checksum(self, checksum: Checksum, counter: AliveCounter | None) -> int:
        covered = sum(1 << byte for byte in checksum.covered)
        row = {
            "covered": tuple(covered.to_bytes(8, "little")),
            "polynomial": hexadecimal(_polynomial(checksum)),
            "bits": _bits(checksum.bits),
            "constants": self._add("CHECKSUM_CONSTANTS", map(hexadecimal, checksum.constants)),
            "method": Code(METHODS[checksum.method]),
            "padding": checksum.padding if checksum.method == "crc" else 0,
            "bytes_needed": max(checksum.bytes_needed, counter.bits.bytes_needed if counter else 0),
            "is_negated": checksum.negated,
            "is_reflected": checksum.reflected,
        }
        return self._row("CHECKSUMS", row)

    def _one_sender(self, rule: Integrity) -> int:
        if (own := rule.senders) is None:
            return _NO_ROW
        watched = [(hexadecimal(each.jump), hexadecimal(each.sign_bit), _bits(each.bits)) for each in own.watched]
        row = {
            "counter": _bits(rule.counter.bits) if rule.counter else _NO_BITS,
            "watched": self._add("WATCHED_FIELDS", watched),
            "step": own.step,
            "most_detours": own.most_detours,
            "most_frames": own.most_frames,
            "most_reversals": own.most_reversals,
            "window_bits": own.window_bits,
            "bytes_needed": senders.bytes_needed(rule),
        }
        return self._row("WATCHED_MESSAGES", row)


def _bits(bits: Bits) -> tuple[int, int, bool]:
    return bits.end - bits.length, bits.length, bits.big_endian


def _kind(layout: Layout) -> str:
    return "unsigned" if layout.kind == "float" and layout.bits.length not in _FLOAT_LENGTHS else layout.kind


def _zero_and_offset(layout: Layout, in_double: bool) -> tuple[int, float]:
    """The raw value that is subtracted before the scale, and the offset that is then left.

    In float, the offset is subtracted as a whole number where it can be, so that values near zero keep their digits.
    """
    length = layout.bits.length
    sign_bit = 1 << (length - 1) if layout.kind == "signed" else 0
    steps = -layout.offset / layout.scale if layout.scale else 0.0
    if in_double or _kind(layout) == "float" or not abs(steps) < 1 << length:
        return sign_bit, layout.offset
    zero = min(max(sign_bit + round(steps), 0), (1 << length) - 1)
    return zero, (zero - sign_bit) * layout.scale + layout.offset


def _polynomial(checksum: Checksum) -> int:
    width = checksum.bits.length
    digits = f"{checksum.polynomial % (1 << width):0{width}b}"
    return int(digits[::-1] if checksum.reflected else digits, 2)


def _rules() -> dict[str, object]:
    """The constants of the Python runtime, so that each is stated once."""
    return {
        "PATIENCE_US": int64(integrity.PATIENCE),
        "HELD_WINDOWS": hexadecimal(senders.HELD_WINDOWS),
        "MOST_GROWTH": hexadecimal(senders.MOST_GROWTH),
        "NEAR": hexadecimal(senders.NEAR),
        "ISOTP_GO_ON": hexadecimal(isotp.GO_ON),
        "ISOTP_WAIT": hexadecimal(isotp.WAIT),
        "ISOTP_FIRST_SHORT_ID": hexadecimal(isotp.SHORT_IDS.start),
        "ISOTP_END_OF_SHORT_IDS": hexadecimal(isotp.SHORT_IDS.stop),
        "ISOTP_SHORT_PEER": hexadecimal(isotp.SHORT_PEER),
        "ISOTP_LONG_IDS": hexadecimal(isotp.LONG_IDS),
        "ISOTP_WAIT_US": transport.ISOTP_WAIT,
        "FAST_PACKET_WAIT_US": transport.FAST_PACKET_WAIT,
        "BROADCAST_WAIT_US": transport.BROADCAST_WAIT,
        "CONNECTION_WAIT_US": transport.CONNECTION_WAIT,
        "FAST_PACKET_BYTES": hexadecimal(transport.FAST_PACKET_BYTES),
        "J1939_BYTES": hexadecimal(transport.J1939_BYTES),
        "J1939_SENDER": hexadecimal(j1939.SENDER),
        "J1939_DESTINATION": hexadecimal(j1939.DESTINATION),
        "J1939_FORMAT": hexadecimal(j1939.FORMAT),
        "J1939_ANNOUNCEMENT": hexadecimal(j1939.ANNOUNCEMENT),
        "J1939_PACKET": hexadecimal(j1939.PACKET),
        "J1939_BROADCAST": hexadecimal(j1939.BROADCAST),
        "J1939_REQUEST_TO_SEND": hexadecimal(j1939.REQUEST_TO_SEND),
        "J1939_CLEAR_TO_SEND": hexadecimal(j1939.CLEAR_TO_SEND),
        "J1939_ABORT": hexadecimal(j1939.ABORT),
    }
