"""Fewer points for a plot, without losing a peak."""

import numpy as np

from edgevs_runtime.replay.traces import Trace

_POINTS_PER_BUCKET = 8


def telling_ticks(trace: Trace, most: int) -> np.ndarray:
    """From each stretch: the highest and lowest truth and estimate, the worst error, and the ends of a hole."""
    count = len(trace.value)
    if count <= most:
        return np.arange(count)
    width = -(-count * _POINTS_PER_BUCKET // most)
    picks = [np.array([0, count - 1])]
    for series in (
        trace.truth,
        -trace.truth,
        trace.value,
        -trace.value,
        np.abs(trace.value - trace.truth),
        trace.high - trace.low,
    ):
        picks.append(_highest(np.nan_to_num(series, nan=-np.inf), width))
    picks += [_highest(np.isnan(series).astype(float), width) for series in (trace.truth, trace.value)]
    return np.unique(np.concatenate(picks))


def _highest(series: np.ndarray, width: int) -> np.ndarray:
    buckets = np.append(series, np.full(-len(series) % width, -np.inf)).reshape(-1, width)
    return buckets.argmax(axis=1) + width * np.arange(len(buckets))
