"""The values of a sensor that is a gear, a mode or a flag."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

MAX_CLASSES = 64


@dataclass(frozen=True)
class Classes:
    """The model sees them evenly spaced from the lowest to the highest, so that a code of 255 is no outlier."""

    values: Annotated[list[float], Meta(min_length=2, max_length=MAX_CLASSES)]  # rising
    names: list[str]  # from the value table; empty where it has none

    def __post_init__(self) -> None:
        if len(self.names) != len(self.values) or self.values != sorted(set(self.values)):
            raise ValueError("a sensor's classes and their names do not fit")

    @property
    def spacing(self) -> float:
        """On the model's scale."""
        return (self.values[-1] - self.values[0]) / (len(self.values) - 1)

    def on_model_scale(self, values: np.ndarray | float) -> np.ndarray:
        places = np.linspace(self.values[0], self.values[-1], len(self.values))
        is_among = (self.values[0] <= np.asarray(values)) & (np.asarray(values) <= self.values[-1])
        return np.where(is_among, np.interp(values, self.values, places), values)

    def named(self, value_table: Mapping[float, str]) -> "Classes":
        names = {f"{value:.7g}": name for value, name in value_table.items()}
        return Classes(self.values, [names.get(f"{value:.7g}", "") for value in self.values])

    def name_of(self, value: float) -> str:
        """Its number, where the value table has no name."""
        return dict(zip(self.values, self.names, strict=True)).get(value) or f"{value:g}"
