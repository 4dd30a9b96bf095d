"""The drives of one vehicle, in the order of their clocks."""

from collections.abc import Sequence
from datetime import datetime, timezone
from itertools import pairwise
from typing import TypeVar

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.drives import Drive

AnyDrive = TypeVar("AnyDrive", bound=Drive)
_EARLIEST_WALL_CLOCK = round(datetime(1990, 1, 1, tzinfo=timezone.utc).timestamp()) * SECOND
_REMEDY = "or leave --same-vehicle out"


def in_order_of_time(drives: Sequence[AnyDrive]) -> list[AnyDrive]:
    """It refuses drives between which the time off cannot be told."""
    for drive in drives:
        if not all(source.survey.has_clock for source in drive.sources):
            raise EdgevsError(f"{drive.name} has no times, so its parking is unknown. Give it a wall clock, {_REMEDY}")
        if _start(drive) < _EARLIEST_WALL_CLOCK:
            raise EdgevsError(
                f"{drive.name} has no wall clock: its times start at {_start(drive) / SECOND:,.0f} s, so its parking "
                f"is unknown. Record dates and times, or seconds since 1970, {_REMEDY}"
            )
        if _end(drive) < _start(drive):
            raise EdgevsError(
                f"the clock of {drive.name} goes back, so it cannot be trusted. Omit that drive, {_REMEDY}"
            )
    ordered = sorted(drives, key=_start)
    for earlier, later in pairwise(ordered):
        if _start(later) < _end(earlier):
            overlap = (min(_end(earlier), _end(later)) - _start(later)) / SECOND
            raise EdgevsError(
                f"{earlier.name} and {later.name} overlap in time by {overlap:,.1f} s, so they are not drives of one "
                f"vehicle. Check their clocks, {_REMEDY}"
            )
    return ordered


def _start(drive: Drive) -> int:
    return drive.sources[0].survey.first


def _end(drive: Drive) -> int:
    return drive.sources[-1].survey.last
