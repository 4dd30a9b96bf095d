"""A model that was trained on tables, put on a bus: each of its columns gets the layout of a database's signal."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.spelling import without_device
from edgevs_runtime.base.units import is_known_unit, split_unit, units_differ, usual_unit
from edgevs_runtime.bundle.manifest import Input, Manifest, Sensor, with_operands
from edgevs_runtime.bus import j1939
from edgevs_runtime.bus.databases import Database
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import Layout, Signal, find_signal, named
from edgevs_runtime.recordings.drives import load_databases
from edgevs_runtime.recordings.paths import Paths
from edgevs_runtime.ticks.history import ON_CHANGE, Limits

log = logging.getLogger("edgevs")
_STALE_CYCLES = 10
_STALE_WITHOUT_CYCLE = 3 * SECOND  # most messages come at least once a second
_ADDRESSES = re.compile(r"@(?P<sender>[0-9A-F]{2})?(?:to(?P<destination>[0-9A-F]{2}))?(?=\.)", re.IGNORECASE)
_ANY_SENDER = 0xFE


def on_the_bus(manifest: Manifest, dbc: Paths, mapping: Mapping[str, str]) -> Manifest:
    """Columns keep their names, so that the bundle still replays tables. `mapping` overrides the match by name."""
    databases = load_databases(dbc)
    if not databases:
        if mapping:
            raise EdgevsError("--map names the signals of a database. Add --dbc FILE")
        return manifest
    syncs = manifest.hints.sync if manifest.hints else {}
    in_spec = manifest.spec.signals.values() if manifest.spec else ()
    columns = list({s.name: s for s in [*manifest.signals, *syncs.values(), *in_spec] if s.layout is None}.values())
    if all(entry.signal.layout or entry.formula for entry in manifest.inputs.values()) and not mapping:
        raise EdgevsError("the model was trained on CAN logs, and knows how to decode its inputs. Leave --dbc out")
    if not columns:
        raise EdgevsError("the model was trained on CAN logs, and has no column for --map. Leave it out")
    chosen = {find_signal(typed, columns, "the model", "column").name: name for typed, name in mapping.items()}
    needed = set(with_operands((name for graph in manifest.graphs for name in graph.inputs), manifest.inputs))
    found = _Catalogue(databases).bind(columns, chosen, needed, set(manifest.sensors))
    _check_distinct(found)
    for name, signal in found.items():
        log.info("'%s' is read from %s", name, signal.name)
    bound = _with_layouts(manifest, found)
    _warn_of_doubts(bound, found)
    ids = sorted(set(manifest.vehicle_ids).union(*(database.frame_ids for database in databases)))
    sensors = dict(bound.sensors)
    for name, sensor in sensors.items():
        if sensor.classes and name in found:
            sensors[name] = replace(sensor, classes=sensor.classes.named(value_table(found[name], databases)))
    return replace(bound, sensors=sensors, vehicle_ids=ids)


def value_table(signal: Signal, databases: Sequence[Database]) -> Mapping[float, str]:
    """By its bare name and its place on the bus, since its full name may have gained a bus or a sender."""
    for database in databases:
        for each in (each for each in database.signals if each.bare_name == signal.bare_name):
            if each.layout and signal.layout and _is_same_field(each.layout, signal.layout):
                return database.value_tables.get(each.name, {})
    return {}


def _is_same_field(described: Layout, recorded: Layout) -> bool:
    sender = j1939.SENDER if described.j1939 else 0
    return recorded.reads_like(replace(described, frame_id=described.frame_id & ~sender | recorded.frame_id & sender))


class _Catalogue:
    """The signals of the databases, each on its bus."""

    def __init__(self, databases: Sequence[Database]) -> None:
        self._where = " and ".join(str(database.path) for database in databases)
        self._signals = []
        networks = [
            network for database in databases for network in database.networks or [replace(database, network="")]
        ]
        for database in networks:
            bus = database.network or database.bus or (database.path.stem if len(networks) > 1 else "can0")
            self._signals += [replace(s, layout=replace(s.layout, bus=bus)) for s in database.signals if s.layout]

    def bind(
        self, columns: list[Signal], chosen: Mapping[str, str], needed: set[str], sensors: set[str]
    ) -> dict[str, Signal]:
        """Every problem is told at once. What is not `needed` may stay unbound."""
        found, absent, problems = {}, [], []
        for column in columns:
            matches = self._chosen(chosen[column.name]) if column.name in chosen else self._by_name(column)
            if len(matches) > 1:
                choices = listed([self._full_name(signal) for signal in matches])
                problem = f"'{column.name}' may be {choices}: choose with --map"
            else:
                problem = _misfit(column, matches[0]) if matches else ""
            if matches and not problem:
                found[column.name] = matches[0]
            elif problem and (column.name in needed or column.name in chosen):
                problems.append(problem)
            elif column.name in needed:
                absent.append(f"'{column.name}'")
            elif problem and column.name in sensors:
                log.warning("a physical sensor is not read from the bus, since %s", problem)
        if absent:
            problems.insert(
                0,
                f"no signal has the name of {counted(len(absent), 'input')}, {', '.join(absent)}: "
                "add --map COLUMN=Message.Signal for each, or train without it",
            )
        if problems:
            raise EdgevsError(f"the model does not fit {self._where}: {'; '.join(problems)}")
        return found

    def _full_name(self, signal: Signal) -> str:
        has_namesake = sum(other.name == signal.name for other in self._signals) > 1
        return f"{signal.layout.bus}:{signal.name}" if has_namesake and signal.layout else signal.name

    def _chosen(self, name: str) -> list[Signal]:
        if name == "none":
            return []
        return self._find(name) or [find_signal(name, self._signals, self._where)]

    def _by_name(self, column: Signal) -> list[Signal]:
        name = without_device(column.name)
        stem, unit = _stem_and_unit(replace(column, name=name))
        candidates = [name]
        for text in [name, stem] if unit else [name]:
            candidates += [text, ".".join(re.split(r"::|[.:/]", text)[-2:])]  # tools put a bus or a file in front
        return next(filter(None, map(self._find, candidates)), [])

    def _find(self, name: str) -> list[Signal]:
        """By a name as edgevs writes it, with the bus in front and J1939's addresses behind the message."""
        bus, _, rest = name.partition(":")
        if on_bus := [signal for signal in self._signals if signal.layout and signal.layout.bus == bus]:
            name = rest or name
        addresses = _ADDRESSES.search(name)
        found = named(_ADDRESSES.sub("", name), on_bus if on_bus and rest else self._signals)
        return [_addressed(signal, addresses) for signal in found] if addresses else found


