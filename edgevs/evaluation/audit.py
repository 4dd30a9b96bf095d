"""Inputs that make a sensor look better than it will be."""

import glob
import shlex
from collections.abc import Sequence

import numpy as np

from edgevs.model.card import Leak
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.ticks.history import PRESENT

NEAR_COPY = 0.98
_BETWEEN_DRIVES, _SUSPICIOUS = 0.98, 0.9  # shares of the variance
_FEWEST_ROWS = 30


def _correlation(values: np.ndarray, truth: np.ndarray) -> float | None:
    if len(values) < _FEWEST_ROWS or not np.ptp(values) or not np.ptp(truth):
        return None
    return abs(float(np.corrcoef(values, truth)[0, 1]))


def _likeness(values: np.ndarray, truth: np.ndarray, groups: np.ndarray) -> float:
    """Over all drives or in the typical one, so that a faulty drive does not hide a copy."""
    within = [_correlation(values[groups == group], truth[groups == group]) for group in np.unique(groups)]
    known = [correlation for correlation in within if correlation is not None]
    typical = float(np.median(known)) if 2 * len(known) >= len(within) > 0 else 0.0
    return max(_correlation(values, truth) or 0.0, typical)


def _share_between(values: np.ndarray, groups: np.ndarray) -> float:
    names, places = np.unique(groups, return_inverse=True)
    if len(names) < 3 or not np.ptp(values):
        return 0.0
    return float(np.var((np.bincount(places, values) / np.bincount(places))[places]) / np.var(values))


def drive_markers(windows: np.ndarray, groups: np.ndarray, names: Sequence[str], newest: int) -> set[str]:
    """Signals that hardly change within a drive. `windows` is (example, signal, feature)."""
    markers = set()
    for column, name in enumerate(names):
        there = windows[:, column, PRESENT] > 0
        if _share_between(windows[there, column, newest].astype(float), groups[there]) >= _SUSPICIOUS:
            markers.add(name)
    return markers


def audit(
    sensor: Signal, inputs: Sequence[Signal], windows: np.ndarray, newest: int, truth: np.ndarray, groups: np.ndarray
) -> list[Leak]:
    """`windows` is (example, input, feature), with the newest value at `newest`."""
    leaks = []
    for column, signal in enumerate(inputs):
        if signal.name == sensor.name:  # a measured signal that is forecast from itself
            continue
        there = windows[:, column, PRESENT] > 0
        values = windows[there, column, newest].astype(float)
        option = f"--exclude {shlex.quote(glob.escape(signal.name))}"
        if (likeness := _likeness(values, truth[there], groups[there])) >= NEAR_COPY:
            leaks.append(Leak("near-copy", signal.name, f"is a near-copy of it (r = {likeness:.3f})", option))
        elif (share := _share_between(values, groups[there])) >= _BETWEEN_DRIVES:
            detail = f"may only identify the drive ({share:.0%} of its variance is between drives)"
            leaks.append(Leak("identifies the drive", signal.name, detail, option))
        if signal.message and signal.message == sensor.message:
            is_paged = sensor.layout is not None and bool(sensor.layout.pages)
            whole = option if is_paged else f"--exclude {shlex.quote(glob.escape(signal.message) + '.*')}"
            leaks.append(Leak("same message", signal.name, "comes in the sensor's own message", whole))
    return leaks
