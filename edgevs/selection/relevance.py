"""Rankings of a sensor's candidates, and the one that a model has learnt."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from edgevs.model.base import SensorModel

Ranking = dict[str, dict[str, float]]  # sensor -> signal -> relevance, 1 for the first
RUNNERS_UP = 12  # candidates beyond `max_inputs`
_HEAD_START, _LEAST_SHARE = 0.25, 0.01


def ranked(names: Sequence[str], scores: Sequence[float] | np.ndarray, most: int | None = None) -> dict[str, float]:
    order = np.argsort(-np.asarray(scores), kind="stable")[:most]
    top = max(float(scores[order[0]]), 1e-30)
    return {names[index]: max(float(scores[index]), 0.0) / top for index in order} | {names[order[0]]: 1.0}


def leading(own: Mapping[str, float], most: int, threshold: float, required: Collection[str]) -> list[str]:
    """The `required` signals, then the best others."""
    others = [name for name, relevance in own.items() if relevance >= threshold and name not in required]
    return [*required, *others[: max(most - len(required), 0)]]


def give_head_start(model: SensorModel, ranking: Ranking) -> None:
    """r starts a little lower for the candidates that the screen thought little of."""
    for row, (sensor, (kind, name)) in enumerate(model.pairs):
        if kind == "signal":
            share = max(ranking[sensor].get(name, 1.0), _LEAST_SHARE)
            model.relevance.detach()[row] = 1 + _HEAD_START * math.log(share)


def learned(models: Sequence[SensorModel], sensor: str) -> dict[str, float]:
    """The factor by which r rᵀ scales the sensor's attention to each input, as the geometric mean over the models."""
    shares = np.maximum([model.attention_to_inputs(sensor) for model in models], 1e-30)
    return ranked(models[0].wiring.inputs[sensor], np.exp(np.log(shares).mean(axis=0)))
