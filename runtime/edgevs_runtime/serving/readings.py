"""A reading, and how its status and interval follow from the state of its inputs."""

from bisect import bisect
from collections.abc import Sequence
from typing import Literal, NamedTuple

from edgevs_runtime.bundle.manifest import Interval

Status = Literal["ok", "warming_up", "out_of_range", "degraded", "unavailable"]
STATUSES: tuple[Status, ...] = ("ok", "warming_up", "out_of_range", "degraded", "unavailable")
UNAVAILABLE = STATUSES.index("unavailable")
OK, WARMING_UP, OUT_OF_RANGE, OVERDUE, MISSING = range(5)  # the states of an input, in the same order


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


class Health(NamedTuple):
    """What the states of a pass's inputs mean for its readings."""

    status: Status
    faults: tuple[str, ...]
    least_half_widths: list[float]  # by output


def status_of(states: bytes) -> Status:
    """The worst state among the inputs; `unavailable` once all are missing."""
    return STATUSES[UNAVAILABLE if min(states) == MISSING else min(max(states), OVERDUE)]


def least_half_width(interval: Interval, states: bytes, messages: Sequence[str]) -> float:
    """What faulty inputs cost. One that is out of range or overdue is trusted no more than a missing one."""
    lost = {
        m: width for m, width, state in zip(messages, interval.if_silent, states, strict=True) if state >= OUT_OF_RANGE
    }
    if len(lost) < 2:
        return max(lost.values(), default=0.0)
    return max(*lost.values(), interval.by_missing[min(len(lost), len(interval.by_missing)) - 1])


def half_width(interval: Interval, estimate: float) -> float:
    knots, widths = interval.estimates, interval.half_widths
    above = bisect(knots, estimate)
    if above in (0, len(knots)):
        return widths[min(above, len(knots) - 1)]
    share = (estimate - knots[above - 1]) / (knots[above] - knots[above - 1])
    return widths[above - 1] + share * (widths[above] - widths[above - 1])
