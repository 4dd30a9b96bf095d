"""The box that a sensor's inputs and state filled in training. `model/novelty.py` measures the distance from it."""

from dataclasses import replace

import numpy as np
import torch

from edgevs.data.examples import thinned
from edgevs.evaluation.validation import Run, Validation
from edgevs.model.base import Rows, SensorModel
from edgevs.model.card import Familiar
from edgevs.model.novelty import SIDES, SUMMARIES, summaries
from edgevs.model.settings import Settings
from edgevs_runtime.ticks.history import streaks

_RIDGE = 0.05  # in variances: inputs that always agreed may differ by about its root
_TAIL = 0.0005  # of the rows may lie beyond each side
_LEAST_REACH = 1.0  # in standard deviations, so that a signal that hardly moved makes no hair-trigger
_LEAST_STATE_REACH = 0.5  # of the typical unit's
_CALM = 0.3  # standard deviations between each input's shortest mean and its longest
_CALMEST, _STANDING_STEPS = 48, 256


def familiar_of(model: SensorModel, training: Validation, sensor: str) -> Familiar:
    """A state that was corrected is as familiar as one that was not, and so is one that standing still leads to."""
    runs = [training.run(model, sensor)]
    if model.is_correctable(sensor):
        runs.append(training.run(model, sensor, cold=training.starts(sensor), is_told=True))
    states = [run.states[run.present.any(1)] for run in runs if run.states is not None]
    familiar = _measured(runs[0], torch.cat(states) if states else None, model.settings)
    if states and len(standing := _standing(model, training, sensor, runs[0])):
        return _with_states(familiar, standing)
    return familiar


@torch.no_grad()
def _standing(model: SensorModel, training: Validation, sensor: str, run: Run) -> np.ndarray:
    """(row, unit): the states after the calmest moments of training have lasted far longer than they did.

    A recording ends soon after its vehicle has stopped, so no state of training has come to rest.
    """
    points, follows = summaries(run.features, model.settings).unflatten(1, (-1, SUMMARIES)), training.examples.follows
    history = training.stride * streaks(follows[:, None], np.zeros(1, np.intp))[training.rows(sensor), 0]
    allowed = _CALM * np.minimum(history / model.settings.window.reach, 1)  # young means differ little anyway
    unrest = (points[..., 0] - points[..., 1]).abs().amax(1).numpy()
    calmest = thinned(np.flatnonzero((unrest < allowed) & run.present.all(1).numpy()), _CALMEST)
    if not len(calmest):
        return np.zeros((0, 0))
    sensors = model.pass_of(sensor)
    inputs = model.wiring.inputs_of([sensor, *sensors])
    held = torch.from_numpy(np.repeat(calmest[None, :, None], _STANDING_STEPS, axis=2))
    carries = (torch.arange(_STANDING_STEPS) > 0).expand(held.shape)
    features, present, carries = (each.to(model.device) for each in (run.features[held], run.present[held], carries))
    rows = Rows(
        features, present, carries, model.indices("signal", inputs)[None], model.indices("sensor", sensors)[None]
    )
    states = model.estimate(rows).states
    assert states is not None
    return states[0].flatten(0, 1).double().cpu().numpy()


def _with_states(familiar: Familiar, states: np.ndarray) -> Familiar:
    center, reach = np.array(familiar.state_center), np.array(familiar.state_reach)
    low, high = np.minimum(center - reach, states.min(axis=0)), np.maximum(center + reach, states.max(axis=0))
    return replace(familiar, state_center=_rounded((low + high) / 2), state_reach=_rounded((high - low) / 2))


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
