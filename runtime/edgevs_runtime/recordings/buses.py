"""Which bus a database describes, and who sends a J1939 message to whom, judged by the ids in the logs."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.databases import Database
from edgevs_runtime.bus.frames import ERROR, EXTENDED, REMOTE, Frames
from edgevs_runtime.bus.signals import Layout, Signal

log = logging.getLogger("edgevs")
T = TypeVar("T", Signal, Layout)
Tally = Mapping[str, Mapping[int, int]]  # bus -> frame id -> frames
_ANNOUNCED = REMOTE | ERROR  # no frame has both; in a tally they mark a message that came by J1939's transport
_NODES = j1939.SENDER | j1939.DESTINATION


class UnclearBus(EdgevsError):
    def __init__(self, database: Database, where: str, matches: Mapping[str, int]) -> None:
        self.database, self.buses = database, list(matches)
        counts = " and ".join(f"{count} on bus {bus}" for bus, count in matches.items())
        choices = " or ".join(f"--dbc {bus}={database.title}" for bus in matches)
        super().__init__(
            f"it is unclear which bus of {where} {database.title} describes: of its ids, {counts}. Type {choices}"
        )


class UnclearNetwork(EdgevsError):
    def __init__(self, networks: Sequence[Database], where: str, bus: str) -> None:
        names = " and ".join(network.network for network in networks)
        choices = " or ".join(f"--dbc {bus}={network.title}" for network in networks)
        super().__init__(f"the ids on bus {bus} of {where} fit {names} of {networks[0].path} alike. Type {choices}")


def add_to_tally(tally: dict[str, dict[int, int]], frames: Frames) -> None:
    """Count the frames by bus and id. A message that J1939's transport announces is entered too, with no frames."""
    addresses, counts = np.unique(frames.addresses, return_counts=True)
    for address, count in zip(addresses.tolist(), counts.tolist(), strict=True):
        ids = tally.setdefault(frames.buses[address >> 32], {})
        ids[address & 0xFFFFFFFF] = ids.get(address & 0xFFFFFFFF, 0) + count
    if not (addresses & j1939.FORMAT == j1939.ANNOUNCEMENT).any():
        return
    is_announcement = (frames.id & np.uint32(j1939.FORMAT) == j1939.ANNOUNCEMENT) & (frames.length >= 8)
    for row in np.flatnonzero(is_announcement).tolist():
        data = frames.payload(row)
        if data[0] in (j1939.BROADCAST, j1939.REQUEST_TO_SEND):
            announced = j1939.announced_id(int(frames.id[row]), data)
            tally[frames.buses[frames.bus[row]]][announced | _ANNOUNCED] = 0


def _is_announced(entry: int) -> bool:
    return entry & _ANNOUNCED == _ANNOUNCED and bool(entry & EXTENDED)


def _heard(ids: Iterable[int]) -> set[int]:
    """The ids of the messages in a tally, however they came."""
    return {entry & ~_ANNOUNCED if _is_announced(entry) else entry for entry in ids}


def message_of_any_nodes(layout: Layout) -> tuple[int, int]:
    """A message, whoever sends it to whom: an id mask, and the id under it."""
    mask = layout.id_mask & ~_node_bits(layout)
    return mask, layout.frame_id & mask


def _node_bits(layout: Layout) -> int:
    if not layout.j1939:
        return 0
    return _NODES if j1939.has_destination(layout.frame_id) else j1939.SENDER


def _with(item: T, **changes: object) -> T:
    """`dataclasses.replace` at six times its speed, which counts for each drive's thousands of signals."""
    changed = object.__new__(type(item))
    changed.__dict__.update(item.__dict__, **changes)
    return changed


def _layouts(signals: Iterable[Signal]) -> list[Layout]:
    return [signal.layout for signal in signals if signal.layout]


def _present(layouts: Iterable[Layout], tally: Tally) -> dict[str, set[tuple[int, int]]]:
    """The messages of `layouts` that each bus carries."""
    one_of_each = {(layout.frame_id, layout.j1939): layout for layout in layouts}
    keys = set(map(message_of_any_nodes, one_of_each.values()))
    masks = {mask for mask, _ in keys}
    return {bus: keys & {(mask, i & mask) for mask in masks for i in _heard(ids)} for bus, ids in tally.items()}


def _buses_of(database: Database, tally: Tally, where: str) -> list[str]:
    if database.bus is not None:
        return [database.bus] if database.bus in tally else []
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
                database.title,
                best,
                len(present[best]),
                bus,
                len(present[bus]),
                bus,
                database.title,
            )
    return chosen


