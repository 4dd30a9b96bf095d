"""A reading's last step: a class sensor's estimate becomes one of its classes, and others keep to their bounds."""

from collections.abc import Mapping

import numpy as np

from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.manifest import Sensor
from edgevs_runtime.serving.readings import Span

HOLDS_WITHIN = 0.7  # of the way to the next class: until the estimate is further, the class stays


class Snapper:
    def __init__(self, sensors: Mapping[str, Sensor]) -> None:
        self._bounds = {name: sensor.bounds for name, sensor in sensors.items() if sensor.bounds}
        self._classes = {name: sensor.classes for name, sensor in sensors.items() if sensor.classes}
        self._held: dict[str, float] = {}  # each sensor's class, by its number; NaN after an unavailable reading

    def forget(self) -> None:
        self._held.clear()

    def apply(self, span: Span) -> Span:
        if not self._bounds and not self._classes:
            return span
        ranges = np.stack([span.values, span.lows, span.highs])
        for column, name in enumerate(span.sensors):
            if name in self._classes:
                due = span.due[:, column]
                ranges[:, due, column] = self._snapped(name, self._classes[name], ranges[:, due, column])
            elif name in self._bounds:
                ranges[..., column] = np.clip(ranges[..., column], *self._bounds[name])
        return span._replace(values=ranges[0], ends=ranges[1:], classes=self._classes)

    def _snapped(self, name: str, classes: Classes, ranges: np.ndarray) -> np.ndarray:
        """(3, tick): estimate, low and high. The interval spans the classes in it, the nearest, and the one held."""
        estimates, lows, highs = np.clip((ranges - classes.values[0]) / classes.spacing, 0, len(classes.values) - 1)
        nearest = np.floor(estimates + 0.5)
        held, chosen = self._held.get(name, np.nan), []
        for estimate, near in zip(estimates.tolist(), nearest.tolist(), strict=True):
            held = held if abs(estimate - held) <= HOLDS_WITHIN else near
            chosen.append(held)
        self._held[name] = held
        lowest = np.minimum(np.ceil(lows), np.minimum(nearest, chosen))
        highest = np.maximum(np.floor(highs), np.maximum(nearest, chosen))
        numbers = np.nan_to_num([chosen, lowest, highest], nan=-1).astype(int)
        return np.append(classes.values, np.nan)[numbers]
