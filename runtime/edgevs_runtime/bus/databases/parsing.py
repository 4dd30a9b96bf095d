"""A database's text as cantools' messages."""

import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bus.databases.dbc_repair import RepairedDbc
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
    j1939: bool
    send_type: str
    names: dict[str, tuple[str, str]]  # cantools' name of a signal -> ours, and its unit
    unplaced: frozenset[str] = frozenset()  # multiplexed, but by no known switch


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
        return [
            Message(
                m, m.name, m.frame_id | EXTENDED * m.is_extended_frame, m.length, "".join(m.senders[:1]),
                m.protocol == "j1939", m.send_type or "", {s.name: (s.name, s.unit or "") for s in m.signals},
            )
            for m in parsed
        ]  # fmt: skip
    dbc = RepairedDbc(text)
    repairs.update(dbc.repairs)
    losses += dbc.losses
    messages = []
    for m, parsed_message in zip(dbc.messages, _load_with_cantools(dbc.text(), "dbc", path), strict=True):
        frame_format = dbc.attribute(m, "VFrameFormat")
        j1939 = "J1939" in (
            frame_format if "VFrameFormat" in m.attributes else frame_format + dbc.attribute(m, "ProtocolType")
        )
        signals = {f"S{place}": signal for place, signal in enumerate(m.signals.values())}
        switches = sum(signal.mux.endswith("M") for signal in signals.values())
        messages.append(
            Message(
                parsed_message, m.attributes.get("SystemMessageLongSymbol") or m.name, m.frame_id, m.length, m.ecu,
                j1939 and m.frame_id >= EXTENDED, dbc.attribute(m, "GenMsgSendType"),
                {key: (signal.name, signal.unit) for key, signal in signals.items()},
                frozenset(key for key, s in signals.items() if s.mux.startswith("m") and switches != 1 and not s.pages),
            )
        )  # fmt: skip
    return messages
