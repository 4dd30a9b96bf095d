"""Beyond an input's training range, the compact transformer holds it at the edge and adds a straight line."""

from typing import NamedTuple

import numpy as np
import torch

from edgevs.data.examples import Examples, ExampleSource
from edgevs.model.base import SensorModel
from edgevs.model.compact import CompactTransformer
from edgevs_runtime.ticks.history import PRESENT

_TAIL = 0.0002  # of the values may lie beyond each edge
_NEAR_EDGE = 0.5  # the share of the rows on which a slope is measured
_RIDGE = 0.01
_FEWEST_ROWS, _FEWEST_VALUES = 20, 12
_ESTIMATE_MARGIN = 0.25  # of a sensor's range: how far the rest of the model may go beyond it


class Newest(NamedTuple):
    """Values at the same ticks, by name; NaN where there is none."""

    signals: dict[str, np.ndarray]
    sensors: dict[str, np.ndarray]

    @classmethod
    def of(cls, source: ExampleSource, examples: Examples) -> "Newest":
        windows, truths = examples.windows, examples.truths[..., -1]
        values = np.where(windows[..., PRESENT] > 0, windows[..., source.window.ticks - 1], np.nan)
        low, high = np.array([(limits.low, limits.high) for limits in source.sensors.values()]).T
        plausible = np.where((truths >= low) & (truths <= high), truths, np.nan)
        return cls(
            dict(zip(source.signals, values.T, strict=True)), dict(zip(source.sensors, plausible.T, strict=True))
        )


def fit_edges(model: SensorModel, newest: Newest, signals: list[str]) -> None:
    for name in signals if isinstance(model, CompactTransformer) else []:
        values = _normalised(model, "signal", name, newest.signals[name])
        if not np.isnan(values).all():
            edges = np.nanquantile(values, [_TAIL, 1 - _TAIL])
            model.scaler.edges[model.index["signal", name]] = torch.from_numpy(edges)


def fit_slopes(model: SensorModel, newest: Newest) -> None:
    """Each by a linear fit on all of a sensor's inputs, over the half of the data that is nearer to that edge.

    It also sets the edges of each sensor.
    """
    if not isinstance(model, CompactTransformer):
        return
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
            margin = _ESTIMATE_MARGIN * np.ptp(truth)
            edges = [truth.min() - margin, truth.max() + margin]
            model.scaler.edges[model.index["sensor", sensor]] = torch.tensor(edges)


def _normalised(model: SensorModel, kind: str, name: str, values: np.ndarray) -> np.ndarray:
    index = model.index[kind, name]
    return (values.astype(float) - float(model.scaler.center[index])) / float(model.scaler.scale[index])


def _slopes(inputs: np.ndarray, truth: np.ndarray) -> list[float]:
    """A ridge regression's, times the share of the variance that it explains: a line that fits badly says little."""
    centered, truth = inputs - inputs.mean(axis=0), truth - truth.mean()
    gram = centered.T @ centered / len(truth) + _RIDGE * np.eye(inputs.shape[1])
    weights = np.linalg.solve(gram, centered.T @ truth / len(truth))
    explained = 1 - np.var(truth - centered @ weights) / max(np.var(truth), 1e-12)
    return (explained * weights).tolist()
