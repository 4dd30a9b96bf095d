"""Which signals each sensor reads, and which sensors share a pass."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Wiring:
    inputs: dict[str, list[str]]  # sensor -> its signals, most relevant first
    together: list[list[str]]  # the passes of more than one sensor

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
        return Wiring({sensor: list(names) for sensor, names in inputs.items()}, groups)
