"""One replay against another of the same drives, and a class sensor against its truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bus.by_name import ByName
from edgevs_runtime.replay.recorder import DriveReplay, judged_trace
from edgevs_runtime.replay.traces import Trace, rms


@dataclass(frozen=True)
class Comparison:
    """Over the `ticks` at which both have an estimate, in the sensor's unit."""

    rmse: float | None
    other_rmse: float | None
    rms_difference: float | None
    max_difference: float | None
    ticks: int
    rmse_ratio: float | None = None  # above 1, the other is better


def compare_drives(drives: Sequence[DriveReplay], others: Sequence[DriveReplay]) -> dict[str, Comparison]:
    times = [np.concatenate([drive.times for drive in each]) for each in (drives, others)]
    if not np.array_equal(times[0], times[1]):
        raise EdgevsError(
            "the two replays have different ticks. Compare bundles of the same period and lead, on the same drives"
        )
    if not (shared := [name for name in drives[0]._judged if name in others[0]._judged]):
        raise EdgevsError("the two bundles have no sensor in common. Compare bundles of the same sensors")
    return ByName({name: _compare(judged_trace(drives, name), judged_trace(others, name)) for name in shared})


def _compare(ours: Trace, theirs: Trace) -> Comparison:
    both = ~np.isnan(ours.value + theirs.value)
    if not both.any():
        return Comparison(None, None, None, None, 0)
    judged, differences = both & ~np.isnan(ours.truth), (ours.value - theirs.value)[both]
    rmse, other_rmse = (rms((trace.value - ours.truth)[judged]) if judged.any() else None for trace in (ours, theirs))
    ratio = None if rmse is None or other_rmse is None else max(rmse, 1e-30) / max(other_rmse, 1e-30)
    return Comparison(rmse, other_rmse, rms(differences), float(np.abs(differences).max()), int(both.sum()), ratio)


@dataclass(frozen=True)
class Confusion:
    """Over the ticks with a truth."""

    classes: list[str]
    counts: list[list[int]]  # (truth, estimate); a last row for a truth that is no class, a last column for no estimate
    right: float | None  # share of those ticks


def confusion_of(trace: Trace, classes: Classes) -> Confusion:
    def numbers(values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(values, classes.values), np.searchsorted(classes.values, values), len(classes.values))

    known, size = ~np.isnan(trace.truth), len(classes.values) + 1
    cells = numbers(trace.truth[known]) * size + numbers(trace.value[known])
    counts = np.bincount(cells, minlength=size**2).reshape(size, size)
    right = float(np.trace(counts[:-1, :-1]) / known.sum()) if known.any() else None
    return Confusion([classes.name_of(value) for value in classes.values], counts.tolist(), right)
