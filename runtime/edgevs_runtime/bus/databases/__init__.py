"""Databases (DBC, KCD, SYM, ARXML) as lists of signals."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.streams import Damage, decode_text, read_chunks
from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.databases import arxml, dbc, library, sym
from edgevs_runtime.bus.databases.definitions import Definition, Message, Remarks
from edgevs_runtime.bus.databases.labels import meaning_of
from edgevs_runtime.bus.databases.protocols import Protocol, has_service_in, protocol_of, transport_of
from edgevs_runtime.bus.frames import EXTENDED
from edgevs_runtime.bus.signals import MAX_PAYLOAD, MAX_SIGNALS, Bits, Layout, Page, Signal, Transport

log = logging.getLogger("edgevs")
MAX_BYTES = 200 << 20
_ON_CHANGE = re.compile(r"(?!.*(?:cycl|period)).*(?:event|spontan|on_?change|on_?write)", re.IGNORECASE)
_READERS = {r"<AUTOSAR": arxml.read, r"<NetworkDefinition": library.read_kcd, r"(?m)^\s*FormatVersion\s*=": sym.read}
_DEEPEST_MULTIPLEXING = 8


@dataclass(frozen=True)
class Database:
    path: Path
    signals: tuple[Signal, ...]
    frame_ids: frozenset[int]
    bus: str | None = None  # where the user tied it to one
    value_tables: dict[str, dict[float, str]] = field(default_factory=dict, compare=False)  # by signal and value
    networks: tuple["Database", ...] = ()  # if the file describes several buses: each as a database of its own
    network: str = ""  # which of those this is

    @property
    def title(self) -> str:
        """As it is typed after --dbc."""
        return f"{self.path}:{self.network}" if self.network else str(self.path)


def parse_argument(argument: str | Path) -> tuple[str | None, Path, str]:
    """`[BUS=]FILE[:NETWORK]` in its parts."""
    bus, _, name = str(argument).partition("=")
    if not name or Path(argument).exists():
        bus, name = "", str(argument)
    file, _, network = name.rpartition(":")
    if Path(name).exists() or not (Path(file).is_file() or Path(file).parent.is_file()):
        file, network = name, ""
    return bus or None, Path(file), network


def load_database(argument: str | Path) -> Database:
    bus, path, network = parse_argument(argument)
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise EdgevsError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MB for a database. Is it a log?")
    return read_database(b"".join(read_chunks(path, Damage())), path, bus, network)


def read_database(content: bytes, path: Path, bus: str | None = None, network: str = "") -> Database:
    """`path` only names it."""
    text, remarks = decode_text(content), Remarks()
    read = next((read for mark, read in _READERS.items() if re.search(mark, text[:20_000])), None)
    messages = read(text, path, remarks) if read else dbc.read(text, remarks)
    database = _of_networks(messages, path, bus, remarks)
    if not database.signals and not read and not re.search(r"(?m)^\s*(?:VERSION|BU_|BO_)\b", text):
        raise EdgevsError(f"{path} describes no messages. Expected a DBC, KCD, SYM or ARXML database")
    if not database.signals:
        log.warning("%s describes no signals", path)
    if (count := len(database.signals)) > MAX_SIGNALS:
        raise EdgevsError(f"{path} has {count:,} signals, past the limit of {MAX_SIGNALS:,}. Split it by bus")
    if remarks.repairs:
        repairs = ", ".join(f"{kind} ({count})" for kind, count in remarks.repairs.items())
        log.info("%s: repaired or tolerated: %s", path, repairs)
    if remarks.losses:
        log.warning("%s: left out %s: %s", path, counted(len(remarks.losses), "definition"), listed(remarks.losses, 2))
    return _chosen(database, network) if network else database


def _chosen(database: Database, network: str) -> Database:
    networks = {each.network: each for each in database.networks}
    if network not in networks:
        advice = f"It has {listed(list(networks), 8)}" if networks else "It describes only one, so leave the name out"
        raise EdgevsError(f"{database.path} has no bus '{network}'. {advice}")
    return networks[network]


def _of_networks(messages: Sequence[Message], path: Path, bus: str | None, remarks: Remarks) -> Database:
    by_network: dict[str, list[Message]] = {}
    for message in messages:
        by_network.setdefault(message.network, []).append(message)
    if len(by_network) < 2:
        return _of_one_network(messages, path, bus, remarks)
    networks = [replace(_of_one_network(own, path, bus, remarks), network=name) for name, own in by_network.items()]
    signals = {signal.name: signal for network in networks for signal in network.signals}
    tables = {name: table for network in networks for name, table in network.value_tables.items()}
    ids = frozenset(message.frame_id for message in messages)
    return Database(path, tuple(signals.values()), ids, bus, tables, tuple(networks))


def _of_one_network(messages: Sequence[Message], path: Path, bus: str | None, remarks: Remarks) -> Database:
    signals: dict[str, Signal] = {}
    tables = {}
    among_nmea = any(message.j1939 and j1939.is_nmea(message.frame_id) for message in messages)
    for message in messages:
        for signal, own in _signals(message, protocol_of(message, among_nmea), signals, remarks):
            signals[signal.name] = signal
            if own.labels:
                tables[signal.name] = {_physical(raw, own): label for raw, label in own.labels.items()}
    return Database(path, tuple(signals.values()), frozenset(message.frame_id for message in messages), bus, tables)


def _physical(raw: int, signal: Definition) -> float:
    """A label's raw value may be written signed or not."""
    sign_bit = signal.is_signed << (signal.length - 1)
    return ((raw % (1 << signal.length) ^ sign_bit) - sign_bit) * signal.scale + signal.offset


