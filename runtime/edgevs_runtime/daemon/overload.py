"""Chooses the cost level from how much of each period the readings take."""

import logging

log = logging.getLogger("edgevs")
_BUSY, _IDLE = 0.7, 0.25  # shares of the period
_SMOOTHING = 0.2  # the weight of the newest tick in the load
_SETTLING_TICKS = 5
_PATIENCE, _MOST_PATIENCE = 50, 6400  # ticks of calm before stepping back up


class Governor:
    """A level that is too slow again soon after it was retried has to wait twice as long for the next try."""

    def __init__(self) -> None:
        self._load = 0.0
        self._ticks_here = self._calm_ticks = 0
        self._patience = _PATIENCE
        self._came_up = False

    def level_after(self, level: int, deepest: int, share_of_period: float) -> int:
        self._load += _SMOOTHING * (min(share_of_period, 2.0) - self._load)
        self._ticks_here += 1
        self._calm_ticks = self._calm_ticks + 1 if self._load < _IDLE else 0
        if level < deepest and self._load > _BUSY and self._ticks_here >= _SETTLING_TICKS:
            came_up_too_soon = self._came_up and self._ticks_here < self._patience
            self._patience = min(2 * self._patience, _MOST_PATIENCE) if came_up_too_soon else _PATIENCE
            log.warning(
                "overloaded: stepping down to cost level %d, which has fewer inputs and wider intervals", level + 1
            )
            self._start_anew(came_up=False)
            return level + 1
        if level > 0 and self._calm_ticks >= self._patience:
            log.info("stepping back up to cost level %d", level - 1)
            self._start_anew(came_up=True)
            return level - 1
        return level

    def _start_anew(self, came_up: bool) -> None:
        self._load = 0.0
        self._ticks_here = self._calm_ticks = 0
        self._came_up = came_up
