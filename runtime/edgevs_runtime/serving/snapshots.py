"""What a restarted daemon needs to go on: histories, states, last estimates and raised alarms, as plain arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, Field, fields, is_dataclass, replace
from typing import NamedTuple

import msgspec
import numpy as np

from edgevs_runtime.base.documents import checksum
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.manifest import Graph, Manifest
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.serving.continuity import Carried
from edgevs_runtime.serving.memory import KeptState
from edgevs_runtime.serving.watch import Event
from edgevs_runtime.ticks.history import ON_CHANGE, History, Limits, Window
from edgevs_runtime.ticks.ticker import Ticks

Snapshot = Mapping[str, np.ndarray]
_HISTORY_KEEPS = 0.25  # of the longest mean, where no state says more
_FIELDS_OF_RELEASE_1_1 = {
    "Input": "signal limits",
    "Limits": "low high max_age as_rate max_still rests max_quiet",
    "Signal": "name unit message layout ecu on_change has_states cycle",
    "Layout": "frame_id bits kind scale offset pages not_available j1939 bus reserved by_destination transport "
    "integrity",
    "Bits": "start length big_endian",
    "Page": "switch values",
    "Integrity": "counter checksum",
    "AliveCounter": "bits looks_back repeats",
    "Checksum": "bits method covered constants negated polynomial reflected padding",
}


class Restored(NamedTuple):
    sensors: list[str]  # whose states were taken up
    inputs: list[str]  # whose histories were


class Keys:
    """Names for histories and states that are the same in two bundles only if those of one serve the other."""

    def __init__(self, manifest: Manifest) -> None:
        shape = [manifest.period_us, manifest.window.ticks, manifest.window.spans]
        self._inputs = {name: _key([shape, _as_release_1_1_had_it(entry)]) for name, entry in manifest.inputs.items()}
        self._states = {
            graph.file: _key([manifest.checksums[graph.file], graph.memory.stride, self.of_inputs(graph.inputs)])
            for graph in manifest.graphs
            if graph.memory
        }

    def of_sensor(self, sensor: str, graph: Graph) -> str:
        return _key([sensor, self._states.get(graph.file) or self.of_inputs(graph.inputs)])

    def of_inputs(self, names: Iterable[str]) -> list[str]:
        return [self._inputs[name] for name in names]

    def of_state(self, file: str) -> str:
        return self._states[file]


def _as_release_1_1_had_it(value: object) -> object:
    """Without the later fields that are at their defaults, so that the keys in its saved states still fit."""
    if isinstance(value, tuple | list):
        return [_as_release_1_1_had_it(item) for item in value]
    if not is_dataclass(value):
        return value
    known = _FIELDS_OF_RELEASE_1_1.get(type(value).__name__, "").split()
    return {
        field.name: _as_release_1_1_had_it(getattr(value, field.name))
        for field in fields(value)
        if field.name in known or getattr(value, field.name) != default_of(field)
    }


def default_of(field: Field) -> object:
    return field.default if field.default_factory is MISSING else field.default_factory()


def _key(parts: list[object]) -> str:
    return checksum(msgspec.json.encode(parts))[:32]


def longest_restart(window: Window, states: Iterable[KeptState]) -> int:
    """In ticks."""
    return max(window.coast, round(_HISTORY_KEEPS * window.reach), *(state.keeps for state in states))


class LastValues:
    """What the inputs were before a restart. Each stands in until it comes again or is stale, as in a silence.

    One that is sent on change does not, since its change may have been missed.
    """

    def __init__(self, snapshot: Snapshot, previous: np.ndarray, limits: Sequence[Limits], period: int) -> None:
        """`previous` has each input's index in the snapshot, or -1."""
        shape = (len(input_keys(snapshot)),)
        tick = int(_read(snapshot, "time", "i", ())) // period
        max_ages = np.array([x.max_age for x in limits])
        self._values = _read(snapshot, "values", "f", shape)[previous]
        self._updated = tick - _read(snapshot, "ages", "i", shape)[previous]
        self._is_usable = (previous >= 0) & (max_ages != ON_CHANGE)
        self._good_until = self._updated + max_ages
        self.last_tick = int(self._good_until.max())

    def fill(self, ticks: Ticks) -> Ticks:
        tick = np.arange(ticks.first, ticks.first + len(ticks))[:, None]
        is_good = self._is_usable & (self._updated < tick) & (tick <= self._good_until)
        stands_in = is_good & np.isnan(ticks.values)
        values = np.where(stands_in, self._values, ticks.values)
        ages = np.where(stands_in, tick - self._updated, ticks.ages).astype(np.uint16)
        return replace(ticks, values=values, ages=ages)