def _pages(signal: Definition) -> tuple[Page, ...] | None:
    """The chain of multiplexers above a signal; None where it is broken."""
    pages: list[Page] = []
    while signal.switch_values:
        if signal.switch is None or len(pages) > _DEEPEST_MULTIPLEXING:
            return None
        values = {value % (1 << 64) for value in signal.switch_values}
        pages.insert(0, Page(signal.switch.bits, tuple(sorted(values))))
        signal = signal.switch
    return tuple(pages)


def _fits(bits: Bits, first_byte: int = 0) -> bool:
    return 0 < bits.length <= 64 and bits.start >= 0 and 0 < first_byte + bits.bytes_needed < MAX_PAYLOAD


def _why_unusable(signal: Definition, pages: tuple[Page, ...], first_byte: int) -> str | None:
    is_number = (not signal.is_float or signal.length in (16, 32, 64)) and math.isfinite(signal.scale + signal.offset)
    if not is_number or not all(_fits(bits, first_byte) for bits in (signal.bits, *(page.switch for page in pages))):
        return "which is no number that fits a message"
    if any(page.values[0] >> page.switch.length and page.values[0] < 1 << 63 for page in pages):
        return "whose multiplexer value does not fit its multiplexer (check its SG_MUL_VAL_ line)"
    return None


def _signals(
    message: Message, protocol: Protocol, taken: dict[str, Signal], remarks: Remarks
) -> list[tuple[Signal, Definition]]:
    title = message.name
    if any(f"{title}.{own.name}" in taken for own in message.signals):
        title += f"_{message.frame_id & ~EXTENDED:X}"
        remarks.repairs["repeated message name"] += 1
    all_pages = [_pages(own) for own in message.signals]
    outermost = list({pages[0] for pages in all_pages if pages and _fits(pages[0].switch)})
    transport = transport_of(message, outermost)
    lacks_length_byte = transport == "isotp" and has_service_in(0, outermost)
    on_change = bool(_ON_CHANGE.match(message.send_type))
    signals: dict[str, tuple[Signal, Definition]] = {}
    used: dict[tuple[Page, ...], int] = {}  # the bits that are taken on each page
    for own, pages in zip(message.signals, all_pages, strict=True):
        name = own.name
        while name in signals:
            name += "_2"
            remarks.repairs["repeated signal name"] += 1
        if pages is None:
            remarks.losses.append(f"{title}.{name}, whose multiplexer is not given (add an SG_MUL_VAL_ line)")
            continue
        if why := _why_unusable(own, pages, message.first_byte):
            remarks.losses.append(f"{title}.{name}, {why}")
            continue
        layout, has_states = _layout(own, message, pages, protocol, transport)
        mask = layout.bits.mask
        if mask & used.get(pages, 0):
            remarks.repairs["overlapping signal"] += 1
        used[pages] = used.get(pages, 0) | mask
        if layout.bits.bytes_needed > message.length:
            remarks.repairs["signal beyond its message's length"] += 1
        layout = _placed(layout, message.first_byte + lacks_length_byte, message.page)
        signal = Signal(f"{title}.{name}", own.unit, title, message.ecu, on_change, has_states, layout, message.cycle)
        signals[name] = signal, own
    return list(signals.values())


def _layout(
    signal: Definition, message: Message, pages: tuple[Page, ...], protocol: Protocol, transport: Transport
) -> tuple[Layout, bool]:
    """And whether the signal is a set of states."""
    meaning = meaning_of(signal, protocol)
    matches_by_pgn = message.j1939 or protocol != "plain"
    layout = Layout(
        frame_id=message.frame_id,
        bits=signal.bits,
        kind="float" if signal.is_float else "signed" if signal.is_signed else "unsigned",
        scale=signal.scale,
        offset=signal.offset,
        pages=pages,
        not_available=meaning.not_available,
        j1939=matches_by_pgn,
        reserved=meaning.reserved,
        by_destination=matches_by_pgn and j1939.names_a_destination(message.frame_id),
        transport=transport,
    )
    return layout, meaning.has_states


def _placed(layout: Layout, first_byte: int, outermost: Page | None) -> Layout:
    """Of a message that begins later in its payload, or is not always there."""
    if not first_byte and not outermost:
        return layout

    def later(bits: Bits) -> Bits:
        return replace(bits, start=bits.start + 8 * first_byte)

    pages = [replace(page, switch=later(page.switch)) for page in layout.pages]
    return replace(layout, bits=later(layout.bits), pages=tuple([outermost, *pages] if outermost else pages))
