"""From what a physical sensor recorded to the truth: a spec's `valid`, `ignore` and `lag`, for training and replay."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import PurePath

import numpy as np

from edgevs_runtime.bundle.spec import Ignored, SensorSpec
from edgevs_runtime.bus.frames import SECOND

_ROUNDING = 1e-6  # of a value, so that one right at an end of `valid` counts


def is_about(ignored: Ignored, names: Iterable[str]) -> bool:
    """`names` are a drive's and its files'. Folders and endings may be left out, and `*` stands for anything."""
    wanted = ignored.drive.replace("\\", "/")
    for path in map(PurePath, names):
        spellings = ["/".join(path.parts[start:]) for start in range(len(path.parts))]
        for count in range(len(path.suffixes) + 1):
            ending = "".join(path.suffixes[count:])
            texts = [text.removesuffix(ending) for text in spellings]
            if any(text == wanted or fnmatchcase(text, wanted) for text in texts):
                return True
    return False


def seconds_into(ticks: np.ndarray, period: int) -> np.ndarray:
    """Since a drive's first tick. Where its clock is set back, they go on."""
    steps = np.maximum(np.diff(ticks, prepend=ticks[:1]), 1)
    return (np.cumsum(steps) - 1) * period / SECOND


def lag_ticks(own: SensorSpec, period: int) -> int:
    return int(own.lag * SECOND / period + 0.5)


def is_no_truth(
    values: np.ndarray, seconds: np.ndarray, own: SensorSpec, drive_names: Iterable[str] = ()
) -> np.ndarray:
    """Which recorded values `valid` or `ignore` rule out."""
    ruled_out = np.zeros(len(values), bool)
    if own.valid:
        low, high = own.valid
        slack = _ROUNDING * np.abs(values)
        ruled_out |= (values + slack < low) | (values - slack > high)
    names = list(drive_names)
    for ignored in (ignored for ignored in own.ignore if is_about(ignored, names)):
        ruled_out |= (seconds >= ignored.start) & (seconds <= (np.inf if ignored.stop is None else ignored.stop))
    return ruled_out


def later_rows(ticks: np.ndarray, lag: int) -> np.ndarray:
    """For each tick, the row of the one `lag` ticks later; -1 where the drive ends or its clock jumps before."""
    rows = np.arange(len(ticks))
    later = np.minimum(rows + lag, len(ticks) - 1)
    return np.where((ticks[later] == ticks + lag) & (later == rows + lag), later, -1)


def clean_truth(
    values: np.ndarray, ticks: np.ndarray, period: int, own: SensorSpec, drive_names: Iterable[str]
) -> np.ndarray:
    """The truth at each tick of one whole drive, and NaN where there is none. `ticks` are their numbers."""
    kept = np.where(is_no_truth(values, seconds_into(ticks, period), own, drive_names), np.nan, values)
    return np.append(kept, np.nan)[later_rows(ticks, lag_ticks(own, period))]