def _addressed(signal: Signal, addresses: re.Match[str]) -> Signal:
    layout = signal.layout
    if layout is None or not layout.j1939:
        return signal
    if sender := addresses["sender"]:
        layout = replace(layout, frame_id=layout.frame_id & ~j1939.SENDER | int(sender, 16))
    if (destination := addresses["destination"]) and j1939.has_destination(layout.frame_id):
        frame_id = layout.frame_id & ~j1939.DESTINATION | int(destination, 16) << 8
        layout = replace(layout, frame_id=frame_id, by_destination=True)
    return replace(signal, name=f"{signal.message}{addresses[0]}.{signal.bare_name}", layout=layout)


def _stem_and_unit(column: Signal) -> tuple[str, str]:
    """A column's name without its unit, as in `Speed [km/h]` or `speed_kmh`; and that unit."""
    stem, bracketed = split_unit(column.name)
    if bracketed:
        return stem, bracketed
    stem, _, last_word = column.name.replace(" ", "_").rpartition("_")
    is_unit = stem and len(last_word) > 1 and last_word.lower() != "min" and is_known_unit(last_word)
    return (stem, last_word) if is_unit else (column.name, "")


def _unit_of(column: Signal, signal: Signal) -> str:
    """What stands in brackets is part of the name, and no unit, if the signal's name has it too: `Wheel (FL)`."""
    _, in_name = _stem_and_unit(column)
    if column.unit and column.unit != in_name:
        return column.unit
    is_part_of_name = not is_known_unit(in_name) and in_name.casefold() in signal.name.casefold()
    return "" if is_part_of_name else in_name


def _misfit(column: Signal, signal: Signal) -> str:
    if units_differ(unit := _unit_of(column, signal), signal.unit):
        return (
            f"'{column.name}' is in {unit} and {signal.name} in {signal.unit}: "
            "train in the bus's unit, or if the two are one unit, spell it alike in the database"
        )
    if signal.layout and signal.layout.j1939 and signal.layout.frame_id & j1939.SENDER >= _ANY_SENDER:
        return (
            f"the database does not say who sends {signal.message}: give the address in hex, as "
            f"--map '{column.name}={signal.message}@00.{signal.bare_name}'"
        )
    return ""


