"""A reading, and the statuses that it can have."""

from typing import Literal, NamedTuple

import numpy as np

from edgevs_runtime.bus.frames import SECOND

Status = Literal["ok", "warming_up", "out_of_range", "degraded", "unavailable"]
STATUSES: tuple[Status, ...] = ("ok", "warming_up", "out_of_range", "degraded", "unavailable")  # from best to worst
WARMING_UP, DEGRADED, UNAVAILABLE = map(STATUSES.index, ("warming_up", "degraded", "unavailable"))


class Reading(NamedTuple):
    time: float  # in seconds; for a forecast, the time that it is for
    sensor: str
    value: float | None
    low: float | None
    high: float | None
    status: Status
    faults: tuple[str, ...] = ()  # the inputs that are missing, stale, stuck or out of range

    def as_dict(self) -> dict[str, object]:
        fields: dict[str, object] = self._asdict()
        if not self.faults:
            del fields["faults"]
        return fields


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

    def at(self, row: int) -> "Span":
        arrays = self.due, self.values, self.half_widths, self.statuses, self.in_doubt
        return Span(self.first + row, self.sensors, self.faults, *(array[row : row + 1] for array in arrays))

    def readings(self, period: int, lead: int) -> list[Reading]:
        readings = []
        rows = zip(
            self.due.tolist(), self.values.tolist(), self.half_widths.tolist(), self.statuses.tolist(), strict=True
        )
        for tick, row in enumerate(rows, self.first):
            time = (tick + lead) * period / SECOND
            for sensor, faults, is_due, value, half, status in zip(self.sensors, self.faults, *row, strict=True):
                if not is_due:
                    continue
                if status == UNAVAILABLE:
                    readings.append(Reading(time, sensor, None, None, None, "unavailable", faults.inputs))
                else:
                    readings.append(
                        Reading(time, sensor, value, value - half, value + half, STATUSES[status], faults.inputs)
                    )
        return readings
