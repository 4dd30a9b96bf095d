"""A reading, and the statuses that it can have."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bus.frames import SECOND

Status = Literal["ok", "warming_up", "out_of_range", "degraded", "unavailable"]
STATUSES: tuple[Status, ...] = ("ok", "warming_up", "out_of_range", "degraded", "unavailable")  # from best to worst
WARMING_UP, DEGRADED, UNAVAILABLE = map(STATUSES.index, ("warming_up", "degraded", "unavailable"))
NOT_DUE = len(STATUSES)  # in place of a status


class Reading(NamedTuple):
    time: float  # in seconds; for a forecast, the time that it is for
    sensor: str
    value: float | None
    low: float | None
    high: float | None
    status: Status
    faults: tuple[str, ...] = ()  # the inputs that are missing, stale, stuck or out of range

    @property
    def label(self) -> str | None:
        """The name of a class sensor's value. It is no field, since programs unpack readings."""
        return vars(self).get("label") if isinstance(self, ClassReading) else None

    def as_dict(self) -> dict[str, object]:
        fields: dict[str, object] = self._asdict() | ({"label": self.label} if self.label else {})
        if not self.faults:
            del fields["faults"]
        return fields


class ClassReading(Reading):
    @classmethod
    def of(cls, reading: Reading, label: str) -> "ClassReading":
        named = cls(*reading)
        vars(named)["label"] = label
        return named


class Faults(NamedTuple):
    """The inputs at fault in a reading."""

    inputs: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()  # what is wrong with each


class Span(NamedTuple):
    """The readings of consecutive ticks that have the same inputs at fault. Arrays are (tick, sensor)."""

    first: int  # tick
    sensors: list[str]
    faults: list[Faults]  # by sensor
    due: np.ndarray  # where this is false, the other arrays mean nothing
    values: np.ndarray  # NaN where unavailable
    half_widths: np.ndarray
    statuses: np.ndarray  # places in STATUSES
    in_doubt: np.ndarray  # warming up or out of range, also where a worse status hides that
    ends: np.ndarray | None = None  # (2, tick, sensor): of the intervals, once bounds or classes have moved them
    classes: Mapping[str, Classes] = {}

    @property
    def lows(self) -> np.ndarray:
        return self.values - self.half_widths if self.ends is None else self.ends[0]

    @property
    def highs(self) -> np.ndarray:
        return self.values + self.half_widths if self.ends is None else self.ends[1]

    def at(self, row: int) -> "Span":
        arrays = self.due, self.values, self.half_widths, self.statuses, self.in_doubt
        rows = slice(row, row + 1)
        ends = None if self.ends is None else self.ends[:, rows]
        due, values, half_widths, statuses, in_doubt = (array[rows] for array in arrays)
        first = self.first + row
        return Span(first, self.sensors, self.faults, due, values, half_widths, statuses, in_doubt, ends, self.classes)

    def readings(self, period: int, lead: int) -> list[Reading]:
        readings = []
        arrays = self.values, self.lows, self.highs, np.where(self.due, self.statuses, NOT_DUE)
        for tick, row in enumerate(zip(*(array.tolist() for array in arrays), strict=True), self.first):
            readings += readings_at((tick + lead) * period / SECOND, self.sensors, self.faults, *row)
        return [labelled(each, self.classes.get(each.sensor)) for each in readings] if self.classes else readings


def readings_at(
    time: float,
    sensors: Sequence[str],
    faults: Sequence[Faults],
    values: Sequence[float],
    lows: Sequence[float],
    highs: Sequence[float],
    statuses: Sequence[int],
) -> list[Reading]:
    """One tick's, from what each sensor has. A status may be NOT_DUE."""
    new = tuple.__new__  # in half the time of `Reading(...)`
    return [
        new(Reading, (time, sensor, value, low, high, STATUSES[status], inputs))
        if status != UNAVAILABLE
        else new(Reading, (time, sensor, None, None, None, "unavailable", inputs))
        for sensor, (inputs, _), value, low, high, status in zip(
            sensors, faults, values, lows, highs, statuses, strict=True
        )
        if status != NOT_DUE
    ]


def labelled(reading: Reading, classes: Classes | None) -> Reading:
    if classes is None or reading.value is None:
        return reading
    return ClassReading.of(reading, classes.name_of(reading.value))