def _check_distinct(found: Mapping[str, Signal]) -> None:
    readers: dict[Layout | None, str] = {}
    for name, signal in found.items():
        if (other := readers.setdefault(signal.layout, name)) != name:
            raise EdgevsError(
                f"'{other}' and '{name}' would both be read from {signal.name}. Give one another signal with --map, "
                "or --map COLUMN=none if it is a sensor"
            )


def _with_layouts(manifest: Manifest, found: Mapping[str, Signal]) -> Manifest:
    def bound(column: Signal) -> Signal:
        if (signal := found.get(column.name)) is None:
            return column
        return replace(column, layout=signal.layout, on_change=signal.on_change, cycle=signal.cycle)

    def limits(name: str, old: Limits) -> Limits:
        return replace(old, max_age=_max_age(found[name], old, manifest.period_us)) if name in found else old

    def is_on_the_bus(entry: Input) -> bool:
        return all(bound(manifest.inputs[name].signal).layout for name in entry.operands or [entry.signal.name])

    inputs = {
        name: replace(entry, signal=bound(entry.signal), limits=limits(name, entry.limits))
        for name, entry in manifest.inputs.items()
        if is_on_the_bus(entry)  # the rest serve only a baseline
    }
    sensors = {
        name: replace(
            _with_baseline_of(sensor, inputs), signal=bound(sensor.signal), limits=limits(name, sensor.limits)
        )
        for name, sensor in manifest.sensors.items()
    }
    hints = manifest.hints
    if hints:
        hints = replace(hints, sync={column: bound(signal) for column, signal in hints.sync.items()})
    spec = manifest.spec
    if spec:
        ages = {name: limits(name, Limits(0, 0, age)).max_age for name, age in spec.max_ages.items()}
        spec = replace(spec, signals={typed: bound(signal) for typed, signal in spec.signals.items()}, max_ages=ages)
    return replace(manifest, inputs=inputs, sensors=sensors, hints=hints, spec=spec)


def _with_baseline_of(sensor: Sensor, inputs: Mapping[str, Input]) -> Sensor:
    linear = sensor.linear
    kept = {name: weights for name, weights in zip(linear.inputs, linear.weights, strict=True) if name in inputs}
    return replace(sensor, linear=replace(linear, inputs=list(kept), weights=list(kept.values())))


def _max_age(signal: Signal, limits: Limits, period: int) -> int:
    """A table repeats a slow signal in every row, so its age limit may be too short for the bus."""
    if not signal.cycle and (signal.on_change or limits.max_age == ON_CHANGE):
        return ON_CHANGE
    wait = _STALE_CYCLES * signal.cycle * SECOND if signal.cycle else _STALE_WITHOUT_CYCLE
    in_the_table = 0 if limits.max_age == ON_CHANGE else limits.max_age
    return min(max(math.ceil(wait / period), in_the_table, 2), ON_CHANGE - 1)


def _warn_of_doubts(manifest: Manifest, found: Mapping[str, Signal]) -> None:
    inputs = {name: entry for name, entry in manifest.inputs.items() if name in found}
    units = {name: (_unit_of(entry.signal, found[name]), found[name].unit) for name, entry in inputs.items()}
    if unchecked := [f"'{name}'" for name, both in units.items() if sum(bool(usual_unit(u)) for u in both) == 1]:
        log.warning("only one side states a unit for %s. Replay a log to check the bundle", listed(unchecked))
    if uncycled := [f"'{name}'" for name in inputs if not found[name].cycle and not found[name].on_change]:
        log.info(
            "the database gives no cycle time (GenMsgCycleTime) for %s, so each is stale after %g s at the soonest",
            listed(uncycled),
            _STALE_WITHOUT_CYCLE / SECOND,
        )
    for name, entry in inputs.items():
        if not entry.limits.as_rate and entry.signal.layout and not _can_carry(entry.signal.layout, entry.limits):
            log.warning("%s cannot carry the values that '%s' had in training. Check the match", found[name].name, name)


def _can_carry(layout: Layout, limits: Limits) -> bool:
    """The limits reach well beyond what training saw, so only their middle third is asked for."""
    if layout.kind == "float":
        return True
    count = 1 << layout.bits.length
    raws = (-count // 2, count // 2 - 1) if layout.kind == "signed" else (0, count - 1)
    low, high = sorted(raw * layout.scale + layout.offset for raw in raws)
    third = (limits.high - limits.low) / 3
    return low <= limits.low + third and limits.high - third <= high
