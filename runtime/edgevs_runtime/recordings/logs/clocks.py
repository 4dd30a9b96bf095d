"""The ways in which text logs write time, other than as a number that keeps rising."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timezone

import numpy as np

from edgevs_runtime.bus.frames import SECOND, Frames

MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR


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


def unwrapped(batches: Iterator[Frames], turn: int, start: int = 0) -> Iterator[Frames]:
    """For a clock that starts again after each `turn`, such as the time of day. `start` is when the log began."""
    # Frames are a little out of order at times, and the time of day steps back an hour in autumn.
    most_back = turn // 2 if turn == DAY else min(turn // 10, SECOND)
    turns, previous = divmod(start, turn)
    for frames in batches:
        before = np.append(previous, frames.time[:-1])
        steps = frames.time - before
        is_on_the_dial = (before < turn) & (frames.time < turn)
        wraps = is_on_the_dial & (steps < -most_back)
        is_straggler = is_on_the_dial & (steps > turn - min(most_back, SECOND) // 10)  # from just before a wrap
        is_straggler[0] &= bool(previous)
        turns_so_far = turns + np.cumsum(wraps) - np.cumsum(is_straggler)
        turns, previous = int(turns_so_far[-1]), int(frames.time[-1])
        yield replace(frames, time=frames.time + turn * turns_so_far)


def look_like_deltas(seconds: Sequence[float]) -> bool:
    """Times since the frame before are printed like times since the start, but they do not keep rising."""
    times = np.array(seconds)
    if len(times) < 4 or times.max() >= 1000 or times.min() < 0:
        return False
    steps = np.diff(times)
    goes_nowhere = times[-1] - times[1] < 0.2 * np.abs(steps[1:]).sum()
    is_one_step = steps[0] and not steps[1:].any()
    return bool((goes_nowhere or is_one_step) and np.mean(steps <= 0) > 0.2)
