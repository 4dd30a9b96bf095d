"""How fast a table's rows come, and on which tick each falls. Times are microseconds."""

from dataclasses import dataclass

import numpy as np

from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.ticks.ticker import MAX_GAP, MAX_STEP_BACK

_SLOW = 5  # periods between two rows
_SLOWEST_ON_CHANGE, _SLOWEST_BY_TIMER = 600 * SECOND, 3600 * SECOND
_SAME_PACE = 0.0025  # a period that is this near to the rows' step is that step, rounded
_CRYSTAL_ERROR = 1e-4
_MOST_TICKS_PER_ROW = 100


@dataclass(frozen=True)
class Pace:
    period: int
    step: float  # of which the period is the rounded form
    slowest: float = 0  # the longest step that is no gap, where rows come slowly for a while

    @property
    def longest_step(self) -> float:
        """A longer one is a gap."""
        return max(MAX_GAP, 5 * self.period, self.slowest)

    def breaks(self, times: np.ndarray) -> np.ndarray:
        """For each step, whether a new segment starts after it."""
        steps = np.diff(times)
        return (steps < -MAX_STEP_BACK) | (steps > self.longest_step)

    def fits(self, period: int) -> bool:
        return period == self.period or abs(period / self.step - 1) < _SAME_PACE

    def drift(self, times: np.ndarray, period: int) -> np.ndarray:
        """How far the ticks have run ahead at each row, since their period is rounded."""
        starts = np.flatnonzero(np.append(True, self.breaks(times)))
        origins = np.repeat(times[starts], np.diff(starts, append=len(times)))
        return (times - origins) * (period / self.step - 1)

    def on_ticks(self, times: np.ndarray, period: int) -> np.ndarray:
        """Rows that come regularly take consecutive ticks, whatever their jitter. Any other takes the next tick."""
        origin = times[0] // period * period
        places = (times - origin + self.drift(times, period)) / period
        next_ticks = np.ceil(places - 1e-6)
        starts = np.flatnonzero(np.append(True, np.abs(np.diff(times) / self.step - 1) >= 0.5))
        lengths = np.diff(starts, append=len(times))
        consecutive = np.repeat(next_ticks[starts] - starts, lengths) + np.arange(len(times))
        keeps_time = np.maximum.reduceat(np.abs(consecutive - places - 0.5), starts) <= 1.5
        ticks = np.where(np.repeat(keeps_time, lengths), consecutive, next_ticks)
        for segment in np.split(ticks, np.flatnonzero(self.breaks(times)) + 1):
            np.maximum.accumulate(segment, out=segment)
        return origin + ticks * period

    def repeats(self, times: np.ndarray, stride: int) -> np.ndarray:
        """How often each row is given, a `stride` apart, so that a slow row holds until the next."""
        steps = np.diff(times, append=times[-1])
        is_slow = (steps > 1.5 * stride) & (steps <= self.slowest + self.period)
        return np.where(is_slow, np.ceil(steps / stride), 1).astype(np.intp)


def pace_of(times: np.ndarray) -> Pace | None:
    """None where the clock never moves."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return None
    typical = _fastest_steady_step(steps)
    near = steps[np.abs(steps - typical) < 0.5 * typical]
    step = _mean_step(near, typical)
    period = _rounded(step, len(times))
    is_regular = len(near) > 0.9 * len(steps)
    return Pace(period, step if is_regular else period, _slowest_step(steps, period))


def usual_step(times: np.ndarray) -> int | None:
    pace = pace_of(times)
    return pace.period if pace else None


def _fastest_steady_step(steps: np.ndarray) -> float:
    """The median, unless a tenth of the rows keep a much faster pace, as a cycler's do under load."""
    median = float(np.quantile(steps, 0.5, method="lower"))
    is_even = np.abs(np.diff(steps)) <= 0.25 * steps[1:]
    steady = steps[2:-1][is_even[:-2] & is_even[1:-1] & is_even[2:]]
    shortest = min(steps.sum(), _SLOWEST_BY_TIMER * len(steps)) / (_MOST_TICKS_PER_ROW * len(steps))
    fast = steady[(steady < 0.55 * median) & (steady >= shortest)]
    if len(fast) < 0.1 * len(steps):
        return median
    fastest = np.sort(fast)[int(0.05 * len(steps))]
    return float(np.quantile(fast[np.abs(fast / fastest - 1) < 0.5], 0.5, method="lower"))


def _mean_step(near: np.ndarray, typical: float) -> float:
    """Rounded stamps give two steps, which average out. Odd steps, such as a cycler's at an event, do not count."""
    odd = near[near != typical]
    is_rounding = len(odd) > 2 and np.ptp(odd) == 0 and abs(odd[0] / typical - 1) <= 0.2
    return typical if len(odd) < 0.1 * len(near) and not is_rounding else float(near.mean())


def _rounded(step: float, rows: int) -> int:
    """So that jitter does not show in it, but no more than keeps the last row within half a tick."""
    tolerance = step * min(max(0.5 / rows, _CRYSTAL_ERROR), 0.002)
    rounded = (float(f"{step:.{digits}g}") for digits in range(1, 6))
    return max(1, round(next(value for value in rounded if abs(value - step) < tolerance)))


def _slowest_step(steps: np.ndarray, period: int) -> float:
    """A gap stands alone. Long steps that follow each other are a pace: a timer's, or that of logging on change."""
    shorter, longer = np.minimum(steps[1:], steps[:-1]), np.maximum(steps[1:], steps[:-1])
    by_timer = (longer <= 1.1 * shorter) & (longer <= 1.1 * _SLOWEST_BY_TIMER)
    on_change = (longer <= 5 * shorter) & (longer <= _SLOWEST_ON_CHANGE)
    return 1.1 * float(longer[(shorter >= _SLOW * period) & (by_timer | on_change)].max(initial=0))
