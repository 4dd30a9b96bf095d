"""A reading, and the statuses that it can have."""

from typing import Literal, NamedTuple

Status = Literal["ok", "warming_up", "out_of_range", "degraded", "unavailable"]
STATUSES: tuple[Status, ...] = ("ok", "warming_up", "out_of_range", "degraded", "unavailable")  # from best to worst
UNAVAILABLE = STATUSES.index("unavailable")


class Reading(NamedTuple):
    time: float  # in seconds; for a forecast, the time that it is for
    sensor: str
    value: float | None
    low: float | None
    high: float | None
    status: Status
    faults: tuple[str, ...] = ()  # the inputs that are missing, stale or out of range

    def as_dict(self) -> dict[str, object]:
        fields: dict[str, object] = self._asdict()
        if not self.faults:
            del fields["faults"]
        return fields
