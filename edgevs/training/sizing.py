"""The settings that follow from the amount of data, unless the user gave them."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from edgevs.data.splitting import joined
from edgevs.model.settings import Settings
from edgevs.training.problem import Problem
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.ticks.history import MAX_REACH

SIZE = ("width", "hidden", "layers", "batch")
_MUCH_DATA, _VERY_MUCH_DATA = 50_000, 150_000  # ticks from which a longer horizon pays, and a larger model
_TICKS_FOR_ALL_TURNS = 55_000
_MOST_SENSORS_FOR_TURNS = 32
_STRIDES = (12, 24, 48, 96, 192)
_HORIZONS_IN_A_DRIVE = 4
_MOST_DECAY = 1.0
_COAST = 5 * SECOND
_FEWEST_STEPS, _USUAL_STEPS, _TICKS_PER_STEP = 600, 3500, 60
_FINAL_SHARE, _LONG_FINAL_STEPS, _TICKS_PER_FINAL_STEP = 0.8, 1600, 8
_SHORTEST_TRAINING, _TICKS_PER_EARLY_STEP = 300, 10
_FULL_PASSES_OVER_DATA, _FULL_STEPS_PER_SENSOR = 8, 90  # for the full transformer
_LITTLE_DATA = 20_000  # ticks with a truth


def ticks_with_truth(problem: Problem) -> int:
    """Of the typical sensor. A held value counts for a few ticks."""
    ticks, corpus = sum(map(len, problem.split.everything)), problem.source.corpus
    return int(np.median([min(ticks, 5 * corpus.profile(name).samples) for name in problem.source.sensors]))


def sized(settings: Settings, problem: Problem, given: Collection[str], processes: int = 1) -> Settings:
    if not settings.is_compact:
        return settings
    ticks, sensors = ticks_with_truth(problem), len(problem.source.sensors)
    is_much = ticks >= _MUCH_DATA
    sizes: dict[str, Any] = {"horizon": 64 if is_much else 32, "sensors_per_step": max(8, sensors // 8)}
    if ticks >= _VERY_MUCH_DATA and not {"width", "hidden", "heads"} & set(given):
        sizes |= {"width": 48, "hidden": 96, "layers": 2}
    settings = replace(settings, **{name: size for name, size in sizes.items() if name not in given})
    blocks = max(4, processes) * min(sensors, settings.sensors_per_step)
    is_quick = settings.steps is not None and settings.steps < _FEWEST_STEPS
    takes_turns = sensors <= _MOST_SENSORS_FOR_TURNS and not is_quick
    sizes = {
        "batch": min(max(blocks, 16) * settings.horizon, 65_536),
        "weight_decay": min(settings.weight_decay * max(1.0, _LITTLE_DATA / ticks), _MOST_DECAY),
        "stride": _stride(problem, settings.horizon),
        "coast": min(max(3, _COAST // problem.source.corpus.period), MAX_REACH),
        "folds": int(np.clip(4 * _TICKS_FOR_ALL_TURNS // ticks, 1, 4)) if takes_turns else 1,
    }
    return replace(settings, **{name: size for name, size in sizes.items() if name not in given})


def _stride(problem: Problem, horizon: int) -> int:
    """Longer drives can teach a longer memory, and a longer stride learns it for the same work."""
    lengths = np.sort([len(stretch) for stretch in joined(problem.split.everything)])
    typical = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
    wanted = typical / (_HORIZONS_IN_A_DRIVE * horizon)
    return min(_STRIDES, key=lambda stride: abs(math.log(stride / wanted)))


def usual_steps(problem: Problem, settings: Settings) -> int:
    """Enough for small data to be learnt, and growing with the root of large data."""
    ticks, sensors = ticks_with_truth(problem), len(problem.source.sensors)
    if not settings.is_compact:
        most = max(_USUAL_STEPS, _FULL_STEPS_PER_SENSOR * sensors) * max(1.0, math.sqrt(ticks / 100_000))
        return int(np.clip(_FULL_PASSES_OVER_DATA * ticks * sensors / settings.batch, _FEWEST_STEPS, most))
    fewest = np.clip(ticks / _TICKS_PER_EARLY_STEP, _SHORTEST_TRAINING, _FEWEST_STEPS)
    steps = max(ticks / _TICKS_PER_STEP, fewest)
    return round(min(steps, math.sqrt(steps * _USUAL_STEPS)) * math.sqrt(max(1, sensors / settings.sensors_per_step)))


def final_steps(problem: Problem, settings: Settings, steps: int) -> int:
    """Only one model takes this stage, so it can be long. But nothing stops it early, so little data gets few steps."""
    usual = math.ceil(_FINAL_SHARE * steps)
    if not settings.is_compact or settings.steps is not None:
        return usual
    borne = max(ticks_with_truth(problem) // _TICKS_PER_FINAL_STEP, _SHORTEST_TRAINING // 2)
    return min(max(usual, _LONG_FINAL_STEPS), borne * max(1, len(problem.source.sensors) // settings.sensors_per_step))


def input_dropout(problem: Problem, settings: Settings) -> float:
    """In little data a model finds chance patterns among the minor inputs. With more, dropping them only blurs."""
    return settings.input_dropout * min(1.0, _LITTLE_DATA / ticks_with_truth(problem))


def cold_share(problem: Problem) -> float:
    """Of the rows that are drawn singly, while it is open whether a state pays. In little data it seldom does."""
    return 0.25 if ticks_with_truth(problem) >= _MUCH_DATA else 0.5
