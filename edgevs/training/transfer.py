"""Starting from an earlier model: which inputs that speaks for, and what may be lost by it."""

import logging
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from edgevs.model.base import SensorModel
from edgevs.model.card import Card
from edgevs.selection import relevance
from edgevs.selection.relevance import Ranking
from edgevs.training.problem import Problem
from edgevs_runtime.base.errors import EdgevsError, listed

log = logging.getLogger("edgevs")
_UNSEEN_SHARE = 0.5  # of its score is left to a candidate that the earlier model never read


def check_nothing_is_lost(base: Card, sensors: Collection[str], base_path: Path, out: Path) -> None:
    """A tuned model holds only the `sensors` named."""
    if not (left_out := [name for name in base.sensors if name not in sensors]):
        return
    if out.resolve() == base_path.resolve():
        raise EdgevsError(
            f"transfer=tuned would replace {base_path} by a model without {listed(left_out)}. "
            "Name all its sensors in --sensors, or choose another --out"
        )
    log.info("the new model will not have %s, since only the sensors named go on learning", listed(left_out))


def with_earlier_inputs(problem: Problem, base: SensorModel) -> Problem:
    """Each sensor that `base` has must keep the inputs that it had, as far as they are still candidates."""
    included = dict(problem.included)
    for sensor in (name for name in problem.source.sensors if name in base.wiring.inputs):
        earlier = base.wiring.inputs[sensor]
        if lost := [name for name in earlier if name not in problem.candidates(sensor)]:
            log.warning("%s loses %s: absent from these drives, excluded, or now a sensor", sensor, listed(lost))
        kept = [name for name in earlier if name not in lost]
        included[sensor] = list(dict.fromkeys([*problem.required(sensor), *kept]))
    return replace(problem, included=included)


def ranking_after(base: SensorModel, problem: Problem, ranking: Ranking) -> Ranking:
    """An earlier sensor that has all its inputs looks for no others. Any other prefers signals that `base` knows."""
    after = {}
    for sensor, own in ranking.items():
        required = problem.required(sensor)
        if sensor in base.wiring.inputs and set(base.wiring.inputs[sensor]) <= set(required):
            after[sensor] = dict.fromkeys(required, 1.0) | relevance.learned([base], sensor)
        else:
            shares = [share * (1 if ("signal", name) in base.index else _UNSEEN_SHARE) for name, share in own.items()]
            after[sensor] = relevance.ranked(list(own), shares)
    return after
