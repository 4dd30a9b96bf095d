"""A database's text as cantools' messages."""

import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bus.databases.dbc_repair import MessageText, RepairedDbc
from edgevs_runtime.bus.frames import EXTENDED
from edgevs_runtime.bus.python_can import import_can


@dataclass(frozen=True)
class Message:
    """A message of cantools, with what it is called and where it is sent."""

    parsed: Any
    name: str
    frame_id: int
    length: int
    ecu: str
    j1939: bool  # or NMEA 2000
    is_fd: bool
    send_type: str
    cycle: float | None  # seconds
    names: dict[str, tuple[str, str]]  # cantools' name of a signal -> ours, and its unit
    unplaced: frozenset[str] = frozenset()  # multiplexed, but by no known switch
    says_nmea: bool = False
    stated_transport: str = ""


def _load_with_cantools(text: str, kind: str, path: Path) -> list[Any]:
    import_can()
    import cantools

    logging.getLogger("cantools").setLevel(logging.ERROR)
    try:
        database: Any = cantools.database.load_string(text, kind, strict=False, sort_signals=None)
    except Exception as error:  # its parsers raise whatever the text happens to trip
        raise EdgevsError(f"{path} cannot be read as {kind.upper()}: {first_line(error)}. Save it again") from error
    return list(database.messages)


def parse(text: str, path: Path, repairs: Counter[str], losses: list[str]) -> list[Message]:
    marks = {"arxml": r"<AUTOSAR", "kcd": r"<NetworkDefinition", "sym": r"(?m)^\s*FormatVersion\s*="}
    if kind := next((kind for kind, mark in marks.items() if re.search(mark, text[:20_000])), None):
        parsed = _load_with_cantools(text.replace("\r\n", "\n"), kind, path)
        losses += [f"the container message {m.name}" for m in parsed if m.is_container]
        return [_from_cantools(message) for message in parsed]
    dbc = RepairedDbc(text)
    repairs.update(dbc.repairs)
    losses += dbc.losses
    parsed = _load_with_cantools(dbc.text(), "dbc", path)
    return [_from_dbc(dbc, written, message) for written, message in zip(dbc.messages, parsed, strict=True)]


def _seconds(milliseconds: object) -> float | None:
    is_number = re.fullmatch(r"\d{1,9}(?:\.\d*)?", str(milliseconds))
    return (float(str(milliseconds)) / 1000 or None) if is_number else None


def _from_cantools(parsed: Any) -> Message:
    return Message(
        parsed=parsed,
        name=parsed.name,
        frame_id=parsed.frame_id | EXTENDED * parsed.is_extended_frame,
        length=parsed.length,
        ecu="".join(parsed.senders[:1]),
        j1939=parsed.protocol == "j1939",
        is_fd=parsed.is_fd,
        send_type=parsed.send_type or "",
        cycle=_seconds(parsed.cycle_time),
        names={signal.name: (signal.name, signal.unit or "") for signal in parsed.signals},
    )


def _from_dbc(dbc: RepairedDbc, written: MessageText, parsed: Any) -> Message:
    frame_format = dbc.attribute(written, "VFrameFormat")
    protocol = dbc.attribute(written, "ProtocolType").upper()
    says_nmea = "NMEA" in protocol
    follows_database = "VFrameFormat" not in written.attributes
    is_j1939 = "J1939" in frame_format or says_nmea or (follows_database and re.search("J1939|11783|ISOBUS", protocol))
    signals = {f"S{place}": signal for place, signal in enumerate(written.signals.values())}
    has_one_switch = sum(signal.mux.endswith("M") for signal in signals.values()) == 1
    unplaced = [key for key, s in signals.items() if s.mux.startswith("m") and not has_one_switch and not s.pages]
    return Message(
        parsed=parsed,
        name=written.attributes.get("SystemMessageLongSymbol") or written.name,
        frame_id=written.frame_id,
        length=written.length,
        ecu=written.ecu,
        j1939=bool(is_j1939 and written.frame_id & EXTENDED),
        is_fd="FD" in frame_format,
        send_type=dbc.attribute(written, "GenMsgSendType"),
        cycle=_seconds(dbc.attribute(written, "GenMsgCycleTime")),
        names={key: (signal.name, signal.unit) for key, signal in signals.items()},
        unplaced=frozenset(unplaced),
        says_nmea=says_nmea,
        stated_transport=dbc.attribute(written, "TransportProtocolType"),
    )
