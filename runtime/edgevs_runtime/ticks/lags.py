"""What the linear baseline reads of an input: its means over blocks of lags, which widen with their age.

Weights on them are an impulse response that is fine enough to ring, and long enough for what is slow. Gaps are filled
with the last value, and the time before a drive with the first. Two more features say whether the input has come yet,
and whether it is fresh.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from edgevs_runtime.ticks.history import Limits, Rates
from edgevs_runtime.ticks.ticker import Ticks


class Held(NamedTuple):
    """(tick, signal), clipped, and as a rate where the limits say so."""

    values: np.ndarray
    has_come: np.ndarray
    is_fresh: np.ndarray


def held_values(blocks: Iterable[Ticks], limits: Sequence[Limits]) -> Held:
    parts = list(map(Rates(limits).push, blocks))
    values, ages = np.concatenate([part.values for part in parts]), np.concatenate([part.ages for part in parts])
    values = values.clip([x.low for x in limits], [x.high for x in limits], out=values)
    is_known = ~np.isnan(values)
    is_fresh = is_known & (ages <= np.array([x.max_age for x in limits], np.uint16))
    return Held(without_gaps(values), np.maximum.accumulate(is_known), is_fresh)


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
    has_come, is_fresh = held.has_come[rows, :, None], held.is_fresh[rows, :, None]
    return np.concatenate([means * has_come, has_come, is_fresh], axis=2)


def response(held: Held, weights: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """(tick,): the features of every tick times `weights` (signal, feature), by way of a convolution."""
    count, widths = len(held.values), np.diff(lags)
    size, total = 1 << (2 * count).bit_length(), np.zeros(count)
    for values, has_come, is_fresh, (*own, if_come, if_fresh) in zip(*(part.T for part in held), weights, strict=True):
        kernel = np.repeat(own / widths, widths)[:count]
        change = np.fft.irfft(np.fft.rfft(values - values[0], size) * np.fft.rfft(kernel, size), size)[:count]
        total += has_come * (change + values[0] * sum(own) + if_come) + is_fresh * if_fresh
    return total
