"""How a state finds itself after a cold start, and what a correction does to that."""

import math
from typing import NamedTuple

import numpy as np

from edgevs.evaluation.held_out import Fold, HeldOut
from edgevs.model.card import Correctable

_CLOSE_ENOUGH = 1.25  # a young state's error over that of one that has run since the drive began
_RESTARTS = 3  # sets of places
_HORIZONS_APART = 2
_LONGEST_LASTING = 10  # times what was watched


class Restarts(NamedTuple):
    """Sums of squares, by the number of steps since a restart."""

    undisturbed: np.ndarray  # of the errors with no restart
    cold: np.ndarray
    told: np.ndarray
    moved: np.ndarray  # of what telling changes
    rows: np.ndarray


def restarted(held: HeldOut) -> Restarts:
    """The state is restarted all over the held-out drives."""
    return Restarts(*np.sum([_restarted(fold, held.sensor, held.is_correctable) for fold in held.folds], axis=0))


def _restarted(fold: Fold, sensor: str, with_told: bool) -> np.ndarray:
    validation, examples = fold.validation, fold.validation.examples
    longest = _HORIZONS_APART * fold.model.settings.horizon
    rows, truth = validation.rows(sensor), validation.truth(sensor)
    undisturbed = validation.run(fold.model, sensor).values - truth
    steps, places = np.cumsum(examples.phases == 1), np.flatnonzero(validation.can_be_told(sensor))
    last_start = np.maximum.accumulate(np.where(examples.follows, -1, steps))
    sums = np.zeros((len(Restarts._fields), longest))
    for restart in range(_RESTARTS):
        rounds = (steps[places] + restart * longest // _RESTARTS) // longest
        restarts = np.isin(np.arange(len(examples)), places[np.diff(rounds, prepend=-1) > 0])
        last_restart = np.maximum.accumulate(np.where(restarts, steps, -1))
        ages = (steps - last_restart)[rows]
        counts = (last_restart > last_start)[rows] & (ages < longest)
        cold = validation.run(fold.model, sensor, cold=restarts).values - truth
        told = validation.run(fold.model, sensor, cold=restarts, is_told=True).values - truth if with_told else cold
        for total, errors in zip(sums, (undisturbed, cold, told, told - cold, np.ones(len(rows))), strict=True):
            total += np.bincount(ages[counts], np.nan_to_num(errors[counts]) ** 2, longest)
    return sums


def warm_up_ticks(young: np.ndarray, grown: np.ndarray, stride: int) -> int:
    smoothing = np.ones(3)
    is_close = np.convolve(young, smoothing, "same") <= _CLOSE_ENOUGH**2 * np.convolve(grown, smoothing, "same")
    steps = int(is_close.argmax()) if is_close.any() else len(young)
    return (steps + 1) * stride


def correctable(restarts: Restarts, stride: int, only_when_told: bool) -> Correctable:
    moved = np.sqrt(restarts.moved[restarts.rows > 0] / restarts.rows[restarts.rows > 0])
    steps = 1.0
    if len(moved) > 1 and moved[0] > 0:
        left = moved / moved[0]
        last = int((left < 1 / math.e).argmax()) or len(left) - 1
        steps = last / max(-math.log(max(left[last], 1e-9)), 1 / _LONGEST_LASTING)
    warm_up = warm_up_ticks(restarts.told, restarts.undisturbed, stride) - stride
    return Correctable(warm_up, round(steps * stride), only_when_told)
