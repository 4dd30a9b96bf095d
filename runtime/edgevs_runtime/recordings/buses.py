"""Which bus a database describes, and which node sends a J1939 message, judged by the ids in the logs."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.bus.databases import Database
from edgevs_runtime.bus.frames import ID_BITS
from edgevs_runtime.bus.signals import Layout, Signal

log = logging.getLogger("edgevs")
Tally = Mapping[str, Mapping[int, int]]  # bus -> frame id -> frames
_SENDER = 0xFF


class UnclearBus(EdgevsError):
    def __init__(self, database: Database, where: str, matches: Mapping[str, int]) -> None:
        self.database, self.buses = database, list(matches)
        counts = " and ".join(f"{count} on bus {bus}" for bus, count in matches.items())
        choices = " or ".join(f"--dbc {bus}={database.path}" for bus in matches)
        super().__init__(
            f"it is unclear which bus of {where} {database.path} describes: of its ids, {counts}. Type {choices}"
        )


def _key(layout: Layout) -> tuple[int, int]:
    """A message whoever sends it: an id mask, and the id under it."""
    mask = layout.id_mask & ~(_SENDER * layout.j1939)
    return mask, layout.frame_id & mask


def _layouts(signals: Iterable[Signal]) -> list[Layout]:
    return [signal.layout for signal in signals if signal.layout]


def _present(layouts: Iterable[Layout], tally: Tally) -> dict[str, set[tuple[int, int]]]:
    """The messages of `layouts` that each bus carries."""
    keys = set(map(_key, layouts))
    masks = {mask for mask, _ in keys}
    return {bus: keys & {(mask, i & mask) for mask in masks for i in ids} for bus, ids in tally.items()}


def _buses_of(database: Database, tally: Tally, where: str) -> list[str]:
    if database.bus is not None:
        return [database.bus]
    present = {bus: keys for bus, keys in _present(_layouts(database.signals), tally).items() if keys}
    if not present:
        return []
    best, *others = sorted(present, key=lambda bus: -len(present[bus]))
    rivals = [bus for bus in others if present[bus] & present[best] and 2 * len(present[bus]) > len(present[best])]
    if rivals:
        raise UnclearBus(database, where, {bus: len(present[bus]) for bus in sorted([best, *rivals])})
    chosen = [best]
    for bus in others:
        # One file may describe several buses. Then they share no id, and it explains much of each.
        if 2 * len(present[bus]) >= len(tally[bus]) and not any(present[bus] & present[c] for c in chosen):
            chosen.append(bus)
        else:
            log.info(
                "%s is taken to describe bus %s, which has %d of its ids, and not bus %s, which has %d. If not, "
                "type --dbc %s=%s",
                database.path, best, len(present[best]), bus, len(present[bus]), bus, database.path,
            )  # fmt: skip
    return chosen


def bind_databases(databases: Sequence[Database], tallies: Mapping[str, Tally]) -> dict[str, list[Signal]]:
    """For each drive, the signals whose messages it holds, each tied to its bus and sender."""
    all_buses = sorted({bus for tally in tallies.values() for bus in tally})
    for database in databases:
        if database.bus is not None and database.bus not in all_buses:
            raise EdgevsError(
                f"--dbc {database.bus}={database.path}: the logs have no such bus, only {listed(all_buses, 8)}"
            )
    found: dict[str, list[tuple[int, Signal]]] = {where: [] for where in tallies}
    for where, tally in tallies.items():
        for index, database in enumerate(databases):
            for bus in _buses_of(database, tally, where):
                found[where] += [(index, s) for s in _on_bus(database.signals, bus, tally.get(bus, {}))]
    for index, database in enumerate(databases):
        if not any(owner == index for signals in found.values() for owner, _ in signals):
            log.warning("%s matches no frame of the logs", database.path)
    return _named_apart(databases, found)


def _on_bus(signals: Iterable[Signal], bus: str, ids: Mapping[int, int]) -> list[Signal]:
    signals = list(signals)
    exact = {layout.frame_id & layout.id_mask for layout in _layouts(signals) if layout.j1939}
    senders: dict[int, list[int]] = {}
    bound = []
    for signal in signals:
        assert signal.layout
        stated, (mask, key) = signal.layout.frame_id, _key(signal.layout)
        if not signal.layout.j1939:
            senders[stated] = [stated] if stated in ids else []
        elif stated not in senders:
            own = signal.layout.id_mask
            # A sender for which the database has a message of its own belongs to that one.
            heard = {i & _SENDER for i in ids if i & mask == key and (i & own == stated & own or i & own not in exact)}
            senders[stated] = [stated & ~_SENDER | sender for sender in sorted(heard)]
        bound += [replace(signal, layout=replace(signal.layout, bus=bus, frame_id=i)) for i in senders[stated]]
    return bound


def _named_apart(
    databases: Sequence[Database], found: Mapping[str, list[tuple[int, Signal]]]
) -> dict[str, list[Signal]]:
    """Give different signals different names, the same in every drive."""
    owners: dict[str, set[int]] = {}
    senders: dict[tuple[int, str], set[int]] = {}
    for index, signal in (pair for pairs in found.values() for pair in pairs):
        assert signal.layout
        owners.setdefault(signal.name, set()).add(index)
        senders.setdefault((index, signal.message), set()).add(signal.layout.frame_id & _SENDER * signal.layout.j1939)
    for (_, message), addresses in senders.items():
        if len(addresses) > 1:
            apart = listed([f"{message}@{address:02X}" for address in sorted(addresses)])
            log.warning("%s has %d senders, which are kept apart as %s", message, len(addresses), apart)
    stems = Counter(database.path.stem for database in databases)

    def renamed(index: int, signal: Signal) -> Signal:
        assert signal.layout
        message, database = signal.message, databases[index]
        if len(senders[index, message]) > 1:
            message += f"@{signal.layout.frame_id & _SENDER:02X}"
        if len(owners[signal.name]) > 1:
            message = (
                f"{database.bus or database.path.stem + str(index + 1) * (stems[database.path.stem] > 1)}:{message}"
            )
        return replace(signal, name=f"{message}.{signal.bare_name}", message=message)

    return {where: [renamed(*pair) for pair in pairs] for where, pairs in found.items()}


def match_buses(layouts: Iterable[Layout], tally: Tally, where: str) -> dict[str, str]:
    """Each bus that a bundle names, and what this log calls it."""
    by_bus: dict[str, list[Layout]] = {}
    for layout in layouts:
        by_bus.setdefault(layout.bus, []).append(layout)
    names = {}
    for bus, own in by_bus.items():
        counts = {name: len(keys) for name, keys in _present(own, tally).items()}
        best = [name for name, count in counts.items() if count == max(counts.values())]
        if (
            bus in best
            or not best
            or not counts[best[0]]
            or (counts.get(bus) and set(by_bus) <= set(tally) and len(by_bus) > 1)
        ):
            names[bus] = bus
        elif len(best) == 1:
            names[bus] = best[0]
        else:
            raise EdgevsError(
                f"{where} has the bundle's bus {bus} on {' and '.join(best)} alike. Type --bus {bus}={best[0]}"
            )
    return names


def unknown_ids(signals: Iterable[Signal], tally: Tally) -> dict[str, list[int]]:
    """For each bus, the ids of data frames that none of `signals` is in."""
    known = {(layout.bus, layout.id_mask, layout.frame_id & layout.id_mask) for layout in _layouts(signals)}
    masks = {mask for _, mask, _ in known}
    return {
        bus: [i for i in sorted(ids) if i & 0x7FFFFFFF <= ID_BITS and not any((bus, m, i & m) in known for m in masks)]
        for bus, ids in tally.items()
    }
