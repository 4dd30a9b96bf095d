"""The names and units of a table's columns."""

import re
from dataclasses import replace

from edgevs_runtime.bus.signals import Signal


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
