"""Which signals each sensor reads, which sensors share a pass, and which carry a state."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Wiring:
    inputs: dict[str, list[str]]  # sensor -> its signals, most relevant first
    together: list[list[str]]  # the passes of more than one sensor
    remembering: list[str] = field(default_factory=list)  # the sensors that carry a state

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
        remembering = [sensor for sensor in self.remembering if sensor in inputs]
        return Wiring({sensor: list(names) for sensor, names in inputs.items()}, groups, remembering)

    def with_shared_inputs(self) -> "Wiring":
        """Each sensor reads all inputs of its pass, its own first."""
        return replace(self, inputs={s: self.inputs_of([s, *self.pass_of(s)]) for s in self.inputs})
