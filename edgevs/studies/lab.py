"""Trains the variants of a study with one seed, and judges them all on the same ticks and by the same variances."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from edgevs.data.examples import FEWEST_STRETCHES, ExampleSource, thinned
from edgevs.data.splitting import joined
from edgevs.evaluation.validation import Validation
from edgevs.model.base import SensorModel
from edgevs.model.settings import Settings
from edgevs.selection.relevance import Ranking
from edgevs.studies.lstm import LstmPeer
from edgevs.studies.series import at_every_tick, plausible_truths
from edgevs.studies.trees import TreesPeer
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import Cluster
from edgevs.training.problem import Problem
from edgevs.training.trainer import Trainer

_LONGEST_JUDGED = 10_000  # ticks
_ROWS_FOR_VARIANCES = 20_000


class Outcome(NamedTuple):
    errors: Mapping[str, float]  # by sensor: the validation MSE over the training variance
    parameters: int
    note: str = ""


def combined(outcomes: Sequence[Outcome], note: str = "") -> Outcome:
    """Of models for different sensors."""
    errors = {sensor: error for outcome in outcomes for sensor, error in outcome.errors.items()}
    return Outcome(errors, sum(outcome.parameters for outcome in outcomes), note)


class Lab:
    def __init__(self, problem: Problem, settings: Settings, cluster: Cluster) -> None:
        self.problem, self.settings, self._cluster = problem, settings, cluster
        self.sensors = list(problem.source.sensors)
        pieces = [piece for stretch in joined(problem.split.validation) for piece in stretch.cut(_LONGEST_JUDGED)]
        picks = problem.source.some_with_truths(pieces, np.random.default_rng(0), enough=0)
        self._judged = [picks[place].stretch for place in thinned(np.arange(len(picks)), FEWEST_STRETCHES)]
        source = problem.source.with_signals(list(problem.source.signals)[:1])
        truths = plausible_truths(source, source.draw(problem.split.training, most=_ROWS_FOR_VARIANCES))
        self._variances = dict(zip(self.sensors, np.nanvar(truths.astype(float), axis=0).tolist(), strict=True))

    @cached_property
    def ranking(self) -> Ranking:
        return Trainer(self.problem, self.settings, self._cluster, Checkpoints()).rank_inputs()

    @cached_property
    def usual(self) -> Trainer:
        return self.train()

    def train(
        self,
        problem: Problem | None = None,
        base: SensorModel | None = None,
        inputs: Mapping[str, Sequence[str]] | None = None,
        **changes: Any,
    ) -> Trainer:
        """On each sensor's `inputs`, or else the usual shortlist, unless the search is among the `changes`."""
        problem, settings = problem or self.problem, replace(self.settings, **changes)
        trainer = Trainer(problem.under(settings), settings, self._cluster, Checkpoints(), base)
        if inputs is not None:
            trainer.learn(
                {sensor: {name: self.ranking[sensor][name] for name in own} for sensor, own in inputs.items()}
            )
        elif "search" in changes:
            trainer.learn(trainer.rank_inputs())
        else:
            trainer.learn({sensor: self.ranking[sensor] for sensor in problem.source.sensors})
        return trainer

    def only(self, sensors: list[str]) -> Problem:
        source = self.problem.source
        return replace(self.problem, source=replace(source, sensors={name: source.sensors[name] for name in sensors}))

    def judge(self, trainer: Trainer, note: str = "") -> Outcome:
        model = trainer.model
        validation = Validation(model, trainer.problem.source, self._judged, has_whole_runs=True)
        errors = {
            sensor: validation.relative_error(model, sensor) * model.unit_of(sensor)[1] ** 2 / self._variances[sensor]
            for sensor in model.wiring.sensors
        }
        return Outcome(errors, sum(weights.numel() for weights in model.parameters()), note)

    def judge_peer(self, peer: LstmPeer | TreesPeer, source: ExampleSource) -> Outcome:
        errors = [
            peer.estimate(source, stretch) - plausible_truths(source, at_every_tick(source, stretch))
            for stretch in self._judged
        ]
        squares = zip(source.sensors, np.nanmean(np.concatenate(errors) ** 2, axis=0).tolist(), strict=True)
        return Outcome({sensor: square / self._variances[sensor] for sensor, square in squares}, peer.parameters)
