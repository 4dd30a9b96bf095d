"""Which sensors ring, by a short trial of both kinds of memory; then the training of each kind, and the one model."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgevs.model.architectures import architecture_of, ringing_architecture_of
from edgevs.model.base import SensorModel
from edgevs.model.card import SensorCard
from edgevs.model.settings import Settings
from edgevs.model.wiring import Wiring
from edgevs.selection.relevance import Ranking
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import Cluster
from edgevs.training.problem import Problem
from edgevs.training.sizing import amount_of
from edgevs.training.trainer import Curves, Trainer
from edgevs_runtime.base.errors import EdgevsError, listed

log = logging.getLogger("edgevs")
_TRIAL_STEPS, _FEWEST_STEPS_FOR_A_TRIAL = 200, 600
_CLEARLY_BETTER = 0.6  # of the squared error, since a sensor that rings gives up corrections and parking


@dataclass(frozen=True)
class Finished:
    model: SensorModel
    cards: dict[str, SensorCard]
    windows: dict[str, np.ndarray]
    curves: Curves

    @staticmethod
    def joined(model: SensorModel, parts: Sequence["Finished"]) -> "Finished":
        """`model` has the sensors of all parts, and takes their weights. Of two for the same thing, the later stays."""
        cards: dict[str, SensorCard] = {}
        windows: dict[str, np.ndarray] = {}
        for part in parts:
            model.take_weights(part.model)
            cards |= part.cards
            windows |= part.windows
        curves = [point for part in parts for point in part.curves]
        return Finished(model, {name: cards[name] for name in model.wiring.sensors}, windows, curves)


def path_for(
    problem: Problem, settings: Settings, rings: bool, given: Collection[str], processes: int
) -> tuple[type[SensorModel], Settings]:
    """What trains these sensors, which all ring or all do not, and with which settings."""
    if rings and (ringing := ringing_architecture_of(settings)):
        return ringing, ringing.sized(settings, amount_of(problem), given, processes)
    return architecture_of(settings), settings


@dataclass(frozen=True)
class Course:
    """`given` names the settings that must not follow from the data."""

    problem: Problem
    settings: Settings
    cluster: Cluster
    checkpoints: Checkpoints
    base: SensorModel | None = None
    given: Collection[str] = ()

    def finished(self, ranking: Ranking) -> Finished:
        sensors = list(self.problem.source.sensors)
        ringing = self._ringing(ranking)
        others = [name for name in sensors if name not in ringing]
        if not ringing or not others:
            return self._trained(sensors, bool(ringing), ranking)
        slow = self._trained(others, False, ranking)
        fast = self._trained(ringing, True, ranking, scaled_like=slow.model)
        wiring = slow.model.wiring.joined(fast.model.wiring)
        model = slow.model.rewired(wiring.with_inputs({name: wiring.inputs[name] for name in sensors}))
        return Finished.joined(model, [fast, slow])  # only the slow path holds a signal at its edges, so its own stay

    def _trained(
        self, sensors: list[str], rings: bool, ranking: Ranking, scaled_like: SensorModel | None = None
    ) -> Finished:
        trainer = self._trainer(sensors, rings)
        trainer.learn({name: ranking[name] for name in sensors}, scaled_like)
        cards, windows = self.cluster.decided(trainer.describe)
        cards = trainer.finish(cards)
        return Finished(trainer.model.cpu(), cards, windows, trainer.curves)

    def _trainer(self, sensors: list[str], rings: bool, **changes: Any) -> Trainer:
        problem = self.problem.with_sensors(sensors)
        architecture, settings = path_for(problem, self.settings, rings, self.given, self.cluster.size)
        return Trainer(problem, replace(settings, **changes), self.cluster, self.checkpoints, self.base, architecture)

    def _ringing(self, ranking: Ranking) -> list[str]:
        """Sensors that are together step together, so they keep the slow state."""
        together = {name for group in self.problem.together for name in group}
        open_to = [name for name in self.problem.source.sensors if name not in together]
        if self.base is not None:
            return self._ringing_after(self.base.wiring, open_to, ranking)
        is_quick = self.settings.steps is not None and self.settings.steps < _FEWEST_STEPS_FOR_A_TRIAL
        if ringing_architecture_of(self.settings) is None or (is_quick and "modes" not in self.given):
            return []
        return self._winners(open_to, ranking)

    def _ringing_after(self, earlier: Wiring, sensors: list[str], ranking: Ranking) -> list[str]:
        """An earlier sensor keeps its kind. A new one can only take a path whose shared layers the model has."""
        if not earlier.ringing:
            return []
        kept = [name for name in sensors if name in earlier.ringing]
        new = [name for name in sensors if name not in earlier.inputs]
        if len(earlier.ringing) < len(earlier.inputs):
            return kept + self._winners(new, ranking)
        if self.problem.together and self.settings.transfer == "frozen":
            raise EdgevsError("all sensors of that model ring, so it cannot serve --together. Leave that out")
        if new:
            log.warning("that model has only resonators, so %s gets them too. Train anew to choose", listed(new))
        return kept + new

    def _winners(self, sensors: list[str], ranking: Ranking) -> list[str]:
        if not sensors:
            return []
        steps = math.ceil(_TRIAL_STEPS * max(1, len(sensors) / self.settings.sensors_per_step) ** 0.5)
        steps, own = min(steps, self.settings.steps or steps), {name: ranking[name] for name in sensors}
        slow, fast = (
            self._trainer(sensors, rings, steps=steps, folds=1).errors_after_a_trial(own) for rings in (False, True)
        )
        log.debug("errors with the slow memory %s, and with the fast one %s", slow, fast)
        winners = self.cluster.decided(lambda: [n for n in sensors if fast[n] < _CLEARLY_BETTER * slow[n]])
        if winners:
            log.info("resonators pay for %s", listed(winners))
        return winners
