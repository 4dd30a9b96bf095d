"""The formats in XML, through cantools."""

import logging
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bus.databases.definitions import Definition, Message, Remarks, cycle_of
from edgevs_runtime.bus.frames import EXTENDED
from edgevs_runtime.bus.python_can import import_can


def read_kcd(text: str, path: Path, remarks: Remarks) -> list[Message]:
    return load(text, "kcd", path)


def load(text: str, kind: str, path: Path) -> list[Message]:
    import_can()
    import cantools

    logging.getLogger("cantools").setLevel(logging.ERROR)
    try:
        database: Any = cantools.database.load_string(text, kind, strict=False, sort_signals=None)
    except Exception as error:  # its parsers raise whatever the text happens to trip
        raise unreadable(path, kind, error) from error
    if negative := [parsed.name for parsed in database.messages if parsed.frame_id < 0]:
        raise unreadable(path, kind, ValueError(f"{negative[0]} has a negative id"))
    return [_message(parsed) for parsed in database.messages]


def unreadable(path: Path, kind: str, error: Exception) -> EdgevsError:
    return EdgevsError(f"{path} cannot be read as {kind.upper()}: {first_line(error)}. Save it again")


def _message(parsed: Any) -> Message:
    signals = [_definition(signal) for signal in parsed.signals]
    by_name = {signal.name: signal for signal in reversed(signals)}
    for signal, theirs in zip(signals, parsed.signals, strict=True):
        signal.switch = by_name.get(theirs.multiplexer_signal)
    return Message(
        name=parsed.name,
        frame_id=parsed.frame_id | EXTENDED * parsed.is_extended_frame,
        length=parsed.length,
        signals=signals,
        ecu="".join(parsed.senders[:1]),
        j1939=parsed.protocol == "j1939",
        is_fd=parsed.is_fd,
        send_type=parsed.send_type or "",
        cycle=cycle_of(parsed.cycle_time),
        network=parsed.bus_name or "",
    )


def _definition(parsed: Any) -> Definition:
    return Definition(
        name=parsed.name,
        start=parsed.start,
        length=parsed.length,
        big_endian=parsed.byte_order == "big_endian",
        is_signed=parsed.is_signed,
        is_float=parsed.is_float,
        scale=float(parsed.scale),
        offset=float(parsed.offset),
        unit=parsed.unit or "",
        labels={int(raw): str(text) for raw, text in (parsed.choices or {}).items()},
        invalid=None if parsed.raw_invalid is None or parsed.is_float else int(parsed.raw_invalid),
        switch_values=tuple(parsed.multiplexer_ids or ()),
    )
