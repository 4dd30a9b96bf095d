"""Which signals each sensor reads, which sensors share a pass, and which carry a state."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Wiring:
    inputs: dict[str, list[str]]  # sensor -> its signals, most relevant first
    together: list[list[str]]  # the passes of more than one sensor
    remembering: list[str] = field(default_factory=list)  # the sensors that carry a state
    waiting: list[str] = field(default_factory=list)  # those of them whose state only starts with a correction
    ringing: list[str] = field(default_factory=list)  # those of them whose state is the fast one

    @property
    def sensors(self) -> list[str]:
        return list(self.inputs)

    @property
    def signals(self) -> list[str]:
        return self.inputs_of(self.inputs)

    @property
    def passes(self) -> list[list[str]]:
        return list({tuple(own): own for own in map(self.pass_of, self.inputs)}.values())

    def pass_of(self, sensor: str) -> list[str]:
        return next((group for group in self.together if sensor in group), [sensor])

    def inputs_of(self, sensors: Iterable[str], most: int | None = None) -> list[str]:
        """The union of the sensors' sets, each cut to its first `most`."""
        return list(dict.fromkeys(name for sensor in sensors for name in self.inputs[sensor][:most]))

    def with_inputs(self, inputs: Mapping[str, Sequence[str]]) -> "Wiring":
        groups = [group for group in self.together if set(group) <= set(inputs)]
        kinds = ([sensor for sensor in kind if sensor in inputs] for kind in self._kinds)
        return Wiring({sensor: list(names) for sensor, names in inputs.items()}, groups, *kinds)

    def joined(self, other: "Wiring") -> "Wiring":
        """With the other's sensors after its own."""
        kinds = (ours + theirs for ours, theirs in zip(self._kinds, other._kinds, strict=True))
        return Wiring(self.inputs | other.inputs, self.together + other.together, *kinds)

    @property
    def _kinds(self) -> tuple[list[str], ...]:
        return self.remembering, self.waiting, self.ringing

    def with_shared_inputs(self) -> "Wiring":
        """Each sensor reads all inputs of its pass, its own first."""
        return replace(self, inputs={s: self.inputs_of([s, *self.pass_of(s)]) for s in self.inputs})
