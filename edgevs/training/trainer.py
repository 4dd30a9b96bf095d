"""The stages of a training, in order."""

import logging
import math
from dataclasses import replace

import numpy as np
import torch

from edgevs.data.examples import ExampleSource
from edgevs.evaluation.audit import drive_markers, often_missing
from edgevs.evaluation.describing import check_windows, describe
from edgevs.evaluation.validation import Validation
from edgevs.model.card import SensorCard
from edgevs.model.scaled import fit_scaler
from edgevs.model.settings import Settings
from edgevs.model.transformer import Transformer
from edgevs.model.wiring import Wiring
from edgevs.selection.pruning import helpful_inputs
from edgevs.training import search
from edgevs.training.batches import Batches
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import Cluster
from edgevs.training.fitting import Fit, Stage
from edgevs.training.problem import Problem
from edgevs_runtime.base.progress import tracked

log = logging.getLogger("edgevs")
_PASSES_OVER_DATA, _FEWEST_STEPS, _USUAL_STEPS, _STEPS_PER_SENSOR = 8, 600, 3500, 90
_AFTER_PRUNING, _FINAL = 0.25, 0.6  # of the first stage's steps
_HELD_ROWS = 8000


def usual_steps(problem: Problem, settings: Settings) -> int:
    """Enough for small data to be learnt, and growing with the root of large data."""
    sensors, corpus = problem.source.sensors, problem.source.corpus
    ticks = sum(map(len, problem.split.training))
    examples = sum(min(ticks, 5 * corpus.profile(name).samples) for name in sensors)
    most = max(_USUAL_STEPS, _STEPS_PER_SENSOR * len(sensors)) * max(1.0, math.sqrt(ticks / 100_000))
    return int(np.clip(_PASSES_OVER_DATA * examples / settings.batch, _FEWEST_STEPS, most))


class Trainer:
    """With a `base` model, only the new sensors' own weights learn, so the earlier sensors stay exactly as they are."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        cluster: Cluster,
        checkpoints: Checkpoints,
        base: Transformer | None = None,
    ) -> None:
        self.problem, self.settings, self.steps = problem, settings, settings.steps or usual_steps(problem, settings)
        self._cluster, self._checkpoints, self._base = cluster, checkpoints, base
        self.curves: list[tuple[str, int, float | None, float | None]] = []
        self.ranking: search.Ranking = {}
        self._stages = 0

    def rank_inputs(self, kept_in: Checkpoints | None = None) -> search.Ranking:
        problem = self.problem
        find = lambda: search.search(problem.source, problem.split.training, self.settings, self._cluster)  # noqa: E731
        return self._cluster.decided(lambda: (kept_in or Checkpoints()).remembered("search", find))

    def learn(self, ranking: search.Ranking) -> None:
        """Up to the model that is validated."""
        settings, self.ranking = self.settings, ranking
        prunes_late = settings.search == "none"
        inputs = (
            {s: list(own) for s, own in ranking.items()}
            if prunes_late
            else search.chosen(ranking, settings.max_inputs, settings.threshold)
        )
        self._start(Wiring(inputs, self.problem.together))
        self._fit(Stage("training", self.steps))
        if prunes_late:
            self.ranking = self._cluster.decided(
                lambda: search.by_attention(self.model, settings.max_inputs + search.RUNNERS_UP)
            )
            self._prune(search.chosen(self.ranking, settings.max_inputs, settings.threshold))
        elif settings.drop_harmful:
            self._prune(self._cluster.decided(self._helpful_inputs))
        if settings.feedback and settings.finetune:
            self._fit(
                Stage(
                    "fine-tuning in closed loop", math.ceil(settings.finetune * self.steps), 0.3, teacher_forcing=False
                )
            )

    def describe(self) -> tuple[dict[str, SensorCard], dict[str, np.ndarray]]:
        """Each sensor's card, and each pass's windows for checking engines."""
        wiring, training = (
            self.model.wiring,
            self.source.draw(self.problem.split.training, (self.settings.seed,), 4 * _HELD_ROWS),
        )
        cards = {
            s: describe(self.model, self.validation, training, s, self.ranking[s])
            for s in tracked(wiring.sensors, "validating")
        }
        return cards, {own[0]: check_windows(self.validation, own, wiring.inputs_of(own)) for own in wiring.passes}

    def finish(self) -> None:
        """Learn from the validation part too. The figures stay those from before."""
        if self.settings.final_fit:
            stage = Stage(
                "fitting to all drives", math.ceil(_FINAL * self.steps), 0.6, teacher_forcing=not self.settings.finetune
            )
            self._fit(stage, on_everything=True)

    def _start(self, wiring: Wiring) -> None:
        torch.manual_seed(self.settings.seed)
        model = Transformer(self.settings, wiring)
        if self._base is not None:
            model.take_weights(self._base)
        source = self.problem.source.with_signals(wiring.signals)
        known = set(self._base.variates) if self._base else set()
        fit_scaler(
            model, source, source.draw(self.problem.split.training, (self.settings.seed,), 4 * _HELD_ROWS), known
        )
        self._adopt(model.to(self._cluster.device))

    def _adopt(self, model: Transformer) -> None:
        self.model: Transformer = model
        self.source: ExampleSource = self.problem.source.with_signals(model.wiring.signals)
        self.validation = Validation(
            model, self.source, self.source.draw(self.problem.split.validation, most=_HELD_ROWS)
        )

    def _helpful_inputs(self) -> dict[str, list[str]]:
        examples = self.source.draw(self.problem.split.everything, most=_HELD_ROWS)
        names, inputs = list(self.source.signals), {}
        markers = drive_markers(examples, names, self.source.window.ticks - 1)
        for column, sensor in enumerate(tracked(list(self.source.sensors), "pruning")):
            inputs[sensor] = helpful_inputs(
                self.model, self.validation, sensor, markers | often_missing(examples, names, column)
            )
        return inputs

    def _prune(self, inputs: dict[str, list[str]]) -> None:
        is_smaller = sum(map(len, inputs.values())) < sum(map(len, self.model.wiring.inputs.values()))
        self._adopt(self.model.rewired(self.model.wiring.with_inputs(inputs)))
        if is_smaller:
            self._fit(Stage("training after pruning", math.ceil(_AFTER_PRUNING * self.steps), 0.4))

    def _fit(self, stage: Stage, on_everything: bool = False) -> None:
        if self._base is not None:
            stage = replace(
                stage,
                frozen_variates=[i for i, variate in enumerate(self.model.variates) if variate in self._base.index],
            )
        self._stages += 1
        split = self.problem.split
        batches = Batches(self.model, self.source, split.everything if on_everything else split.training, self._stages)
        fit = Fit(self.model, stage, self._cluster, self._checkpoints)
        fit.run(batches, None if on_everything else self.validation.score)
        self.curves += [(stage.name, *point) for point in fit.record.curve]
