"""The tables by which the C decodes frames. edgevs_bus.h declares them."""

from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.text import NONE, Code, Rows, Table, hexadecimal, int64
from edgevs_runtime.bus import integrity, j1939, transport
from edgevs_runtime.bus.messages import MessageTree, Node
from edgevs_runtime.bus.signals import AliveCounter, Bits, Checksum, Integrity, Layout, Page

KINDS = {"unsigned": "EDGEVS_UNSIGNED", "signed": "EDGEVS_SIGNED", "float": "EDGEVS_FLOAT"}
TRANSPORTS = {
    "none": "EDGEVS_ONE_FRAME",
    "j1939": "EDGEVS_J1939",
    "isotp": "EDGEVS_ISOTP",
    "fast-packet": "EDGEVS_FAST_PACKET",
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
    Integrity: "counter checksum",
    AliveCounter: "bits looks_back repeats",
    Checksum: "bits method covered constants negated polynomial reflected padding",
}
RECEIVERS_AT_ONCE = 4  # of a multi-frame message that counts whoever it goes to
_FLOAT_LENGTHS = (16, 32, 64)


def bytes_needed(layouts: list[Layout]) -> int:
    """How far into their message these signals, their multiplexers and its integrity checks reach."""
    reaches = [layout.bits.bytes_needed for layout in layouts]
    reaches += [page.switch.bytes_needed for layout in layouts for page in layout.pages]
    for rule in (layout.integrity for layout in layouts if layout.integrity):
        reaches.append(rule.counter.bits.bytes_needed if rule.counter else 0)
        reaches.append(rule.checksum.bytes_needed if rule.checksum else 0)
    return max(reaches)


class FrameTables:
    def __init__(self, selection: Selection) -> None:
        self._input_constants = list(selection.input_constants.values())
        self._layouts = {place: layout for place, layout in enumerate(selection.layouts) if layout}
        self._messages = Table("const edgevs_message edgevs_messages")
        self._fields = Table("const edgevs_field edgevs_fields")
        self._pages = Table("const edgevs_page edgevs_pages")
        self._raw_ranges = Table("const edgevs_raw_range edgevs_raw_ranges")
        self._integrities = Table("const edgevs_integrity edgevs_integrities")
        self._constants = Table("const uint32_t edgevs_checksum_constants")
        self._transfers = self._payload_bytes = 0
        tree = MessageTree(selection.layouts)
        for bus, mask, frame_id in sorted(tree.messages, key=lambda key: -key[1]):  # an exact id goes before a PGN
            node = tree.nodes[tree.messages[bus, mask, frame_id]]
            self._add_message(selection.bus_constants[bus], mask, frame_id, node)

    @property
    def files(self) -> dict[str, str]:
        tables = [self._messages, self._fields, self._pages, self._raw_ranges, self._integrities, self._constants]
        return {
            "edgevs_bus_rules.h": text.header("edgevs_bus_rules.h", [text.defines(_rules())]),
            "edgevs_bus_tables.c": text.source(['"edgevs_bus.h"'], tables),
        }

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "MESSAGES": len(self._messages),
            "GUARDS": len(self._integrities),
            "TRANSFERS": self._transfers,
            "PAYLOAD_BYTES": self._payload_bytes,
        }

    def _add_message(self, bus: Code, mask: int, frame_id: int, node: Node) -> None:
        message = {
            "bus": bus,
            "id": hexadecimal(frame_id),
            "mask": hexadecimal(mask),
            "transport": Code(TRANSPORTS[node.transport]),
            "integrity": self._integrities.add(self._integrity(node.integrity)) if node.integrity else NONE,
            "fields": self._fields.extend([self._field(place) for place in node.all_signals]),
        }
        self._messages.add(message)
        if node.transport != "none":
            layouts = [self._layouts[place] for place in node.all_signals]
            self._payload_bytes = max(self._payload_bytes, bytes_needed(layouts))
            # J1939 can also send a broadcast's message to one receiver.
            has_one_receiver = node.transport != "j1939" and mask & j1939.DESTINATION
            self._transfers += 1 if has_one_receiver else RECEIVERS_AT_ONCE

    def _field(self, place: int) -> dict[str, object]:
        layout = self._layouts[place]
        return {
            "input": self._input_constants[place],
            "bits": _bits(layout.bits),
            "kind": _kind(layout),
            "scale": float(layout.scale),
            "offset": float(layout.offset),
            "pages": self._pages.extend([(_bits(page.switch), self._values_of(page)) for page in layout.pages]),
            "invalid": self._raw_ranges.extend(layout.invalid_ranges),
        }

    def _values_of(self, page: Page) -> Rows:
        runs: list[tuple[int, int]] = []
        for value in sorted({value for value in page.values if value < 1 << page.switch.length}):
            first = runs.pop()[0] if runs and runs[-1][1] == value - 1 else value
            runs.append((first, value))
        return self._raw_ranges.extend(runs)

    def _integrity(self, rule: Integrity) -> dict[str, object]:
        fields: dict[str, object] = {"counter": (0, 0, False)}
        if counter := rule.counter:
            fields["counter"] = _bits(counter.bits)
            fields["looks_back_two"] = counter.looks_back == 2
            fields["repeats"] = counter.repeats
        if checksum := rule.checksum:
            fields["checksum"] = _bits(checksum.bits)
            fields["method"] = Code(METHODS[checksum.method])
            fields["covered"] = hexadecimal(sum(1 << byte for byte in checksum.covered))
            fields["bytes_needed"] = max(checksum.bytes_needed, counter.bits.bytes_needed if counter else 0)
            fields["constants"] = self._constants.extend(map(hexadecimal, checksum.constants))
            fields["is_negated"] = checksum.negated
            fields |= _crc(checksum) if checksum.method == "crc" else {}
        return fields


