"""The ways in which text logs write time, other than as a number that keeps rising."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timezone

import numpy as np

from edgevs_runtime.base.errors import counted
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import SECOND, Frames

MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_MOST_STRAYS = 4  # in a row
_JITTER = SECOND // 10
_NEIGHBOURS_WITHIN = 5 * SECOND


def unix_time(year: int, month: int, day: int, hour: int = 0, minute: int = 0, second: int = 0) -> int | None:
    """In microseconds, or None if there is no such date. A date without a zone counts as UTC."""
    try:
        return int(datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc).timestamp()) * SECOND
    except (ValueError, OverflowError):
        return None


def accumulated(batches: Iterator[Frames]) -> Iterator[Frames]:
    """For logs in which each time counts from the line before."""
    clock = 0
    for frames in batches:
        times = clock + np.cumsum(frames.time)
        clock = int(times[-1])
        yield replace(frames, time=times)


def evenly_spaced(batches: Iterator[Frames]) -> Iterator[Frames]:
    """For logs without times."""
    return accumulated(replace(frames, time=np.full(len(frames), SECOND // 100)) for frames in batches)


def unwrapped(batches: Iterator[Frames], modulus: int, start: int = 0) -> Iterator[Frames]:
    """For a clock that starts again after each `modulus`, such as the time of day. `start` is when the log began."""
    # Frames are a little out of order at times, and the time of day steps back an hour in autumn.
    most_back = modulus // 2 if modulus == DAY else min(modulus // 10, SECOND)
    rollovers, previous = divmod(start, modulus)
    for frames in batches:
        before = np.append(previous, frames.time[:-1])
        steps = frames.time - before
        is_on_the_dial = (before < modulus) & (frames.time < modulus)
        wraps = is_on_the_dial & (steps < -most_back)
        is_straggler = is_on_the_dial & (steps > modulus - min(most_back, SECOND) // 10)  # from just before a wrap
        is_straggler[0] &= bool(previous)
        rollovers_so_far = rollovers + np.cumsum(wraps) - np.cumsum(is_straggler)
        rollovers, previous = int(rollovers_so_far[-1]), int(frames.time[-1])
        yield replace(frames, time=frames.time + modulus * rollovers_so_far)


def without_strays(batches: Iterator[Frames], modulus: int, damage: Damage) -> Iterator[Frames]:
    """A few frames whose stamps do not lie between those around them would each add a `modulus` to a clock that wraps.

    They get the time of the frame before.
    """
    held: list[Frames] = []
    count = 0
    for frames in batches:
        frames = Frames.joined([*held, frames]) or frames
        times = frames.time.copy()
        for run in range(1, _MOST_STRAYS + 1):
            for first in _stray_runs(times, run, modulus).tolist():
                times[first : first + run] = times[first - 1]
        count += int(np.count_nonzero(times != frames.time))
        frames, decided = replace(frames, time=times), max(len(frames) - _MOST_STRAYS - 1, 0)
        held = [frames[decided:]]
        if decided:
            yield frames[:decided]
    if count:
        damage.remarks.append(f"{counted(count, 'frame')} with a stray time got that of the frame before")
    yield from held


def _stray_runs(times: np.ndarray, run: int, modulus: int) -> np.ndarray:
    """The first of each such run. The clock steps back somewhere in it, and hardly moves from before it to after it."""
    steps = np.diff(times)
    firsts = np.unique(np.flatnonzero(steps < -_JITTER)[:, None] + 1 - np.arange(run + 1))
    firsts = firsts[(firsts > 0) & (firsts + run < len(times))]
    since_before = (times[firsts[:, None] + np.arange(run + 1)] - times[firsts - 1, None] + _JITTER) % modulus
    inside, after = since_before[:, :-1], since_before[:, -1:]
    runs = firsts[(after[:, 0] <= _NEIGHBOURS_WITHIN) & (inside > after + 2 * _JITTER).all(axis=1)]
    return runs[np.diff(runs, prepend=-run) > run]  # the good frame between two strays is no third


def look_like_deltas(seconds: Sequence[float]) -> bool:
    """Times since the frame before are printed like times since the start, but they do not keep rising."""
    times = np.array(seconds)
    if len(times) < 4 or times.max() >= 1000 or times.min() < 0:
        return False
    steps = np.diff(times)
    goes_nowhere = times[-1] - times[1] < 0.2 * np.abs(steps[1:]).sum()
    is_one_step = steps[0] and not steps[1:].any()
    return bool((goes_nowhere or is_one_step) and np.mean(steps <= 0) > 0.2)
