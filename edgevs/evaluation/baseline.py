"""The linear model that every error is shown beside: ridge regression on the sensor's own inputs."""

import numpy as np

from edgevs_runtime.bundle.manifest import Linear
from edgevs_runtime.ticks.history import AGE, PRESENT

_RIDGES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)


def predict(linear: Linear, windows: np.ndarray) -> np.ndarray:
    return np.tensordot(windows * windows[..., PRESENT:], np.array(linear.weights), 2) + linear.offset


def fit_linear(
    inputs: list[str], training: tuple[np.ndarray, np.ndarray], validation: tuple[np.ndarray, np.ndarray]
) -> Linear:
    """From windows (example, input, feature) and truths. It gets the ridge that suits it best on validation."""
    windows, truth = training[0].astype(float), training[1]
    present = windows[..., PRESENT:]
    count = np.maximum(present.sum(axis=0), 1)
    center = (windows[..., :1] * present).sum(axis=0) / count
    scale = np.sqrt(((windows[..., :AGE] - center) ** 2 * present).mean(axis=2, keepdims=True).sum(axis=0) / count)
    scale[scale <= 1e-6 * np.abs(center)] = np.inf
    windows[..., :AGE] = (windows[..., :AGE] - center) / scale * present
    features = windows.reshape(len(truth), -1)
    means = features.mean(axis=0)
    features -= means
    gram, moments = features.T @ features / len(truth), features.T @ (truth - truth.mean()) / len(truth)
    models = []
    for ridge in _RIDGES:
        flat = np.linalg.solve(gram + ridge * np.eye(len(gram)), moments)
        offset, weights = float(truth.mean() - means @ flat), flat.reshape(windows.shape[1:])
        weights[:, :AGE] /= scale
        weights[:, PRESENT] -= (weights[:, :AGE] * center).sum(axis=1)
        models.append(Linear(inputs, weights.tolist(), offset))
    return min(models, key=lambda linear: float(np.mean((predict(linear, validation[0]) - validation[1]) ** 2)))
