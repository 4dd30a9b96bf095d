"""A reading's last step: a class sensor's estimate becomes one of its classes, and others keep to their bounds."""

import math
from collections.abc import Mapping

import numpy as np

from edgevs_runtime.bundle.manifest import Sensor
from edgevs_runtime.serving.readings import Reading, Span, labelled

HOLDS_WITHIN = 0.7  # of the way to the next class: until the estimate is further, the class stays


class Snapper:
    def __init__(self, sensors: Mapping[str, Sensor]) -> None:
        self._bounds = {name: sensor.bounds for name, sensor in sensors.items() if sensor.bounds}
        self._classes = {name: sensor.classes for name, sensor in sensors.items() if sensor.classes}
        self._held: dict[str, int] = {}  # each sensor's class, by its number, until a reading is unavailable

    def forget(self) -> None:
        self._held.clear()

    def apply(self, span: Span) -> Span:
        if not self._bounds and not self._classes:
            return span
        ranges = np.stack([span.values, span.lows, span.highs])
        for column, name in enumerate(span.sensors):
            if name in self._classes:
                for row in np.flatnonzero(span.due[:, column]):
                    ranges[:, row, column] = self._to_class(name, *ranges[:, row, column].tolist())
            elif name in self._bounds:
                ranges[..., column] = np.clip(ranges[..., column], *self._bounds[name])
        return span._replace(values=ranges[0], ends=ranges[1:], classes=self._classes)

    def apply_to_readings(self, readings: list[Reading]) -> list[Reading]:
        return list(map(self._snapped, readings)) if self._bounds or self._classes else readings

    def _snapped(self, reading: Reading) -> Reading:
        time, name, value, low, high, status, faults = reading
        if value is None or low is None or high is None:
            self._held.pop(name, None)
        elif name in self._classes:
            snapped = Reading(time, name, *self._to_class(name, value, low, high), status, faults)
            return labelled(snapped, self._classes[name])
        elif name in self._bounds:
            lowest, highest = self._bounds[name]
            if low < lowest or high > highest:
                value, low, high = (float(min(max(each, lowest), highest)) for each in (value, low, high))
                return Reading(time, name, value, low, high, status, faults)
        return reading

    def _to_class(self, name: str, value: float, low: float, high: float) -> tuple[float, float, float]:
        """The interval spans the classes in it, the nearest, and the one held."""
        if math.isnan(value):
            self._held.pop(name, None)
            return value, value, value
        values, spacing = self._classes[name].values, self._classes[name].spacing
        estimate, low, high = (
            min(max((each - values[0]) / spacing, 0), len(values) - 1) for each in (value, low, high)
        )
        nearest = math.floor(estimate + 0.5)
        held = self._held.get(name, nearest)
        self._held[name] = chosen = held if abs(estimate - held) <= HOLDS_WITHIN else nearest
        lowest, highest = min(math.ceil(low), nearest, chosen), max(math.floor(high), nearest, chosen)
        return float(values[chosen]), float(values[lowest]), float(values[highest])