def _network_of_each_bus(database: Database, tally: Tally, where: str) -> dict[str, int]:
    """Of a file that describes several: the place of the one that has most of a bus's ids.

    Of those that fit equally, one that fits another bus best is ruled out.
    """
    present = [_present(_layouts(network.signals), tally) for network in database.networks]
    best = {}
    for bus in tally if database.bus is None else tally.keys() & {database.bus}:
        if most := max(len(own[bus]) for own in present):
            best[bus] = [place for place, own in enumerate(present) if len(own[bus]) == most]
    taken = {places[0] for places in best.values() if len(places) == 1}
    chosen = {}
    for bus, places in best.items():
        places = [place for place in places if place not in taken] or places
        networks = [database.networks[place] for place in places]
        if len({_meaning(network, present[place][bus]) for place, network in zip(places, networks, strict=True)}) > 1:
            raise UnclearNetwork(networks, where, bus)
        chosen[bus] = places[0]
    return chosen


def _meaning(database: Database, messages: set[tuple[int, int]]) -> frozenset[tuple[str, Layout]]:
    """Of these messages. It is the same on two buses where a gateway passes them on."""
    return frozenset(
        (s.name, s.layout) for s in database.signals if s.layout and message_of_any_nodes(s.layout) in messages
    )


def _tallies_by_network(database: Database, tally: Tally, where: str) -> list[Tally]:
    """For each of its networks, the buses that it may describe."""
    if not database.networks:
        return [tally]
    chosen = _network_of_each_bus(database, tally, where)
    return [{bus: tally[bus] for bus in chosen if chosen[bus] == place} for place in range(len(database.networks))]


def bind_databases(databases: Sequence[Database], tallies: Mapping[str, Tally]) -> dict[str, list[Signal]]:
    """For each drive, the signals whose messages it holds, each tied to its bus, sender and destination."""
    all_buses = sorted({bus for tally in tallies.values() for bus in tally})
    for database in databases:
        if database.bus is not None and database.bus not in all_buses:
            raise EdgevsError(
                f"--dbc {database.bus}={database.path}: the logs have no such bus, only {listed(all_buses, 8)}"
            )
    logged = {entry for tally in tallies.values() for ids in tally.values() for entry in ids}
    networks = [_with_transport(own, logged) for database in databases for own in database.networks or [database]]
    found: dict[str, list[_Bound]] = {where: [] for where in tallies}
    for where, tally in tallies.items():
        offered = [own for database in databases for own in _tallies_by_network(database, tally, where)]
        for index, (network, own) in enumerate(zip(networks, offered, strict=True)):
            for bus in _buses_of(network, own, where):
                found[where] += _on_bus(index, network, bus, _heard(tally[bus]))
    used = {networks[bound.database].path for own in found.values() for bound in own}
    for database in databases:
        if database.path not in used:
            log.warning("%s matches no frame of the logs", database.path)
    return _named_apart(networks, found)


class _Bound(NamedTuple):
    database: int
    signal: Signal
    stated_id: int  # the database's
    heard_id: int


def _with_transport(database: Database, logged: set[int]) -> Database:
    """Listen to J1939's transport for the messages that it announced, even where the database is not marked J1939."""
    announced = {j1939.pgn(entry) for entry in logged if _is_announced(entry)}

    def adapted(signal: Signal) -> Signal:
        layout = signal.layout
        if not (layout and layout.frame_id & EXTENDED and j1939.pgn(layout.frame_id) in announced):
            return signal
        if layout.j1939:
            return replace(signal, layout=replace(layout, transport="j1939")) if layout.transport != "isotp" else signal
        if layout.frame_id in logged:
            return signal
        reserved = () if signal.has_states else None
        return replace(signal, layout=replace(layout, j1939=True, transport="j1939", reserved=reserved))

    return replace(database, signals=tuple(map(adapted, database.signals))) if announced else database


def _on_bus(index: int, database: Database, bus: str, ids: set[int]) -> list[_Bound]:
    layouts = {layout.frame_id: layout for layout in _layouts(database.signals)}
    heard = {stated: [stated] for stated, layout in layouts.items() if not layout.j1939 and stated in ids}
    heard |= _j1939_ids([layout for layout in layouts.values() if layout.j1939], ids)
    bound = []
    for signal in database.signals:
        assert signal.layout
        for frame_id in heard.get(signal.layout.frame_id, ()):
            by_destination = _node_bits(signal.layout) == _NODES
            layout = _with(signal.layout, bus=bus, frame_id=frame_id, by_destination=by_destination)
            bound.append(_Bound(index, _with(signal, layout=layout), signal.layout.frame_id, frame_id))
    return bound