def pack_inputs(time: int, latest: Ticks, keys: list[str], history: History) -> dict[str, np.ndarray]:
    """`time` is that of the latest tick, in microseconds."""
    snapshot = {"time": np.array(time, np.int64), "inputs": np.array(keys, str), **history.snapshot()}
    return snapshot | {"values": np.nan_to_num(latest.values[-1]), "ages": latest.ages[-1].astype(np.int64)}


def pack_states(by_key: Mapping[str, KeptState]) -> dict[str, np.ndarray]:
    snapshot = {}
    for key, state in by_key.items():
        if state.stepped is not None:
            snapshot[f"state-{key}"] = state.values.copy()
            snapshot[f"ticks-{key}"] = np.array([state.stepped, state.young_for], np.int64)
    return snapshot


def pack_carried(by_key: Mapping[str, Carried]) -> dict[str, np.ndarray]:
    return {"carried": np.array(msgspec.json.encode(by_key).decode())} if by_key else {}


def without_carried(snapshot: Snapshot) -> Snapshot:
    return {name: array for name, array in snapshot.items() if name != "carried"}


def carried_in(snapshot: Snapshot) -> dict[str, Carried]:
    if "carried" not in snapshot:
        return {}
    try:
        return msgspec.json.decode(str(_read(snapshot, "carried", "U", ())), type=dict[str, Carried])
    except msgspec.MsgspecError as error:
        raise EdgevsError("it is damaged: its last estimates cannot be read") from error


def pack_alarms(raised: list[Event]) -> dict[str, np.ndarray]:
    return {"alarms": np.array(msgspec.json.encode(raised).decode())}


def alarms_in(snapshot: Snapshot) -> list[Event]:
    try:
        return msgspec.json.decode(str(_read(snapshot, "alarms", "U", ())), type=list[Event])
    except msgspec.MsgspecError as error:
        raise EdgevsError("it is damaged: its alarms cannot be read") from error


def age_of(snapshot: Snapshot, now: int) -> int:
    """In microseconds."""
    age = now - int(_read(snapshot, "time", "i", ()))
    if age < 0:
        raise EdgevsError(f"it is from {-age / SECOND:,.1f} s in the future, so the clock has been set")
    return age


def input_keys(snapshot: Snapshot) -> list[str]:
    keys: list[str] = _read(snapshot, "inputs", "U", None).tolist()
    return keys


def history_in(snapshot: Snapshot, window: Window) -> Snapshot:
    count = len(input_keys(snapshot))
    return {
        "sums": _read(snapshot, "sums", "f", (window.reach + 1, count)),
        "length": np.clip(_read(snapshot, "length", "i", (count,)), 0, window.reach),
        "held": _read(snapshot, "held", "f", (count,)),
    }


def state_in(snapshot: Snapshot, key: str, state: KeptState, tick: int) -> tuple[np.ndarray, int, int] | None:
    """What `state` can take up at this tick; None if the snapshot has nothing for it that is still good."""
    if f"state-{key}" not in snapshot:
        return None
    values = _read(snapshot, f"state-{key}", "f", state.values.shape)
    stepped, young_for = _read(snapshot, f"ticks-{key}", "i", (2,)).tolist()
    return (values, stepped, max(young_for, 0)) if state.is_good_at(tick, stepped) else None


def _read(snapshot: Snapshot, name: str, kind: str, shape: tuple[int, ...] | None) -> np.ndarray:
    """One array, checked. `kind` is NumPy's letter for its type; a shape of None is any list."""
    array = snapshot.get(name)
    if not isinstance(array, np.ndarray) or array.dtype.kind != kind:
        raise EdgevsError("it is damaged: a part is missing")
    if array.shape != ((array.size,) if shape is None else shape):
        raise EdgevsError("it is damaged: a part has the wrong size")
    if kind == "f" and not np.isfinite(array).all():
        raise EdgevsError("it is damaged: a number is not finite")
    return array
