"""Databases (DBC, KCD, SYM, ARXML) as lists of signals, through cantools."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.streams import Damage, decode_text, read_chunks
from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.databases.labels import meaning_of
from edgevs_runtime.bus.databases.parsing import Message, parse
from edgevs_runtime.bus.databases.protocols import Protocol, has_service_in, protocol_of, transport_of
from edgevs_runtime.bus.frames import EXTENDED
from edgevs_runtime.bus.signals import MAX_PAYLOAD, MAX_SIGNALS, Bits, Layout, Page, Signal, Transport

log = logging.getLogger("edgevs")
MAX_BYTES = 200 << 20
_ON_CHANGE = re.compile(r"(?!.*(?:cycl|period)).*(?:event|spontan|on_?change|on_?write)", re.IGNORECASE)


@dataclass(frozen=True)
class Database:
    path: Path
    signals: tuple[Signal, ...]
    frame_ids: frozenset[int]
    bus: str | None = None  # where the user tied it to one


def load_database(argument: str | Path) -> Database:
    """Load `FILE` or `BUS=FILE`."""
    bus, _, name = str(argument).partition("=")
    path = Path(name) if name and not Path(argument).exists() else Path(argument)
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise EdgevsError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MB for a database. Is it a log?")
    text = decode_text(b"".join(read_chunks(path, Damage())))
    repairs: Counter[str] = Counter()
    losses: list[str] = []
    messages = parse(text, path, repairs, losses)
    signals: dict[str, Signal] = {}
    among_nmea = any(message.j1939 and j1939.is_nmea(message.frame_id) for message in messages)
    for message in messages:
        for signal in _signals(message, protocol_of(message, among_nmea), signals, repairs, losses):
            signals[signal.name] = signal
    if not signals and not re.search(r"(?m)^\s*(?:VERSION|BU_|BO_|FormatVersion)\b|<AUTOSAR|<NetworkDefinition", text):
        raise EdgevsError(f"{path} describes no messages. Expected a DBC, KCD, SYM or ARXML database")
    if not signals:
        log.warning("%s describes no signals", path)
    if len(signals) > MAX_SIGNALS:
        raise EdgevsError(f"{path} has {len(signals):,} signals, past the limit of {MAX_SIGNALS:,}. Split it by bus")
    if repairs:
        log.info(
            "%s: repaired or tolerated: %s", path, ", ".join(f"{kind} ({count})" for kind, count in repairs.items())
        )
    if losses:
        log.warning("%s: left out %s: %s", path, counted(len(losses), "definition"), listed(losses, 2))
    ids = frozenset(message.frame_id for message in messages)
    return Database(path, tuple(signals.values()), ids, bus if path != Path(argument) else None)


def _bits(parsed: Any) -> Bits:
    return Bits(parsed.start, parsed.length, parsed.byte_order == "big_endian")


def _pages(parsed: Any, message: Message) -> tuple[Page, ...] | None:
    """The chain of multiplexers above a signal; None where it is broken."""
    pages: list[Page] = []
    while parsed.multiplexer_ids or parsed.name in message.unplaced:
        switch = next((s for s in message.parsed.signals if s.name == parsed.multiplexer_signal), None)
        if switch is None or parsed.name in message.unplaced or len(pages) > 8:
            return None
        values = {value % (1 << 64) for value in parsed.multiplexer_ids}
        pages.insert(0, Page(_bits(switch), tuple(sorted(values))))
        parsed = switch
    return tuple(pages)


def _why_unusable(parsed: Any, pages: tuple[Page, ...]) -> str | None:
    is_number = 0 < parsed.length <= 64 and (not parsed.is_float or parsed.length in (16, 32, 64))
    if not is_number or _bits(parsed).bytes_needed >= MAX_PAYLOAD:
        return "which is no number that fits a message"
    if any(page.values[0] >> page.switch.length and page.values[0] < 1 << 63 for page in pages):
        return "whose multiplexer value does not fit its multiplexer (check its SG_MUL_VAL_ line)"
    return None


def _signals(
    message: Message, protocol: Protocol, taken: dict[str, Signal], repairs: Counter[str], losses: list[str]
) -> list[Signal]:
    title = message.name
    if any(f"{title}.{name}" in taken for name, _ in message.names.values()):
        title += f"_{message.frame_id & ~EXTENDED:X}"
        repairs["repeated message name"] += 1
    all_pages = [_pages(parsed, message) for parsed in message.parsed.signals]
    outermost = list({pages[0] for pages in all_pages if pages})
    transport = transport_of(message, outermost)
    lacks_length_byte = transport == "isotp" and has_service_in(0, outermost)
    on_change = bool(_ON_CHANGE.match(message.send_type))
    signals: dict[str, Signal] = {}
    used: dict[tuple[Page, ...], int] = {}  # the bits that are taken on each page
    for parsed, pages in zip(message.parsed.signals, all_pages, strict=True):
        name, parsed.unit = message.names[parsed.name]
        while name in signals:
            name += "_2"
            repairs["repeated signal name"] += 1
        if pages is None:
            losses.append(f"{title}.{name}, whose multiplexer is not given (add an SG_MUL_VAL_ line)")
            continue
        if why := _why_unusable(parsed, pages):
            losses.append(f"{title}.{name}, {why}")
            continue
        layout, has_states = _layout(parsed, message, pages, protocol, transport)
        mask = layout.bits.mask
        if mask & used.get(pages, 0):
            repairs["overlapping signal"] += 1
        used[pages] = used.get(pages, 0) | mask
        if layout.bits.bytes_needed > message.length:
            repairs["signal beyond its message's length"] += 1
        if lacks_length_byte:
            layout = _a_byte_later(layout)
        full_name = f"{title}.{name}"
        signals[name] = Signal(full_name, parsed.unit, title, message.ecu, on_change, has_states, layout, message.cycle)
    return list(signals.values())


def _layout(
    parsed: Any, message: Message, pages: tuple[Page, ...], protocol: Protocol, transport: Transport
) -> tuple[Layout, bool]:
    """And whether the signal is a set of states."""
    meaning = meaning_of(parsed, protocol)
    matches_by_pgn = message.j1939 or protocol != "plain"
    layout = Layout(
        frame_id=message.frame_id,
        bits=_bits(parsed),
        kind="float" if parsed.is_float else "signed" if parsed.is_signed else "unsigned",
        scale=float(parsed.scale),
        offset=float(parsed.offset),
        pages=pages,
        not_available=meaning.not_available,
        j1939=matches_by_pgn,
        reserved=meaning.reserved,
        by_destination=matches_by_pgn and j1939.names_a_destination(message.frame_id),
        transport=transport,
    )
    return layout, meaning.has_states


def _a_byte_later(layout: Layout) -> Layout:
    def later(bits: Bits) -> Bits:
        return replace(bits, start=bits.start + 8)

    pages = tuple(replace(page, switch=later(page.switch)) for page in layout.pages)
    return replace(layout, bits=later(layout.bits), pages=pages)
