"""Quick judges of which signals bear on one sensor. Each gives every signal a share, 0 for no use."""

import numpy as np

from edgevs_runtime.base.errors import require
from edgevs_runtime.ticks.history import PRESENT, Window

_FOLDS = 8
_LINEAR_PICKS, _LEAST_GAIN = 3, 0.03


def summaries(windows: np.ndarray, window: Window) -> np.ndarray:
    """(example, signal, summary), standardised: the newest value, its last change, three means, and presence."""
    newest, present = window.ticks - 1, windows[..., PRESENT]
    means = list(range(window.ticks, window.ticks + len(window.spans)))[1:4] or [window.ticks // 2]
    values = np.take(windows, [newest, max(newest - 1, 0), *means, PRESENT], axis=-1)
    levels = values[..., :-1]
    count = np.maximum(present.sum(axis=0), 1)
    levels -= ((levels[..., 0] * present).sum(axis=0, dtype=float) / count)[:, None].astype(np.float32)
    levels *= present[..., None]
    spread = np.maximum(np.sqrt(np.square(levels[..., 0]).sum(axis=0) / count), np.abs(levels[..., 0]).max(axis=0) / 16)
    levels /= np.where(spread > 0, spread, np.inf)[:, None]
    levels[..., 1] = levels[..., 0] - levels[..., 1]
    levels.clip(-12, 12, out=levels)
    values[..., -1] -= present.mean(axis=0)
    return values


def by_correlation(values: np.ndarray, rows: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Of each signal's best summary with a standardised truth at `rows`. It copies nothing, as `values` is large."""
    flat, weights = values.reshape(len(values), -1), np.zeros(len(values), np.float32)
    weights[rows] = truth / len(rows)
    variances = np.maximum(np.einsum("ij,ij->j", flat, flat) / len(flat) - flat.mean(axis=0) ** 2, 1e-9)
    return (np.abs(weights @ flat) / np.sqrt(variances)).reshape(values.shape[1], -1).max(axis=1)


def by_trees(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each signal's share of the gain in boosted trees. A tree sees only some signals, so stand-ins get credit too."""
    lightgbm = require("lightgbm", "train", "choosing inputs")
    features = values[..., :-1][..., :4]
    settings = {
        "learning_rate": 0.1,
        "num_leaves": 12,
        "max_bin": 31,
        "bagging_fraction": 0.5,
        "bagging_freq": 1,
        "feature_fraction": max(0.15, min(1.0, 4 / values.shape[1])),
        "min_data_in_leaf": min(20, max(2, len(truth) // 20)),
        "num_threads": 1,
        "deterministic": True,
        "force_col_wise": True,
        "enable_bundle": False,
        "feature_pre_filter": False,
        "seed": 0,
        "verbose": -1,
    }
    trees = lightgbm.train(settings, lightgbm.Dataset(features.reshape(len(truth), -1), truth), 80)
    gains = trees.feature_importance("gain").reshape(features.shape[1:]).sum(axis=1)
    return gains / max(gains.sum(), 1e-12)


def by_greedy_ridge(values: np.ndarray, truth: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, float]:
    """The few signals that most help a linear model on drives that it was not fitted to, and the variance left.

    It finds what trees cannot: a level that has to be extrapolated. Its later picks are mostly luck, so it stops early.
    """
    names, places = np.unique(groups, return_inverse=True)
    fold = places % _FOLDS if len(names) >= 4 else np.arange(len(truth)) * _FOLDS // len(truth)
    used = sorted({0, 2, values.shape[2] - 2, values.shape[2] - 1})
    parts = [
        (np.ascontiguousarray(values[fold == f][..., used].transpose(1, 2, 0)), truth[fold == f])
        for f in np.unique(fold)
    ]
    counts = np.array([len(y) for _, y in parts])
    own = np.stack([x @ x.transpose(0, 2, 1) for x, _ in parts]).astype(float)  # (fold, signal, summary, summary)
    # Per fold: the truth, then a constant, then the summaries of each signal that is picked.
    known = [np.column_stack([y, np.ones(len(y))]).astype(np.float32) for _, y in parts]
    shares, error = np.zeros(values.shape[1]), float(np.var(truth))
    for _ in range(_LINEAR_PICKS):
        errors = _held_out_errors(own, [x for x, _ in parts], known, 0.03 * len(truth) * max(error, 0.003))
        # Root errors, so that one odd drive does not decide.
        merit = np.where(shares > 0, np.inf, counts @ np.sqrt(errors / counts[:, None]))
        best = int(merit.argmin())
        after = errors[:, best].sum() / len(truth)
        if not np.isfinite(merit[best]) or not after < (1 - _LEAST_GAIN) * error:
            break
        shares[best], error = (1 - after / error) * error**0.5, after
        known = [np.column_stack([columns, x[best].T]) for columns, (x, _) in zip(known, parts, strict=True)]
    return shares, error


def _held_out_errors(
    own: np.ndarray, candidates: list[np.ndarray], known: list[np.ndarray], ridge: float
) -> np.ndarray:
    """(fold, signal): the squared error on each fold of a fit to the others, with one more signal."""
    folds, signals, width, _ = own.shape
    size = known[0].shape[1]
    gram = np.empty((folds, signals, size + width, size + width))
    gram[:, :, :size, :size] = np.stack([columns.T.astype(float) @ columns for columns in known])[:, None]
    cross = [
        (x.reshape(signals * width, -1) @ columns).reshape(signals, width, size)
        for x, columns in zip(candidates, known, strict=True)
    ]
    gram[:, :, size:, :size], gram[:, :, size:, size:] = cross, own
    gram[:, :, :size, size:] = gram[:, :, size:, :size].swapaxes(2, 3)
    others = gram.sum(axis=0) - gram
    weights = np.linalg.solve(others[..., 1:, 1:] + ridge * np.eye(size + width - 1), others[..., 1:, :1])
    residual = np.concatenate([-np.ones((folds, signals, 1, 1)), weights], axis=2)
    return np.maximum((residual * (gram @ residual)).sum(axis=(2, 3)), 1e-12)
