"""What an engineer knows of the sensors and needs of them. docs/spec.md describes it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

from msgspec import Meta

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.signals import Signal, find_signal
from edgevs_runtime.ticks.expressions import Node, check_size, parse

Measure = Literal["within", "error_at_least", "error_at_most", "ok"]
_MOST_ERRORS = 20


@dataclass(frozen=True)
class Requirement:
    """At least `share` of the ticks at which `when` holds must pass. An error is the estimate less the truth."""

    measure: Measure
    limit: float = 0.0  # in the sensor's unit; `ok` has none
    share: Annotated[float, Meta(gt=0, le=1)] = 1.0
    when: str = ""  # as typed; `Spec.tree` gives its meaning
    line: int = 0


@dataclass(frozen=True)
class Ignored:
    """A stretch in which the physical sensor is no truth."""

    drive: str
    start: float = 0.0  # seconds into the drive
    stop: float | None = None  # None is its end
    line: int = 0


@dataclass(frozen=True)
class SensorSpec:
    include: tuple[str, ...] = ()
    only: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    valid: tuple[float, float] | None = None
    ignore: tuple[Ignored, ...] = ()
    lag: Annotated[float, Meta(ge=0)] = 0.0  # seconds
    bounds: tuple[float, float] | None = None
    require: tuple[Requirement, ...] = ()
    kind: Literal["quantity", "class"] = "quantity"
    lines: dict[str, int] = field(default_factory=dict)  # of each key, and under "" of the sensor's heading


@dataclass(frozen=True)
class Spec:
    file: str = ""
    text: str = ""
    derived: dict[str, str] = field(default_factory=dict)  # expressions, as typed
    sensors: dict[str, SensorSpec] = field(default_factory=dict)  # by their full names once it is resolved
    lines: dict[str, int] = field(default_factory=dict)  # of each derived signal
    signals: dict[str, Signal] = field(default_factory=dict)  # once resolved: what each name in an expression means
    max_ages: dict[str, int] = field(default_factory=dict)  # of those signals by their full names, in training

    def of(self, sensor: str) -> SensorSpec:
        return self.sensors.get(sensor) or SensorSpec()

    def tree(self, expression: str) -> Node:
        """With derived signals written out and, once it is resolved, with full names."""
        return self._written_out(expression, (), {})

    def _written_out(self, expression: str, within: tuple[str, ...], known: dict[str, Node]) -> Node:
        def meaning(name: str) -> Node:
            if name not in self.derived:
                return Node("signal", name=self.signals[name].name if name in self.signals else name)
            if name in within:
                circle = " reads ".join([*within[within.index(name) :], name])
                raise EdgevsError(f"it goes in a circle: {circle}. Give each a name that no signal has")
            if name not in known:
                known[name] = self._written_out(self.derived[name], (*within, name), known)
            return known[name]

        return check_size(parse(expression).substituted(meaning))

    def for_sensors(self, names: Collection[str], inputs: Iterable[str]) -> "Spec":
        """With only these sensors, and the derived signals that their entries or their `inputs` lead to."""
        sensors = {name: own for name, own in self.sensors.items() if name in names}
        waiting = [*inputs, *(name for own in sensors.values() for name in own.include + own.only + own.exclude)]
        whens = [required.when for own in sensors.values() for required in own.require if required.when]
        waiting += [name for when in whens for name in parse(when).names]
        used: set[str] = set()
        while waiting:
            if (name := waiting.pop()) not in used:
                used.add(name)
                waiting += parse(self.derived[name]).names if name in self.derived else []
        derived = {name: text for name, text in self.derived.items() if name in used}
        signals = {typed: signal for typed, signal in self.signals.items() if typed in used}
        return replace(self, sensors=sensors, derived=derived, signals=signals)

    @property
    def expressions(self) -> list[tuple[str, str, int]]:
        """What each is called in a message, its text, and its line."""
        whens = [("when", r.when, r.line) for own in self.sensors.values() for r in own.require if r.when]
        return [(name, text, self.lines.get(name, 0)) for name, text in self.derived.items()] + whens


class SpecErrors(EdgevsError):
    has_lines = True  # one for each error


class Complaints:
    """Gathers what is wrong with a spec, so that one run shows all of it."""

    def __init__(self, file: str) -> None:
        self._file = file
        self._found: list[tuple[int, str]] = []

    def add(self, line: int, complaint: str) -> None:
        self._found.append((line, complaint))

    @contextmanager
    def at(self, line: int, subject: str = "") -> Iterator[None]:
        try:
            yield
        except EdgevsError as error:
            self.add(line, f"{subject}: {error}" if subject else str(error))

    def raise_any(self) -> None:
        lines = [f"{self._file}, line {line}: {complaint}" for line, complaint in sorted(set(self._found))]
        if len(lines) > _MOST_ERRORS:
            lines[_MOST_ERRORS:] = [f"{self._file} has {len(lines) - _MOST_ERRORS} more errors"]
        if lines:
            raise SpecErrors("\n".join(lines))


def resolve_spec(spec: Spec, sensors: Sequence[Signal], signals: Sequence[Signal], where: str) -> Spec:
    """With its sensors found among `sensors`, and the names in its expressions among `signals`."""
    complaints = Complaints(spec.file)
    resolved = with_signals(with_sensors(spec, sensors, where, complaints), signals, where, complaints)
    complaints.raise_any()
    return resolved


def with_sensors(spec: Spec, sensors: Sequence[Signal], where: str, complaints: Complaints) -> Spec:
    found: dict[str, SensorSpec] = {}
    for typed, own in spec.sensors.items():
        with complaints.at(own.lines.get("", 0)):
            name = find_signal(typed, sensors, where, "sensor").name
            if name in found:
                raise EdgevsError(f"{name} is described in line {found[name].lines.get('')} already. Join the two")
            found[name] = own
    return replace(spec, sensors=found)


def with_signals(spec: Spec, signals: Sequence[Signal], where: str, complaints: Complaints) -> Spec:
    known = [signal for signal in signals if signal.name not in spec.derived] + [Signal(name) for name in spec.derived]
    found = {}
    for subject, text, line in spec.expressions:
        for typed in (name for name in parse(text).names if name not in spec.derived):
            with complaints.at(line, subject):
                signal = find_signal(typed, known, where)
                if signal.name in spec.derived:
                    raise EdgevsError(f"no signal '{typed}' in {where}. Did you mean {signal.name}?")
                found[typed] = signal
    return replace(spec, signals=found)