def _bits(bits: Bits) -> tuple[int, int, bool]:
    return bits.end - bits.length, bits.length, bits.big_endian


def _kind(layout: Layout) -> Code:
    if layout.kind != "float":
        return Code(KINDS[layout.kind])
    if layout.bits.length not in _FLOAT_LENGTHS:
        return Code(KINDS["unsigned"])
    return Code(f"{KINDS['float']}{layout.bits.length}")


def _crc(checksum: Checksum) -> dict[str, object]:
    width = checksum.bits.length
    digits = f"{checksum.polynomial % (1 << width):0{width}b}"
    return {
        "polynomial": hexadecimal(int(digits[::-1] if checksum.reflected else digits, 2)),
        "is_reflected": checksum.reflected,
        "padding": checksum.padding,
    }


def _rules() -> dict[str, object]:
    """The constants of the Python runtime, so that each is stated once."""
    return {
        "PATIENCE_US": int64(integrity.PATIENCE),
        "ISOTP_WAIT_US": transport.ISOTP_WAIT,
        "FAST_PACKET_WAIT_US": transport.FAST_PACKET_WAIT,
        "BROADCAST_WAIT_US": transport.BROADCAST_WAIT,
        "CONNECTION_WAIT_US": transport.CONNECTION_WAIT,
        "FAST_PACKET_BYTES": transport.FAST_PACKET_BYTES,
        "J1939_BYTES": transport.J1939_BYTES,
        "J1939_SENDER": hexadecimal(j1939.SENDER),
        "J1939_DESTINATION": hexadecimal(j1939.DESTINATION),
        "J1939_FORMAT": hexadecimal(j1939.FORMAT),
        "J1939_ANNOUNCEMENT": hexadecimal(j1939.ANNOUNCEMENT),
        "J1939_PACKET": hexadecimal(j1939.PACKET),
        "J1939_BROADCAST": hexadecimal(j1939.BROADCAST),
        "J1939_REQUEST_TO_SEND": hexadecimal(j1939.REQUEST_TO_SEND),
        "J1939_ABORT": hexadecimal(j1939.ABORT),
    }
