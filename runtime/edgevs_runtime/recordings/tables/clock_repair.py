"""A clock's usual faults: stray stamps, the change of summer time, and stamps that are coarser than the rows."""

from dataclasses import replace

import numpy as np

from edgevs_runtime.base.errors import counted
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.pace import Pace, pace_of
from edgevs_runtime.recordings.tables.stamps import HOUR
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK

EARLIEST_DATE = 100_000_000 * SECOND  # 1973; an earlier time is an elapsed one
_MOST_STRAYS_IN_A_ROW = 3
_MOST_STRAYS = 1000


def repaired(times: np.ndarray, is_dense: bool, findings: Findings) -> tuple[np.ndarray, Pace | None]:
    """The times of a table's rows, and their pace. In a table that `is_dense`, each row replaces the one before."""
    if (pace := pace_of(times)) is None:
        return times, None
    times = _without_summer_time(_without_strays(times, pace, findings), findings)
    spread = _spread(times, findings) if is_dense else None
    if spread is not None:
        times = spread
    if (pace := pace_of(times)) is None:
        return times, None
    if spread is not None and _replaced_rows(times, pace):
        shortest = int(np.diff(times)[np.diff(times) > 0].min())
        pace = replace(pace, period=shortest, step=shortest) if 5 * shortest >= pace.period else pace
    _say_what_follows(times, pace, is_dense, findings)
    return times, pace


def _without_strays(times: np.ndarray, pace: Pace, findings: Findings) -> np.ndarray:
    """A stamp that lies far from neighbours which agree is put between them."""
    times, strays = times.copy(), list[int]()
    steps_back = np.flatnonzero(np.diff(times) < -max(MAX_STEP_BACK, 5 * pace.period))
    for last in steps_back[:_MOST_STRAYS].tolist():
        for count in range(1, _MOST_STRAYS_IN_A_ROW + 1):
            around = [(last - count, last + 1), (last, last + count + 1)]  # strays that lie ahead, or behind
            longest = (count + 1) * max(2 * pace.period, pace.slowest)
            fitting = [(a, b) for a, b in around if a >= 0 and b < len(times) and 0 <= times[b] - times[a] <= longest]
            if fitting:
                before, after = fitting[0]
                times[before : after + 1] = np.round(np.linspace(times[before], times[after], count + 2))
                strays += range(before + 1, after)
                break
    for edge, inner, direction in ((0, 1, 1), (len(times) - 1, len(times) - 2, -1)) if len(times) > 5 else ():
        step = direction * (times[inner] - times[edge])
        if step < -pace.longest_step or step > max(pace.longest_step, 10 * np.ptp(times[1:-1])):
            times[edge] = times[inner] - direction * pace.period
            strays.append(edge)
    if strays:
        findings.warn(
            f"it has {counted(len(strays), 'stray time')}, the first in row {min(strays) + 1:,} of its numbers. "
            "Each such row is put beside its neighbours"
        )
    return times


def leaps_of_an_hour(times: np.ndarray) -> np.ndarray:
    """For each step of a wall clock, 1 or -1 where it gains or loses an hour between two like steps, and else 0."""
    steps = np.diff(times)
    around = np.pad(steps, 1)
    usual = np.fmax(np.fmax(around[:-2], around[2:]), SECOND)
    rest = steps - np.sign(steps) * HOUR
    is_leap = (rest >= 0) & (rest <= 1.5 * usual) & (usual <= HOUR / 4) & (times[1:] > EARLIEST_DATE)
    return np.where(is_leap, np.sign(steps), 0)


def _without_summer_time(times: np.ndarray, findings: Findings) -> np.ndarray:
    """Clocks are changed on a full hour in the small hours of a Sunday."""
    leaps = leaps_of_an_hour(times)
    steps = np.diff(times) - leaps * HOUR
    hour_of_the_week = (times[1:] // HOUR + 4 * 24) % (7 * 24)  # 1970 began on a Thursday
    leaps[(times[1:] % HOUR > steps) | (hour_of_the_week > 4)] = 0
    if not leaps.any():
        return times
    findings.warn(
        f"its clock leaps by an hour in row {np.flatnonzero(leaps)[0] + 2:,} of its numbers, which is taken for a "
        "change of summer time and left out. If it is a real gap, split the file there"
    )
    return times - HOUR * np.append(0, np.cumsum(leaps))


def _spread(times: np.ndarray, findings: Findings) -> np.ndarray | None:
    """Rows that share a stamp, over the time until the next. None unless the stamps are too coarse for the rows."""
    steps = np.diff(times)
    after_shared = steps[1:][(steps[:-1] == 0) & (steps[1:] > 0)]
    if not len(after_shared):
        return None
    resolution = float(np.quantile(after_shared, 0.5, method="lower"))
    least_share = 0.15 if resolution >= SECOND else 0.01  # a cycler writes a second row at each event
    is_coarse = np.mean(after_shared == resolution) > 0.8 and np.mean(steps % resolution == 0) > 0.99
    if not is_coarse or np.mean(steps == 0) < least_share:
        return None
    findings.warn(
        f"its clock moves only every {resolution / SECOND:g} s, so the rows that share a time are spread evenly over "
        "it. If each row is one reading, add --shape long=NAME,VALUE; for another clock, --time COLUMN"
    )
    runs = np.split(times, np.flatnonzero((steps != 0) & (steps != resolution)) + 1)
    return np.round(np.concatenate([_spread_run(run, resolution) if len(run) > 1 else run for run in runs]))


def _spread_run(stamps: np.ndarray, resolution: float) -> np.ndarray:
    """At one rate if that agrees with all the stamps, and else over each stamp by itself."""
    rows = np.arange(len(stamps))
    _, starts, counts = np.unique(stamps, return_index=True, return_counts=True)
    if len(starts) > 2:
        first, last = starts[1], starts[-1]  # the run may have begun late in its first stamp
        line = stamps[first] + (rows - first) * (stamps[last] - stamps[first]) / (last - first)
        if np.abs(line - stamps - resolution / 2).max() <= 1.5 * resolution:
            return line
    return stamps + resolution * (rows - np.repeat(starts, counts)) / np.repeat(counts, counts)


def _replaced_rows(times: np.ndarray, pace: Pace) -> int:
    return int(np.count_nonzero(np.diff(pace.on_ticks(times, pace.period)) == 0))


def _say_what_follows(times: np.ndarray, pace: Pace, is_dense: bool, findings: Findings) -> None:
    period = f"{pace.period / SECOND:g} s"
    if is_dense and (replaced := _replaced_rows(times, pace)):
        findings.warn(
            f"at its period of {period}, a tick takes only the last of its rows, which leaves out {replaced:,} of "
            f"{len(times):,}. A shorter --period keeps those that have times of their own"
        )
    if pace.slowest > max(SECOND, 10 * pace.period):
        steps = np.diff(times)
        findings.guess(
            f"its rows come every {period}, and for a while up to {steps[steps <= pace.slowest].max() / SECOND:g} s "
            "apart. That is taken for one unbroken run, in which each row holds until the next",
            is_doubtful=pace.slowest > 300 * SECOND,
        )
    if (drift := np.abs(pace.drift(times, pace.period)).max()) > pace.period:
        findings.guess(
            f"its rows come every {pace.step / SECOND:.9g} s and each is a tick of {period}, so the times of the "
            f"ticks are off by up to {drift / SECOND:.2g} s",
            is_doubtful=bool(drift > SECOND),
        )
