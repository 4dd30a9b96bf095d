"""Reads a spec's file, and checks all that can be checked without the drives."""

import difflib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, get_args

from edgevs_runtime.base import toml_files
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.toml_lines import Lines, Place
from edgevs_runtime.bundle.spec import Complaints, Ignored, Measure, Requirement, SensorSpec, Spec
from edgevs_runtime.ticks.expressions import LARGEST, parse

VERSION = 1
MAX_BYTES = 256_000
MAX_DERIVED = 100
MAX_LAG = 3600  # seconds
_MEASURES = get_args(Measure)
_SENSOR_KEYS = ("include", "only", "exclude", "valid", "ignore", "lag", "bounds", "require", "kind")


def read_spec(path: str | Path) -> Spec:
    return parse_spec(toml_files.read_text(Path(path), "spec", MAX_BYTES), str(path))


def parse_spec(text: str, file: str = "the spec") -> Spec:
    document, lines = toml_files.parse_text(text, file)
    return _Reader(file, lines).spec(document, text)


def _nearest(typed: object, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(str(typed).lower(), choices, 1)
    return f"Did you mean {close[0]}?" if close else f"There are: {', '.join(choices)}"


def _number(value: Any, low: float = -LARGEST, high: float = LARGEST) -> float:
    if type(value) not in (int, float) or not abs(value) <= LARGEST:
        raise EdgevsError(f"{value!r:.40} is not a finite number. Write one without quotes or unit, as 2.5")
    if not low <= value <= high:
        allowed = f"of at least {low:g}" if high == LARGEST else f"from {low:g} to {high:g}"
        raise EdgevsError(f"{value:g} is out of range. Write a number {allowed}")
    return float(value)


def _share(value: Any) -> float:
    if not 0 < _number(value) <= 1:
        raise EdgevsError(f"{value:g} is no share. Write a number above 0 and up to 1, as 0.99 for 99%")
    return float(value)


def _range(value: Any) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise EdgevsError("it must be the lowest and the highest value. Write it as [-40, 220]")
    open_ends = {float("-inf"): -LARGEST, float("inf"): LARGEST}
    low, high = (_number(open_ends.get(end, end) if isinstance(end, float) else end) for end in value)
    if low >= high:
        raise EdgevsError(f"{low:g} is not below {high:g}. Write the lowest value first")
    return low, high


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise EdgevsError(f"{value!r:.40} is not a text. Write one in quotes")
    return value


def _names(value: Any) -> tuple[str, ...]:
    return tuple(map(_text, value if isinstance(value, list) else [value]))


def _expression(value: Any) -> str:
    if not parse(_text(value)).names:
        raise EdgevsError("it reads no signal, so it never changes. Write the number where it is used")
    return str(value)


def _kind(value: Any) -> str:
    if value not in ("class", "quantity"):
        raise EdgevsError(f"there is no kind {value!r:.40}. {_nearest(value, ('class', 'quantity'))}")
    return str(value)


_VALUES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("include", "only", "exclude"), _names),
    **dict.fromkeys(("valid", "bounds"), _range),
    **dict.fromkeys(("within", "from", "to"), lambda value: _number(value, 0)),
    **dict.fromkeys(("error_at_least", "error_at_most"), _number),
    **dict.fromkeys(("ok", "share"), _share),
    "lag": lambda value: _number(value, 0, MAX_LAG),
    "kind": _kind,
    "drive": _text,
    "when": _expression,
}


