"""What the linear baseline reads of an input: its means over blocks of lags, which widen with their age.

Weights on them are an impulse response that is fine enough to ring, and long enough for what is slow. Gaps are filled
with the last value, and the time before a drive with the first. As in a window, a missing input's features are
zeros, and the last feature is 1 for one that is there.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from edgevs_runtime.ticks.history import Limits, Rates
from edgevs_runtime.ticks.ticker import Ticks


class Held(NamedTuple):
    """(tick, signal), clipped, and as a rate where the limits say so."""

    values: np.ndarray
    present: np.ndarray


def held_values(blocks: Iterable[Ticks], limits: Sequence[Limits]) -> Held:
    parts = list(map(Rates(limits).push, blocks))
    values, ages = np.concatenate([part.values for part in parts]), np.concatenate([part.ages for part in parts])
    values = values.clip([x.low for x in limits], [x.high for x in limits], out=values)
    present = ~np.isnan(values) & (ages <= np.array([x.max_age for x in limits], np.uint16))
    return Held(without_gaps(values), present)


def without_gaps(values: np.ndarray) -> np.ndarray:
    """(tick, signal), in place. A signal that never comes is 0."""
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        is_known = ~np.isnan(values[:, column])
        rows = np.maximum.accumulate(np.where(is_known, np.arange(len(values)), is_known.argmax()))
        values[:, column] = np.nan_to_num(values[rows, column])
    return values


def lag_features(held: Held, rows: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """(row, signal, feature). `lags` are the edges of the blocks, from 0."""
    edges, first = np.array(lags), held.values[0]
    sums = np.cumsum(held.values - first, axis=0)
    at_edges = sums[np.maximum(rows[:, None] - edges, 0)].swapaxes(1, 2)
    means = -np.diff(at_edges) / np.diff(edges) + first[:, None]
    present = held.present[rows, :, None]
    return np.concatenate([means * present, present], axis=2)


def response(held: Held, weights: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """(tick,): the features of every tick times `weights` (signal, feature), by way of a convolution."""
    count, widths = len(held.values), np.diff(lags)
    size, total = 1 << (count + min(count, lags[-1])).bit_length(), np.zeros(count)
    for values, present, (*own, if_present) in zip(held.values.T, held.present.T, weights, strict=True):
        kernel = np.repeat(own / widths, widths)[:count]
        change = np.fft.irfft(np.fft.rfft(values - values[0], size) * np.fft.rfft(kernel, size), size)[:count]
        total += present * (change + values[0] * sum(own) + if_present)
    return total
