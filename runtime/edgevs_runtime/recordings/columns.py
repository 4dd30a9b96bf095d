"""One column under several spellings: across the files of a training, and between a bundle and a table."""

import logging
from collections import Counter
from collections.abc import Sequence

from edgevs_runtime.base.spelling import spelling
from edgevs_runtime.base.units import repaired, units_differ
from edgevs_runtime.bus.signals import Signal

log = logging.getLogger("edgevs")


def own_names(names: Sequence[str], columns: Sequence[Signal]) -> list[str]:
    """Each name as this table spells it. A name that it lacks stays as it is."""
    present, wanted = {column.name for column in columns}, set(names)
    if wanted <= present:
        return list(names)
    unclaimed: dict[str, list[str]] = {}
    for name in present - wanted:
        unclaimed.setdefault(spelling(name), []).append(name)

    def own(name: str) -> str:
        others = [] if name in present else unclaimed.get(spelling(name), [])
        return others[0] if len(others) == 1 else name

    return [own(name) for name in names]


def column_for(name: str, columns: Sequence[Signal]) -> Signal | None:
    (own,) = own_names([name], columns)
    return next((column for column in columns if column.name == own), None)


def usual_spellings(tables: Sequence[Sequence[Signal]], known: Sequence[Signal] = ()) -> dict[str, Signal]:
    """For each name that gives way to another spelling, the column of that one. What is `known` keeps its own."""
    counts = Counter(column.name for columns in tables for column in columns)
    keys = {name: spelling(name) for name in [*counts, *(signal.name for signal in known)]}
    distinct: set[str] = set()  # two spellings in one file are two columns
    for columns in [*tables, known]:
        distinct |= {
            key for key, count in Counter(keys[name] for name in {c.name for c in columns}).items() if count > 1
        }

    def rank(column: Signal) -> tuple[bool, int]:
        is_garbled = repaired(column.name) != column.name or "\ufffd" in column.name
        return is_garbled, -counts[column.name]

    firsts = {column.name: column for columns in reversed(tables) for column in columns}
    usual: dict[str, Signal] = {}
    for column in [*known, *sorted((firsts[name] for name in counts), key=rank)]:
        usual.setdefault(keys[column.name], column)
    changes = {name: usual[keys[name]] for name in counts if keys[name] not in distinct}
    changes = {name: column for name, column in changes.items() if column.name != name}
    for name, column in changes.items():
        log.info("'%s' is taken for another spelling of '%s'", name, column.name)
    return changes


def warn_of_other_units(expected: Sequence[Signal], columns: Sequence[Signal], where: str, elsewhere: str) -> None:
    units = {column.name: column.unit for column in columns}
    for signal, name in zip(expected, own_names([signal.name for signal in expected], columns), strict=True):
        if units_differ(signal.unit, units.get(name, "")):
            log.warning(
                "%s: '%s' is in %s here, and in %s in %s. Nothing is converted, so convert it first",
                where,
                name,
                units[name],
                signal.unit,
                elsewhere,
            )
