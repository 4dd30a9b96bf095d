"""Beyond an input's training range, the compact transformer holds it at the edge and adds a straight line."""

import numpy as np
import torch

from edgevs.data.examples import Newest
from edgevs.model.compact.network import Network

_TAIL = 0.0002  # of the values may lie beyond each edge
_NEAR_EDGE = 0.5  # the share of the rows on which a slope is measured
_RIDGE = 0.01
_FEWEST_ROWS, _FEWEST_VALUES = 20, 12
_ESTIMATE_MARGIN = 0.25  # of a sensor's range: how far the rest of the model may go beyond it


def fit_edges(model: Network, newest: Newest, signals: list[str]) -> None:
    for name in signals:
        values = _normalised(model, "signal", name, newest.signals[name])
        if not np.isnan(values).all():
            edges = np.nanquantile(values, [_TAIL, 1 - _TAIL])
            model.scaler.edges[model.index["signal", name]] = torch.from_numpy(edges)


def keep_earlier_edges(model: Network, base: Network) -> None:
    """After the edges were fitted to the new drives: a signal's range is what either training saw."""
    for variate in (variate for variate in model.variates if variate in base.index):
        edges, earlier = model.scaler.edges[model.index[variate]], base.scaler.edges[base.index[variate]]
        edges[0], edges[1] = min(edges[0], earlier[0]), max(edges[1], earlier[1])


def fit_slopes(model: Network, newest: Newest) -> None:
    """Each by a linear fit on all of a sensor's inputs, over the half of the data that is nearer to that edge.

    It also sets the edges of each sensor.
    """
    for sensor, names in model.wiring.inputs.items():
        truth = _normalised(model, "sensor", sensor, newest.sensors[sensor])
        known = ~np.isnan(truth)
        inputs = np.column_stack([_normalised(model, "signal", name, newest.signals[name][known]) for name in names])
        inputs, truth = np.nan_to_num(inputs), truth[known]
        pairs = model.pair[model.index["sensor", sensor] - model.first_sensor, model.indices("signal", names)]
        for column, pair in enumerate(pairs.tolist() if len(truth) >= _FEWEST_ROWS else []):
            order = np.argsort(inputs[:, column], kind="stable")
            near = round(_NEAR_EDGE * len(order))
            is_quantity = len(np.unique(inputs[:, column])) >= _FEWEST_VALUES  # a code or a state has no direction
            for side, rows in enumerate((order[:near], order[-near:])):
                model.slopes[pair, side] = _slopes(inputs[rows], truth[rows])[column] if is_quantity else 0.0
        if len(truth):
            model.scaler.edges[model.index["sensor", sensor]] = torch.tensor(_reach(truth))


def widen_reach(model: Network, sensor: str, truths: np.ndarray) -> None:
    if len(truths):
        edges = model.scaler.edges[model.index["sensor", sensor]]
        low, high = _reach(_normalised(model, "sensor", sensor, truths))
        edges[0], edges[1] = min(float(edges[0]), low), max(float(edges[1]), high)


def _reach(truths: np.ndarray) -> tuple[float, float]:
    margin = _ESTIMATE_MARGIN * np.ptp(truths)
    return float(truths.min() - margin), float(truths.max() + margin)


def _normalised(model: Network, kind: str, name: str, values: np.ndarray) -> np.ndarray:
    index = model.index[kind, name]
    return (values.astype(float) - float(model.scaler.center[index])) / float(model.scaler.scale[index])


def _slopes(inputs: np.ndarray, truth: np.ndarray) -> list[float]:
    """A ridge regression's, times the share of the variance that it explains: a line that fits badly says little."""
    centered, truth = inputs - inputs.mean(axis=0), truth - truth.mean()
    gram = centered.T @ centered / len(truth) + _RIDGE * np.eye(inputs.shape[1])
    weights = np.linalg.solve(gram, centered.T @ truth / len(truth))
    explained = 1 - np.var(truth - centered @ weights) / max(np.var(truth), 1e-12)
    return (explained * weights).tolist()
