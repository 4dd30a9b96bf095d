"""A quantity over time, and how well two of them agree at each shift."""

import numpy as np

from edgevs_runtime.bus.frames import SECOND

_LONGEST_PAUSE = 6 * 3600 * SECOND  # beyond it lies another recording, or a wild timestamp
_FLAT = 1e-9


class Curve:
    """In seconds from `start`, and in standard deviations, so that its unit does not matter."""

    def __init__(self, times: np.ndarray, values: np.ndarray, holds: bool = False) -> None:
        """With `holds`, a value stands until the next, however long that takes."""
        order = np.argsort(times, kind="stable")
        stretches = np.split(order, np.flatnonzero(np.diff(times[order]) > _LONGEST_PAUSE) + 1)
        kept = max(stretches, key=len)
        self.start = int(times[kept[0]])
        self._times = (times[kept] - self.start) / SECOND
        self.span = float(self._times[-1])
        steps = np.diff(self._times)
        self.cycle = float(np.median(steps[steps > 0])) if self.span else 0.0
        levels = _standardised(values[kept])
        self.is_flat = not (self.span and levels.any())
        is_pause = steps > max(10 * self.cycle, 1.0)
        heights = np.where(is_pause, levels[:-1], (levels[:-1] + levels[1:]) / 2)
        known = steps if holds else np.where(is_pause, 0.0, steps)
        self._known = np.concatenate([[0.0], np.cumsum(known)])
        self._area = np.concatenate([[0.0], np.cumsum(known * heights)])

    def means(self, centres: np.ndarray, width: float) -> np.ndarray:
        """Its mean over `width` seconds around each centre; NaN where most of that was not recorded."""
        starts, ends = centres - width / 2, centres + width / 2
        known = np.interp(ends, self._times, self._known) - np.interp(starts, self._times, self._known)
        area = np.interp(ends, self._times, self._area) - np.interp(starts, self._times, self._area)
        return area / np.where(known > 0.75 * width, known, np.nan)


def _standardised(values: np.ndarray) -> np.ndarray:
    """A few corrupt values would outweigh all others, so those far from the rest are clipped."""
    low, high = np.quantile(values, [0.005, 0.995])
    if high > low:
        values = np.clip(values, low - (high - low) / 2, high + (high - low) / 2)
    centred = values - values.mean()
    return centred / centred.std() if np.ptp(values) else np.zeros(len(values))


def correlations(long: np.ndarray, short: np.ndarray, least_variance: float = _FLAT) -> tuple[np.ndarray, np.ndarray]:
    """Pearson's r, and the number of pairs, with `short` starting at each place from 1 - len(short) on.

    NaN is no value. Where either side varies by less than `least_variance`, r is 0.
    """
    count = len(long) + len(short) - 1
    size = 1 << (count - 1).bit_length()

    def spectra(series: np.ndarray) -> np.ndarray:
        filled = np.nan_to_num(series)
        return np.fft.rfft([np.isfinite(series), filled, filled**2], size)

    (x_known, x, x_squared), (y_known, y, y_squared) = spectra(long), spectra(short[::-1])
    products = [x_known * y_known, x * y_known, x_known * y, x_squared * y_known, x_known * y_squared, x * y]
    sums = np.fft.irfft(products, size)[:, :count]
    pairs = np.round(sums[0])
    x_mean, y_mean, x_power, y_power, product = sums[1:] / np.maximum(pairs, 1)
    x_variance, y_variance = x_power - x_mean**2, y_power - y_mean**2
    varies = (np.minimum(x_variance, y_variance) > least_variance) & (pairs > 2)
    r = (product - x_mean * y_mean) / np.sqrt(np.where(varies, x_variance * y_variance, np.inf))
    return np.clip(r, -1, 1), pairs
