"""The box that a sensor's inputs and state filled in training. `model/novelty.py` measures the distance from it."""

import numpy as np
import torch

from edgevs.evaluation.validation import Run, Validation
from edgevs.model.base import SensorModel
from edgevs.model.card import Familiar
from edgevs.model.novelty import SIDES, SUMMARIES, summaries
from edgevs.model.settings import Settings

_RIDGE = 0.05  # in variances: inputs that always agreed may differ by about its root
_TAIL = 0.0005  # of the rows may lie beyond each side
_LEAST_REACH = 1.0  # in standard deviations, so that a signal that hardly moved makes no hair-trigger
_LEAST_STATE_REACH = 0.5  # of the typical unit's


def familiar_of(model: SensorModel, training: Validation, sensor: str) -> Familiar:
    """A state that was corrected is as familiar as one that was not."""
    run = training.run(model, sensor)
    if model.is_correctable(sensor):
        told = training.run(model, sensor, cold=training.starts(sensor), is_told=True)
        states = [each.states[each.present.any(1)] for each in (run, told) if each.states is not None]
        return _measured(run, torch.cat(states), model.settings)
    return _measured(run, None if run.states is None else run.states[run.present.any(1)], model.settings)


def _measured(run: Run, states: torch.Tensor | None, settings: Settings) -> Familiar:
    points = summaries(run.features, settings).double().numpy()
    is_there = run.present.numpy().repeat(SUMMARIES, axis=1) > 0
    center = (points * is_there).sum(axis=0) / np.maximum(is_there.sum(axis=0), 1)
    centered = (points - center) * is_there
    covariance = centered.T @ centered / len(points) + _RIDGE * np.eye(len(center))
    # With a triangular factor, a side depends only on the inputs up to its own, so fewer inputs need no other box.
    news = np.triu(np.linalg.inv(np.linalg.cholesky(covariance)).T)
    by_input = [part.reshape(len(center), -1, SUMMARIES) for part in (np.eye(len(center)), news)]
    directions = np.concatenate(by_input, axis=2).reshape(len(center), len(center) // SUMMARIES * SIDES)
    lacks_an_input = ~is_there @ (directions != 0)
    middle, reach = _extent(np.where(lacks_an_input, np.nan, points @ directions))
    reach = np.maximum(reach, _LEAST_REACH)
    state_center, state_reach = np.zeros((2, 0))
    if states is not None:
        state_center, state_reach = _extent(states.double().numpy())
        state_reach = np.maximum(state_reach, _LEAST_STATE_REACH * np.median(state_reach) + 1e-6)
    return Familiar(*map(_rounded, (directions / reach, -middle / reach, state_center, state_reach)))


def _extent(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's middle, and half its width. One with no values reaches everywhere."""
    known = [column[~np.isnan(column)] for column in points.T]
    low, high = np.array([np.quantile(own, [_TAIL, 1 - _TAIL]) if len(own) else [-1e3, 1e3] for own in known]).T
    return (low + high) / 2, (high - low) / 2


def _rounded(array: np.ndarray) -> list:
    return array.round(6).tolist()
