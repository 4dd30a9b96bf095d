"""A judge of which signals drive a sensor through dynamics of any kind: ringing, slow or late.

Whatever the dynamics, a cause keeps one phase to its effect at each frequency, through all pieces of the data.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edgevs.data.corpus import in_parallel
from edgevs.data.examples import ExampleSource, Pick, thinned
from edgevs.data.splitting import Stretch
from edgevs_runtime.ticks.lags import held_values, without_gaps

_SCALES = ((1, 256), (16, 64), (64, 64))  # ticks to a point, and points to a piece
_CELLS, _TICKS, _FEWEST_TICKS = 24_000_000, 100_000, 4096  # ticks times signals, and ticks
_FEWEST_PIECES, _MOST_PIECES = 8, 96
_PICKS = 3
_LEAST_EVIDENCE, _BEYOND_CHANCE = 6.0, 2.0  # in standard deviations; and times the best against shuffled pieces


class _Spectra(NamedTuple):
    """Of the changes from point to point, at one scale. Slow scales have each signal and then each one's square."""

    signals: np.ndarray  # (frequency, piece, signal)
    powers: np.ndarray  # of those
    truths: np.ndarray  # (frequency, piece, sensor)


class Coherence:
    def __init__(self, source: ExampleSource, stretches: Sequence[Stretch]) -> None:
        self._count = len(source.signals)
        ticks = int(np.clip(_CELLS // self._count, _FEWEST_TICKS, _TICKS))
        picks = source.some_with_truths(stretches, np.random.default_rng(0), ticks)
        share = min(1.0, ticks / sum(len(pick.stretch) for pick in picks))
        picks = [picks[place] for place in thinned(np.arange(len(picks)), max(2, round(share * len(picks))))]
        parts = in_parallel(lambda pick: _spectra_of(source, pick, -(-_MOST_PIECES // len(picks))), picks, "screening")
        self._scales = []
        for scale in zip(*parts, strict=True):
            signals, truths = (np.concatenate(arrays, axis=1) for arrays in zip(*scale, strict=True))
            if signals.shape[1] >= _FEWEST_PIECES:
                signals /= np.maximum(np.abs(signals).max(axis=(0, 1)), 1e-30)
                truths /= np.maximum(np.abs(truths).max(axis=(0, 1)), 1e-30)
                self._scales.append(_Spectra(signals, np.abs(signals) ** 2, truths))

    def shares(self, sensor: int) -> np.ndarray:
        """For the few signals that are beyond chance, the share of the sensor's variance that each adds at a scale."""
        shares = np.zeros(self._count)
        for spectra in self._scales:
            for column, share in _picks(spectra, spectra.truths[..., sensor]):
                shares[column % self._count] = max(shares[column % self._count], share)
        return shares


def _spectra_of(source: ExampleSource, pick: Pick, most_pieces: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Those of the signals and of the truths, at each scale."""
    stretch, limits = pick.stretch, list(source.signals.values())
    read = source.corpus.drives[stretch.drive].read(list(source.signals), stretch.start, stretch.stop)
    values = held_values((ticks for _, ticks in read), limits).values
    middles, widths = np.array([((x.low + x.high) / 2, x.high - x.low) for x in limits]).T
    signals = ((values - middles) / widths).astype(np.float32)
    truths = pick.truths[source.window.ticks - 1 :].clip(
        *np.array([(x.low, x.high) for x in source.sensors.values()]).T
    )
    truths = without_gaps(truths)
    with_squares = np.hstack([signals, signals**2])  # heat, say, has no sign
    return [
        (
            _pieces(with_squares if ticks > 1 else signals, ticks, points, most_pieces),
            _pieces(truths, ticks, points, most_pieces),
        )
        for ticks, points in _SCALES
    ]


def _pieces(series: np.ndarray, ticks: int, points: int, most: int) -> np.ndarray:
    """(frequency, piece, column). Changes have a flatter spectrum than levels, so little leaks between frequencies."""
    count, columns = len(series) // ticks, series.shape[1]
    starts = thinned(np.arange(0, count - points // 3, points), most)
    spectra = np.empty((points // 2, len(starts), columns), np.complex64)
    for piece, start in enumerate(starts.tolist()):
        stop = min(start + points + 1, count)
        changes = np.diff(series[start * ticks : stop * ticks].reshape(-1, ticks, columns).mean(axis=1), axis=0)
        taper = np.hanning(len(changes) + 2)[1:-1, None].astype(np.float32)
        spectra[:, piece] = np.fft.rfft((changes - changes.mean(axis=0)) * taper, points, axis=0)[1:]
    return spectra


def _picks(spectra: _Spectra, truth: np.ndarray) -> Iterator[tuple[int, float]]:
    """The signal with the most evidence, then that for what it leaves, so that mere stand-ins are not picked."""
    frequencies, pieces = truth.shape
    to_levels = 1 / np.sin(np.pi / 2 * np.arange(1, frequencies + 1)[:, None] / frequencies) ** 2
    variance, picked = np.sum(to_levels * np.abs(truth) ** 2), list[np.ndarray]()
    shuffled = np.random.default_rng(0).permutation(pieces)
    for _ in range(_PICKS):
        evidence = _evidence(spectra, truth)
        best = int(evidence.argmax())
        if (
            evidence[best] < _LEAST_EVIDENCE
            or evidence[best] < _BEYOND_CHANCE * _evidence(spectra, truth[:, shuffled]).max()
        ):
            return
        cause = spectra.signals[..., best]
        for earlier in picked:
            cause = _without(cause, earlier)
        before, truth = truth, _without(truth, cause)
        picked.append(cause)
        gained = np.abs(before) ** 2 - np.abs(truth) ** 2 * pieces / (pieces - 1)  # less what any signal would gain
        yield best, float(np.sum(to_levels * np.maximum(gained.sum(axis=1, keepdims=True), 0)) / variance)


def _evidence(spectra: _Spectra, truth: np.ndarray) -> np.ndarray:
    """(signal,). At a frequency, the ratio is about 1 where phases are random, however bursty the two are."""
    aligned = np.abs(truth.conj()[:, None] @ spectra.signals)[:, 0] ** 2
    at_random = (np.abs(truth[:, None]) ** 2 @ spectra.powers)[:, 0]
    return (aligned / (at_random + 1e-30) - 1).sum(axis=0) / np.sqrt(len(truth))


def _without(effect: np.ndarray, cause: np.ndarray) -> np.ndarray:
    """(frequency, piece): what no linear filter of the cause explains."""
    gains = (effect * cause.conj()).sum(axis=1) / (np.sum(np.abs(cause) ** 2, axis=1) + 1e-30)
    return effect - gains[:, None] * cause