class _Reader:
    def __init__(self, file: str, lines: Lines) -> None:
        self._file, self._lines, self._complaints = file, lines, Complaints(file)

    def spec(self, document: dict[str, Any], text: str) -> Spec:
        self._check_version(document.get("version", VERSION))
        self._fields(document, (), ("version", "derived", "sensor"))
        derived = self._derived(self._table(document.get("derived", {}), ("derived",)))
        sensors = dict(self._sensors(self._table(document.get("sensor", {}), ("sensor",)), ("sensor",)))
        spec = Spec(self._file, text, derived, sensors, {name: self._lines.of("derived", name) for name in derived})
        for subject, expression, line in spec.expressions:
            with self._complaints.at(line, subject):
                spec.tree(expression)
        self._complaints.raise_any()
        return spec

    def _complain(self, place: Place, complaint: str) -> None:
        self._complaints.add(self._lines.of(*place), complaint)

    def _check_version(self, version: object) -> None:
        if type(version) is not int or version != VERSION:
            self._complain(("version",), f"this edgevs reads version {VERSION}, not {version!r:.40}. Write version = 1")
            self._complaints.raise_any()

    def _table(self, value: object, place: Place) -> dict[str, Any]:
        if isinstance(value, dict):
            return value
        heading = "[derived]" if place[0] == "derived" else '[sensor."NAME"]'
        self._complain(place, f"{place[-1]} must be a table. Start it with a line {heading}")
        return {}

    def _fields(self, table: dict[str, Any], place: Place, keys: Collection[str]) -> dict[str, Any]:
        """The plain values that are right."""
        fields = {}
        for key, value in table.items():
            if key not in keys:
                self._complain((*place, key), f"there is no key {key!r} here. {_nearest(key, keys)}")
            elif key in _VALUES:
                with self._complaints.at(self._lines.of(*place, key), key):
                    fields[key] = _VALUES[key](value)
        return fields

    def _derived(self, table: dict[str, Any]) -> dict[str, str]:
        if len(table) > MAX_DERIVED:
            self._complain(("derived",), f"there are more than the limit of {MAX_DERIVED} derived signals. Drop some")
            return {}
        derived = {}
        for name, expression in table.items():
            with self._complaints.at(self._lines.of("derived", name), name):
                if not name.strip() or not name.isprintable() or len(name) > 100:
                    raise EdgevsError("a name needs 1 to 100 printable characters. Choose another")
                if isinstance(expression, dict):
                    raise EdgevsError('it is a table. Write NAME = "expression", with a NAME that has dots in quotes')
                derived[name] = _expression(expression)
        return derived

    def _sensors(self, table: dict[str, Any], place: Place) -> Iterator[tuple[str, SensorSpec]]:
        for key, value in table.items():
            own = self._table(value, (*place, key))
            is_message = own and all(isinstance(part, dict) and name not in _SENSOR_KEYS for name, part in own.items())
            if is_message and len(place) == 1:  # [sensor.Message.Signal], without quotes
                yield from self._sensors(own, (*place, key))
            else:
                yield ".".join(map(str, (*place[1:], key))), self._sensor(own, (*place, key))

    def _sensor(self, table: dict[str, Any], place: Place) -> SensorSpec:
        ignore = [self._ignored(*entry) for entry in self._entries(table, (*place, "ignore"), '{ drive = "run07" }')]
        require = [self._required(*entry) for entry in self._entries(table, (*place, "require"), "{ within = 2 }")]
        if table.get("kind") == "class" and "bounds" in table:
            self._complain((*place, "bounds"), "bounds: a class has none. To rule out some of its values, use valid")
        return SensorSpec(
            **self._fields(table, place, _SENSOR_KEYS),
            ignore=tuple(ignore),
            require=tuple(requirement for some in require for requirement in some),
            lines={"": self._lines.of(*place)} | {key: self._lines.of(*place, key) for key in table},
        )

    def _entries(self, table: dict[str, Any], place: Place, example: str) -> list[tuple[dict[str, Any], Place]]:
        entries = table.get(str(place[-1]), [])
        entries = [entries] if isinstance(entries, dict) else entries
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            self._complain(place, f"{place[-1]} must be a list of tables. Write it as [{example}]")
            return []
        return [(entry, (*place, index)) for index, entry in enumerate(entries)]

    def _ignored(self, entry: dict[str, Any], place: Place) -> Ignored:
        fields = self._fields(entry, place, ("drive", "from", "to"))
        ignored = Ignored(fields.get("drive", ""), fields.get("from", 0.0), fields.get("to"), self._lines.of(*place))
        if "drive" not in entry and len(fields) == len(entry):
            self._complain(place, 'ignore: it names no drive. Add drive = "NAME", or "*" for all')
        if ignored.stop is not None and ignored.stop <= ignored.start:
            self._complain(place, f"ignore: to = {ignored.stop:g} is not after from = {ignored.start:g}. Swap them")
        return ignored

    def _required(self, entry: dict[str, Any], place: Place) -> list[Requirement]:
        """One for each measure that it has."""
        fields = self._fields(entry, place, (*_MEASURES, "share", "when"))
        measures = [measure for measure in _MEASURES if measure in fields]
        if not measures and len(fields) == len(entry):
            self._complain(place, f"require: it asks for nothing. Add one of {', '.join(_MEASURES)}")
        if measures == ["ok"] and "share" in fields:
            self._complain(place, "require: ok is a share itself. Leave share out")
        when, line = fields.get("when", ""), self._lines.of(*place)
        return [
            Requirement("ok", 0.0, fields["ok"], when, line)
            if measure == "ok"
            else Requirement(measure, fields[measure], fields.get("share", 1.0), when, line)
            for measure in measures
        ]
