"""The names and units of a table's columns."""

import re
from dataclasses import replace

from edgevs_runtime.base.errors import listed
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.base.units import plain
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings.tables.header import Header


def words_of(name: str) -> list[str]:
    """`gpsTime_10ms` gives `gps`, `time` and `10ms`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain(name))
    return re.findall(r"\d*[^\W\d_]+", spaced.lower())


def column_signals(header: Header, columns: list[int], damage: Damage) -> list[Signal]:
    written = [Signal(header.names[c], header.units[c] or unit_in(header.names[c])) for c in columns]
    signals = numbered(written)
    if renamed := [f"'{new.name}'" for new, old in zip(signals, written, strict=True) if new != old]:
        damage.remarks.append(f"a column's name is repeated, so the later one is read as {listed(renamed)}")
    return signals


def unit_in(name: str) -> str:
    match = re.search(r"[\[(]([^\])]*)[\])]$", name)
    return match[1] if match else ""


def numbered(signals: list[Signal]) -> list[Signal]:
    """Of signals with one name, the first keeps it, and the others become `name #2`, `name #3` and so on."""
    written = {signal.name for signal in signals}
    last_number: dict[str, int] = {}
    distinct = []
    for signal in signals:
        name, number = signal.name, last_number.get(signal.name, 0) + 1
        if number > 1:
            while (name := f"{signal.name} #{number}") in written:
                number += 1
        last_number[signal.name] = number
        distinct.append(replace(signal, name=name))
    return distinct
