"""Databases (DBC, KCD, SYM, ARXML) as lists of signals, through cantools."""

import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.streams import Damage, decode_text, read_chunks
from edgevs_runtime.bus.databases.parsing import Message, parse
from edgevs_runtime.bus.frames import EXTENDED
from edgevs_runtime.bus.signals import MAX_SIGNALS, Bits, Layout, Page, Signal

log = logging.getLogger("edgevs")
MAX_BYTES = 200 << 20
_NOT_AVAILABLE = re.compile(r"(?:.*[ _])?sna|(?:signal|value|data)?[ _]?(?:not[ _-]?available|invalid|error)|n/a", re.I)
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
    for message in messages:
        for signal in _signals(message, signals, repairs, losses):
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


def _not_available(parsed: Any, j1939: bool) -> tuple[tuple[int, ...], bool]:
    """The raw values that are no measurement, and whether the signal is a set of states."""
    labels = {int(raw) % (1 << parsed.length): str(text).strip() for raw, text in (parsed.choices or {}).items()}
    invalid = {raw for raw, text in labels.items() if _NOT_AVAILABLE.fullmatch(text)}
    others = len(labels) - len(invalid)
    measures = parsed.scale != 1 or parsed.offset != 0 or (parsed.unit or "").strip(" -") != ""
    has_states = bool(labels) and (
        len(labels) >= 0.75 * (1 << parsed.length) or (not measures and (others > 2 or (others and parsed.length < 8)))
    )
    if has_states or parsed.is_float:
        invalid = set()
    if j1939 and parsed.length > 1 and not parsed.is_signed:
        invalid.add((1 << parsed.length) - 1)
    return tuple(sorted(invalid)), bool(has_states)


def _signals(message: Message, taken: dict[str, Signal], repairs: Counter[str], losses: list[str]) -> list[Signal]:
    title = message.name
    if any(f"{title}.{name}" in taken for name, _ in message.names.values()):
        title += f"_{message.frame_id & ~EXTENDED:X}"
        repairs["repeated message name"] += 1
    signals: list[Signal] = []
    used: dict[tuple[Page, ...], int] = {}  # the bits that are taken on each page
    for parsed in message.parsed.signals:
        (name, parsed.unit), bits, pages = message.names[parsed.name], _bits(parsed), _pages(parsed, message)
        while any(signal.bare_name == name for signal in signals):
            name += "_2"
            repairs["repeated signal name"] += 1
        if pages is None:
            losses.append(f"{title}.{name}, whose multiplexer is not given (add an SG_MUL_VAL_ line)")
            continue
        if not 0 < bits.length <= 64 or bits.end > 512 or (parsed.is_float and bits.length not in (16, 32, 64)):
            losses.append(f"{title}.{name}, which is no number that fits a frame")
            continue
        mask = bits.mask
        if mask & used.get(pages, 0):
            repairs["overlapping signal"] += 1
        used[pages] = used.get(pages, 0) | mask
        if bits.end > 8 * message.length:
            repairs["signal beyond its message's length"] += 1
        invalid, has_states = _not_available(parsed, message.j1939)
        kind: Any = "float" if parsed.is_float else "signed" if parsed.is_signed else "unsigned"
        scale, offset = float(parsed.scale), float(parsed.offset)
        layout = Layout(message.frame_id, bits, kind, scale, offset, pages, invalid, message.j1939)
        on_change = bool(_ON_CHANGE.match(message.send_type))
        signals.append(Signal(f"{title}.{name}", parsed.unit, title, message.ecu, on_change, has_states, layout))
    return signals
