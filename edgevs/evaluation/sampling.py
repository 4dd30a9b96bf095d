"""Whether a sensor's error comes of ticks that are too far apart for it."""

import math

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs_runtime.bundle.manifest import Accuracy
from edgevs_runtime.bus.frames import SECOND

TOO_SLOW = "Its period"
_SLOWEST_LOST = 1 / 3  # cycles per tick: from here on, ticks no longer follow a swing
_TICKS_PER_SWING = 5
_NOTABLE = 0.1  # of the sensor's deviation
_WHITE = 1.2  # deviations from one value to the next; noise has 1.41
_SAMPLES, _FEWEST_PIECES = 30_000, 8


def period_advice(corpus: Corpus, sensor: str, accuracy: Accuracy) -> str | None:
    """Only where the error is about as large as the part that is too fast, which an input may well show as it comes."""
    profile, period = corpus.profile(sensor), corpus.period / SECOND
    if not profile.cycle or not profile.steps or accuracy.rmse < _NOTABLE * accuracy.mean_rmse:
        return None
    cycle, subject = profile.cycle / SECOND, f"{TOO_SLOW} of {period:g} s"
    if cycle < period / 1.5:
        size, frequency = _too_fast(_as_recorded(corpus, sensor), cycle, period)
        if size > _NOTABLE * accuracy.mean_rmse and size / 2 < accuracy.rmse < 3 * size:
            better = max(_round_down(1 / (_TICKS_PER_SWING * frequency)), float(f"{cycle:.2g}"))
            amount = f"{size:.3g} {corpus.signals[sensor].unit}".strip()
            return (
                f"{subject} is too long for its dynamics: it swings by {amount} rms at up to {frequency:.2g} Hz. "
                f"Train with --period {better:g}."
            )
    is_white = math.sqrt(profile.step_squares / profile.steps) > _WHITE * accuracy.mean_rmse
    if is_white and cycle < 1.5 * period and accuracy.rmse > accuracy.mean_rmse / 2:
        return (
            f"{subject} is too long for its dynamics, or it is noise: its values, {cycle:.2g} s apart, have little "
            f"to do with each other. Record it and its inputs faster, and try --period {_round_down(cycle / 5):g}."
        )
    return None


def _as_recorded(corpus: Corpus, sensor: str) -> np.ndarray:
    """The first values of the drive in which it moves most."""
    stored = max(corpus.drives, key=lambda each: each.profile(sensor).step_squares)
    parts = [np.zeros(0)]
    for _, samples in stored.drive.samples([sensor]):
        parts.append(samples.value[np.isfinite(samples.value)])
        if sum(map(len, parts)) > _SAMPLES:
            break
    return np.concatenate(parts)


def _too_fast(values: np.ndarray, cycle: float, period: float) -> tuple[float, float]:
    """The rms of what ticks cannot follow, less the noise; and the frequency that most of it is below."""
    length = 1 << max(6, math.ceil(math.log2(16 * period / cycle)))
    if len(values) < _FEWEST_PIECES * length:
        return 0.0, 0.0
    pieces, taper = values[: len(values) // length * length].reshape(-1, length), np.hanning(length)
    spectra = np.abs(np.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * taper)) ** 2
    variances = 2 * np.median(spectra, axis=0) / math.log(2) / (length * taper @ taper)  # the median ignores spikes
    frequencies = np.fft.rfftfreq(length, cycle)
    is_lost = frequencies > _SLOWEST_LOST / period
    noise = 2 * np.quantile(variances[is_lost], 0.25)
    excess = np.cumsum(np.maximum(variances[is_lost] - noise, 0))
    return math.sqrt(excess[-1]), float(frequencies[is_lost][excess.searchsorted(0.8 * excess[-1])])


def _round_down(seconds: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(seconds * 1.001))
    return float(f"{power * max(step for step in (1, 2, 5) if step * power <= seconds * 1.001):.1g}")
