"""From held-out errors to half-widths. An error that lasts a whole drive counts as one observation, not as many."""

import itertools
import math

import numpy as np
import torch

from edgevs.model.card import Uncertainty
from edgevs.model.novelty import half_width

_BINS, _ROWS_PER_BIN = 5, 60
_POOLING = 0.3  # how far each bin's width is drawn to the overall one, since few drives fill a bin
_MOST_ALLOWANCE, _MOST_GROUPS = 3.0, 16
_FLOORS = (0.1, 0.3, 1.0, 3.0, 10.0)  # over the error that the model expects on average
_GROWTHS = (1.0, 2.0, 4.0, 8.0)
_USUALLY_FAMILIAR = 0.95  # of the held-out ticks
_FACTORS_WHEN_TOLD, _RECENTLY_TOLD = np.geomspace(0.1, 1.855, 20), 0.5
_TOLERANCES = (1.15, 1.6)  # the least and the most


def covering(errors: np.ndarray, coverage: float) -> float:
    """The split-conformal quantile of the errors' sizes."""
    sizes = np.sort(np.abs(errors[~np.isnan(errors)]))
    return float(sizes[min(math.ceil((len(sizes) + 1) * coverage), len(sizes)) - 1]) if len(sizes) else math.nan


def safe_width(errors: np.ndarray, groups: np.ndarray, coverage: float) -> float:
    """The width that should cover a drive that it was not measured on.

    It covers each drive that is left out in turn, and is wider by as much as the drives disagree about its coverage.
    """
    known = ~np.isnan(errors)
    sizes, groups = np.abs(errors[known]), np.unique(groups[known], return_inverse=True)[1] % _MOST_GROUPS
    usual, count = max(covering(sizes, coverage), 1e-12), groups.max() + 1
    if count < 2:
        return usual
    unseen = [sizes[groups == group] / max(covering(sizes[groups != group], coverage), 1e-30) for group in range(count)]
    left_out = usual * covering(np.concatenate(unseen), coverage)
    allowances = np.geomspace(1, _MOST_ALLOWANCE, 24)
    assured = next((usual * by for by in allowances if _least_coverage(sizes <= usual * by, groups) >= coverage), None)
    return float(np.clip(max(left_out, assured or math.inf), usual, _MOST_ALLOWANCE * usual))


def _least_coverage(is_covered: np.ndarray, groups: np.ndarray) -> float:
    """The share that is covered, less its standard error among the groups."""
    share, count = is_covered.mean(), groups.max() + 1
    surplus = np.bincount(groups, is_covered - share) / len(groups)
    return float(share - np.sqrt(np.sum(surplus**2) * count / (count - 1)))


def half_widths(
    estimates: np.ndarray, errors: np.ndarray, groups: np.ndarray, coverage: float
) -> tuple[list[float], list[float]]:
    """For a model with no spread: knots and widths of a line through bins of the estimate."""
    overall = max(covering(errors, coverage), 1e-12)
    bins = np.array_split(np.argsort(estimates, kind="stable"), min(_BINS, max(1, len(errors) // _ROWS_PER_BIN)))
    by_knot = {float(np.median(estimates[rows])): covering(errors[rows], coverage) for rows in bins}
    knots, widths = list(by_knot), (1 - _POOLING) * np.array(list(by_knot.values())) + _POOLING * overall
    widths *= safe_width(errors / np.interp(estimates, knots, widths), groups, coverage)
    return knots, widths.tolist()


def widths_by(uncertainty: Uncertainty, expected: np.ndarray, distances: np.ndarray) -> np.ndarray:
    return half_width(uncertainty, torch.from_numpy(expected), torch.from_numpy(distances)).numpy()


def fit_uncertainty(
    errors: np.ndarray, expected: np.ndarray, distances: np.ndarray, groups: np.ndarray, coverage: float
) -> Uncertainty:
    """The mix of the model's own spread, a floor and the distance that makes the best interval score."""
    tolerance = float(np.clip(np.quantile(distances, _USUALLY_FAMILIAR), *_TOLERANCES))

    def score(uncertainty: Uncertainty) -> float:
        shape = widths_by(uncertainty, expected, distances)
        widths = shape * covering(errors / shape, coverage)
        return float(np.mean(widths + np.maximum(np.abs(errors) - widths, 0) / (1 - coverage)))

    usual = float(np.median(expected))
    shapes = [
        Uncertainty(1.0, floor * usual, growth, tolerance) for floor, growth in itertools.product(_FLOORS, _GROWTHS)
    ]
    best = min(shapes, key=score)
    scale = safe_width(errors / widths_by(best, expected, distances), groups, coverage)
    return Uncertainty(scale, scale * best.floor, best.growth, tolerance)


def factor_when_told(misses: np.ndarray, told: np.ndarray, groups: np.ndarray, coverage: float) -> float:
    """The least by which a correction may scale the interval. `misses` are errors in half-widths, and `told` fades."""
    is_recent = (told > _RECENTLY_TOLD) & ~np.isnan(misses)
    if not is_recent.any():
        return 1.0
    misses, told, groups = misses[is_recent], told[is_recent], groups[is_recent]
    is_enough = (safe_width(misses / factor**told, groups, coverage) <= 1 for factor in _FACTORS_WHEN_TOLD)
    return float(next(itertools.compress(_FACTORS_WHEN_TOLD, is_enough), _FACTORS_WHEN_TOLD[-1]))
