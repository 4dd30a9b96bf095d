"""The linear model that every error is shown beside: ridge regression on the past of the sensor's own inputs.

Its impulse response is a staircase, whose steps widen with their age. Validation chooses how fine and how long it is.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edgevs.data.examples import ExampleSource, thinned
from edgevs_runtime.bundle.manifest import Linear
from edgevs_runtime.ticks.lags import held_values, lag_features

_RIDGES = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_REACHES = (16, 64, 256, 1024, 8192)  # ticks
_STEPS_PER_OCTAVE = (1, 4, 16, 64)
_FEATURES, _CELLS, _FEWEST_ROWS = 640, 4_000_000, 500  # keep the equations small
_ROWS_PER_FEATURE = 3
_WORTH_MORE = 0.98  # of the squared error: a larger model must gain this, or it may only have been lucky


class Sample(NamedTuple):
    places: np.ndarray  # (row, 2): a drive, and a tick of it
    truth: np.ndarray


def _lags(steps_per_octave: int, reach: int) -> list[int]:
    """Each edge of a coarser or a shorter staircase is one of these too."""
    edges = [0]
    while edges[-1] < reach:
        edges.append(edges[-1] + (1 << max((edges[-1] // steps_per_octave).bit_length() - 1, 0)))
    return edges


def fit_linear(
    source: ExampleSource, inputs: list[str], training: Sample, validation: Sample, is_coarse: bool = False
) -> tuple[Linear, float]:
    """With its root mean square error on `validation`. A coarse one is about as fine as a window, and cannot ring."""
    finenesses = _STEPS_PER_OCTAVE[:1] if is_coarse else _STEPS_PER_OCTAVE
    inputs = inputs[: _FEATURES // len(_lags(1, _REACHES[-1]))]
    staircases = sorted((_lags(steps, reach) for steps in finenesses for reach in _REACHES), key=len)
    affordable = min(_FEATURES, len(training.truth) // _ROWS_PER_FEATURE) // len(inputs)
    staircases = [lags for lags in staircases if len(lags) <= affordable] or staircases[:1]
    finest = sorted({edge for lags in staircases for edge in lags})
    rows = thinned(np.arange(len(training.truth)), max(_FEWEST_ROWS, _CELLS // (len(inputs) * len(finest))))
    features, truth = _features(source, inputs, training.places[rows], finest), training.truth[rows]
    center, scale = _standards(features)
    learnt = _standardised(features, center, scale).reshape(len(truth), -1)
    means = learnt.mean(axis=0)
    learnt -= means
    gram, moments = learnt.T @ learnt / len(truth), learnt.T @ (truth - truth.mean()) / len(truth)
    held = _standardised(_features(source, inputs, validation.places, finest), center, scale)
    held = held.reshape(len(validation.truth), -1) - means

    least = np.inf
    for lags in dict.fromkeys(map(tuple, staircases)):
        merging = _merging(finest, lags)
        own_gram = _merged(_merged(gram, merging).T, merging)
        eigenvalues, basis = np.linalg.eigh(own_gram)
        candidates = basis @ ((_merged(moments, merging) @ basis)[:, None] / (eigenvalues[:, None] + _RIDGES))
        on_finest = (merging @ candidates.reshape(len(inputs), len(lags), -1)).reshape(len(means), -1)
        errors = np.mean((held @ on_finest + (truth.mean() - validation.truth)[:, None]) ** 2, axis=0)
        if errors[ridge := int(errors.argmin())] < _WORTH_MORE * least:
            least, best_lags, weights = float(errors[ridge]), lags, candidates[:, ridge].reshape(len(inputs), -1)
            offset = float(truth.mean() - means @ on_finest[:, ridge])
    weights[:, :-1] /= scale
    weights[:, -1] -= (weights[:, :-1] * center).sum(axis=1)
    return Linear(inputs, weights.tolist(), offset, list(best_lags)), least**0.5


def _features(source: ExampleSource, inputs: list[str], places: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    features = np.empty((len(places), len(inputs), len(lags)))
    for rows in _runs(places, lags[-1]):
        drive, ticks = source.corpus.drives[places[rows[0], 0]], places[rows, 1]
        start = max(int(ticks[0]) - lags[-1], 0)
        blocks = (block for _, block in drive.read(inputs, start, int(ticks[-1]) + 1))
        features[rows] = lag_features(held_values(blocks, [source.signals[n] for n in inputs]), ticks - start, lags)
    return features


def _runs(places: np.ndarray, reach: int) -> Iterator[np.ndarray]:
    """The rows, in order of time and in groups that are best read at once."""
    order = np.lexsort(places.T[::-1])
    drives, ticks = places[order].T
    yield from np.split(order, np.flatnonzero((np.diff(drives) != 0) | (np.diff(ticks) > reach)) + 1)


def _standards(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(input, 1): each one's mean and deviation. That of a constant is infinite, so that it has no say."""
    newest, present = features[..., :1], features[..., -1:]
    count = np.maximum(present.sum(axis=0), 1)
    center = newest.sum(axis=0) / count
    scale = np.sqrt(((newest - center) ** 2 * present).sum(axis=0) / count)
    return center, np.where(scale > 1e-6 * np.abs(center), scale, np.inf)


def _standardised(features: np.ndarray, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    features[..., :-1] -= center * features[..., -1:]
    features[..., :-1] /= scale
    return features


def _merging(finest: list[int], lags: Sequence[int]) -> np.ndarray:
    """(fine feature, coarse feature): a coarse step is the mean of the fine ones in it."""
    merging, widths = np.zeros((len(finest), len(lags))), np.diff(finest)
    for step, (start, stop) in enumerate(pairwise(lags)):
        inside = slice(finest.index(start), finest.index(stop))
        merging[inside, step] = widths[inside] / (stop - start)
    merging[-1, -1] = 1
    return merging


def _merged(array: np.ndarray, merging: np.ndarray) -> np.ndarray:
    """Along its last axis, which has the fine features of each input in turn."""
    return (array.reshape(-1, len(merging)) @ merging).reshape(*array.shape[:-1], -1)
