"""Chooses the cost level from how much of each period the readings take."""

import logging

log = logging.getLogger("edgevs")
_BUSY, _IDLE = 0.7, 0.25
_SETTLING_TICKS = 5
_PATIENCE, _MOST_PATIENCE = 50, 6400  # ticks of calm before stepping back up


class Governor:
    def __init__(self) -> None:
        self._load = 0.0
        self._ticks_here = self._calm = 0
        self._patience, self._came_up = _PATIENCE, False

    def level_after(self, level: int, deepest: int, share_of_period: float) -> int:
        self._load += 0.2 * (min(share_of_period, 2.0) - self._load)
        self._ticks_here += 1
        self._calm = self._calm + 1 if self._load < _IDLE else 0
        if level < deepest and self._load > _BUSY and self._ticks_here >= _SETTLING_TICKS:
            too_soon = self._came_up and self._ticks_here < self._patience
            self._patience = min(2 * self._patience, _MOST_PATIENCE) if too_soon else _PATIENCE
            log.warning(
                "overloaded: stepping down to cost level %d, which has fewer inputs and wider intervals", level + 1
            )
            return self._move(level, 1)
        if level > 0 and self._calm >= self._patience:
            log.info("stepping back up to cost level %d", level - 1)
            return self._move(level, -1)
        return level

    def _move(self, level: int, step: int) -> int:
        self._load, self._ticks_here, self._calm, self._came_up = 0.0, 0, 0, step < 0
        return level + step