def _j1939_ids(layouts: list[Layout], ids: set[int]) -> dict[int, list[int]]:
    """For each id of the database, that id with each sender and destination whose frames it describes."""
    by_pgn = defaultdict(list)
    for layout in layouts:
        by_pgn[j1939.pgn(layout.frame_id)].append(layout.frame_id)
    found = defaultdict(set)
    for frame_id in (i for i in ids if i & (EXTENDED | REMOTE | ERROR) == EXTENDED):
        nodes = _NODES if j1939.has_destination(frame_id) else j1939.SENDER
        for stated in _describing(frame_id, by_pgn.get(j1939.pgn(frame_id), [])):
            found[stated].add(stated & ~nodes | frame_id & nodes)
    return {stated: sorted(own) for stated, own in found.items()}


def _describing(frame_id: int, candidates: list[int]) -> list[int]:
    """Of a database's messages with the frame's PGN, those whose destination and sender fit it best."""

    def fit(stated: int) -> tuple[bool, bool]:
        differences = stated ^ frame_id
        return not differences & j1939.DESTINATION, not differences & j1939.SENDER

    if len({stated & j1939.DESTINATION for stated in candidates}) > 1:  # then the database means what it writes
        candidates = [stated for stated in candidates if fit(stated)[0] or not j1939.names_a_destination(stated)]
    best = max(map(fit, candidates), default=None)
    return [stated for stated in candidates if fit(stated) == best]


def _named_apart(databases: Sequence[Database], found: Mapping[str, list[_Bound]]) -> dict[str, list[Signal]]:
    """Give different signals different names, the same in every drive."""
    owners: dict[str, set[int]] = defaultdict(set)
    ids: dict[tuple[int, str, int], set[int]] = defaultdict(set)
    for bound in (bound for own in found.values() for bound in own):
        owners[bound.signal.name].add(bound.database)
        ids[bound.database, bound.signal.message, bound.stated_id].add(bound.heard_id)
    titles = {key: _titles(key[1], key[2], heard) for key, heard in ids.items()}
    stems = Counter(database.path.stem for database in databases)

    def renamed(bound: _Bound) -> Signal:
        signal, database = bound.signal, databases[bound.database]
        message = titles[bound.database, signal.message, bound.stated_id][bound.heard_id]
        if len(owners[signal.name]) > 1:
            number = bound.database + 1 if stems[database.path.stem] > 1 else ""
            prefix = database.bus or database.network or f"{database.path.stem}{number}"
            message = f"{prefix}:{message}"
        if message == signal.message:
            return signal
        return replace(signal, name=f"{message}.{signal.bare_name}", message=message)

    return {where: [renamed(bound) for bound in own] for where, own in found.items()}


def _titles(message: str, stated: int, heard: set[int]) -> dict[int, str]:
    """A name for each id that a message was heard with. The database's own destination needs no mention."""
    senders = Counter(frame_id & j1939.SENDER for frame_id in heard)
    titles = {}
    for frame_id in sorted(heard):
        sender, destination = frame_id & j1939.SENDER, (frame_id & j1939.DESTINATION) >> 8
        suffix = f"{sender:02X}" if len(senders) > 1 else ""
        if senders[sender] > 1 and (frame_id ^ stated) & j1939.DESTINATION:
            suffix += f"to{destination:02X}"
        titles[frame_id] = f"{message}@{suffix}" if suffix else message
    if len(heard) > 1:
        what = "senders" if len(senders) == len(heard) else "destinations" if len(senders) == 1 else "routes"
        log.warning("%s has %d %s, which are kept apart as %s", message, len(heard), what, listed([*titles.values()]))
    return titles


def match_buses(layouts: Iterable[Layout], tally: Tally, where: str) -> dict[str, str]:
    """Each bus that a bundle names, and what this log calls it."""
    by_bus: dict[str, list[Layout]] = {}
    for layout in layouts:
        by_bus.setdefault(layout.bus, []).append(layout)
    names = {}
    for bus, own in by_bus.items():
        counts = {name: len(keys) for name, keys in _present(own, tally).items()}
        best = [name for name, count in counts.items() if count == max(counts.values())]
        is_absent = not any(counts.values())
        keeps_its_names = len(by_bus) > 1 and set(by_bus) <= set(tally) and counts[bus] > 0
        if bus in best or is_absent or keeps_its_names:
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
    known = {(x.bus, mask, frame_id & mask) for x in _layouts(signals) for frame_id, mask in x.filters}
    masks = {mask for _, mask, _ in known}

    def is_unknown(bus: str, frame_id: int) -> bool:
        return not frame_id & (REMOTE | ERROR) and not any((bus, mask, frame_id & mask) in known for mask in masks)

    return {bus: [frame_id for frame_id in sorted(ids) if is_unknown(bus, frame_id)] for bus, ids in tally.items()}
