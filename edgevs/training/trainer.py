"""The stages of a training, in order. Each goes on from the weights of the one before."""

import copy
import logging
import math
from dataclasses import replace

import numpy as np
import torch

from edgevs.data.examples import Newest
from edgevs.data.splitting import Split
from edgevs.evaluation.baseline import fit_linear
from edgevs.evaluation.describing import check_windows, describe
from edgevs.evaluation.held_out import Fold, HeldOut
from edgevs.evaluation.inheritance import familiar_to_either
from edgevs.evaluation.validation import HELD_ROWS, Validation
from edgevs.model.architectures import architecture_of
from edgevs.model.base import LITTLE_DATA, MUCH_DATA, SensorModel
from edgevs.model.card import SensorCard
from edgevs.model.scaled import fit_scaler
from edgevs.model.settings import Settings
from edgevs.model.wiring import Wiring
from edgevs.selection import relevance
from edgevs.selection.pruning import Pruning, with_earned_states
from edgevs.selection.relevance import RUNNERS_UP, Ranking
from edgevs.selection.shortlist import shortlist
from edgevs.training import sizing, transfer
from edgevs.training.batches import Batches, Mix
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import Cluster
from edgevs.training.fitting import Fit, Stage
from edgevs.training.problem import FEWEST_TRUTHS, Problem
from edgevs.training.supply import Supply
from edgevs_runtime.base.progress import tracked

log = logging.getLogger("edgevs")
Curves = list[tuple[str, int, float | None, float | None]]  # stage, step, training loss, validation error
_SEARCH, _AFTER_PRUNING, _FINAL = 0.4, 0.4, 0.8  # of the main stage's steps
_MOST_SEARCH_STEPS = 600
_TRIAL_INPUTS, _FINE_INPUTS = 6, 2
_SPARSITIES = 0.1, 0.02  # while the shortlist is cut, and afterwards
_FINAL_PACE = 0.6
_TOLD_SHARE = 0.35


class Trainer:
    """With a `base` model and frozen transfer, only the new sensors' own weights learn."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        cluster: Cluster,
        checkpoints: Checkpoints,
        base: SensorModel | None = None,
        architecture: type[SensorModel] | None = None,
    ) -> None:
        self._is_tuned = base is not None and settings.transfer == "tuned"
        if base is not None and self._is_tuned:
            problem = transfer.with_earlier_inputs(problem, base)
        self.problem, self.settings = problem, settings
        self._cluster, self._checkpoints, self._base = cluster, checkpoints, base
        self._learns_relevance = settings.search in ("relevance", "none")
        self._architecture, self._amount = architecture or architecture_of(settings), sizing.amount_of(problem)
        self.steps = settings.steps or self._architecture.usual_steps(settings, self._amount)
        # In little data a model finds chance patterns among the minor inputs. With more, dropping them only blurs.
        self._dropout = settings.input_dropout * min(1.0, LITTLE_DATA / self._amount.ticks)
        self.curves: Curves = []
        self.ranking: Ranking = {}
        self.folds: list[Fold] = []
        self._stand_ins: dict[str, list[str]] = {}
        self._stages = 0

    @property
    def model(self) -> SensorModel:
        """The first fold's, which is the one that ships."""
        return self.folds[0].model

    @property
    def validation(self) -> Validation:
        return self.folds[0].validation

    def rank_inputs(self, kept_in: Checkpoints | None = None) -> Ranking:
        def screen() -> Ranking:
            ranking: Ranking = {}
            for source in self.problem.sources_by_candidates():
                ranking |= shortlist(source, self.problem.split.training, self.settings)
            return {sensor: ranking[sensor] for sensor in self.problem.source.sensors}

        return self._cluster.decided(lambda: (kept_in or Checkpoints()).remembered("search", screen))

    def learn(self, ranking: Ranking, scaled_like: SensorModel | None = None) -> None:
        """Up to the model that is validated. It can be joined with the one that it is `scaled_like`."""
        settings = self.settings
        if self._base is not None:
            ranking = transfer.ranking_after(self._base, self.problem, ranking)
        self.ranking = {sensor: dict(own) for sensor, own in ranking.items()}
        self._start(scaled_like)
        cold_share = 0.25 if self._amount.ticks >= MUCH_DATA else 0.5  # in little data a state seldom pays
        searching = Mix(max(self._dropout, settings.input_dropout / 2), cold_share, _TOLD_SHARE)
        if settings.search == "relevance" and self._most_inputs() > settings.max_inputs:
            steps = min(math.ceil(_SEARCH * self.steps), _MOST_SEARCH_STEPS)
            self._fit(Stage("learning relevance", steps, sparsity=_SPARSITIES[0]), searching)
            self._keep_leading()
        self._fit(Stage("training", self.steps, sparsity=_SPARSITIES[1] * self._learns_relevance), searching)
        before = self.model.wiring
        self._keep_leading(settings.threshold)
        wiring, self._stand_ins = self._cluster.decided(self._earned_wiring)
        self._rewire(wiring)
        settled = Mix(self._dropout, told_share=_TOLD_SHARE)
        if _parts_of(self.model.wiring) != _parts_of(before):
            self._fit(Stage("training after pruning", math.ceil(_AFTER_PRUNING * self.steps), 0.5), settled)
            self._keep_leading()
        if settings.feedback and settings.finetune:
            steps = math.ceil(settings.finetune * self.steps)
            self._fit(Stage("fine-tuning in closed loop", steps, 0.3, teacher_forcing=False), settled)

    def errors_after_a_trial(self, ranking: Ranking) -> dict[str, float]:
        """Of one short stage on the best few candidates, or of a linear fit to what this path sees if that is better.

        A short training may not yet have found what a linear fit finds at once.
        """
        self.ranking = {sensor: dict(list(own.items())[:_TRIAL_INPUTS]) for sensor, own in ranking.items()}
        self._start()
        self._fit(Stage("trying", self.steps), Mix(self._dropout))
        learnt, rings = (
            Validation(self.model, self.problem.source, self.problem.split.training),
            self.model.regimen.rings,
        )
        errors = {}
        for sensor, inputs in self.model.wiring.inputs.items():
            errors[sensor] = self.validation.relative_error(self.model, sensor)
            samples = learnt.sample(sensor), self.validation.sample(sensor)
            # The coarse fit has the fine one's inputs too, or that could win merely by having fewer.
            sets = [inputs[:_FINE_INPUTS]] if rings else [inputs[:_FINE_INPUTS], inputs]
            for own in sets if all(len(sample.truth) for sample in samples) else []:
                _, rmse = fit_linear(learnt.source, own, *samples, is_coarse=not rings)
                errors[sensor] = min(errors[sensor], (rmse / self.model.unit_of(sensor)[1]) ** 2)
        return errors

    def describe(self) -> tuple[dict[str, SensorCard], dict[str, np.ndarray]]:
        """Each sensor's card, and each pass's windows for checking engines."""
        wiring, source, rows = self.model.wiring, self.problem.source, self._held_rows()
        learnt = [Validation(fold.model, source, fold.split.training) for fold in self.folds]
        served, every_tick = (
            [replace(f, validation=Validation(f.model, source, f.split.validation, rows, ticks)) for f in self.folds]
            for ticks in ("sampled", "every")
        )
        is_cut_short = 2 * self.steps < self._architecture.usual_steps(self.settings, self._amount)
        cards = {
            name: describe(served, learnt, every_tick, name, self.problem.parents.get(name), is_cut_short)
            for name in tracked(wiring.sensors, "validating")
        }
        in_a_row = self.model.regimen.rings
        return cards, {
            own[0]: check_windows(self.validation, own, wiring.inputs_of(own), in_a_row) for own in wiring.passes
        }

    def finish(self, cards: dict[str, SensorCard]) -> dict[str, SensorCard]:
        """Distil the folds' models into one, on all drives. The figures stay those from before."""
        if self.settings.final_fit:
            everything, student = self.problem.split.everything, copy.deepcopy(self.model)
            teachers = tuple(fold.model for fold in self.folds)
            examples = self.problem.source.with_signals(student.wiring.signals).draw(everything, most=4 * HELD_ROWS)
            self._fit_range(student, Newest.of(self.problem.source.with_signals(student.wiring.signals), examples))
            learnt = Validation(student, self.problem.source, everything, 2 * HELD_ROWS)
            self.folds = [Fold(student, Split(everything, [], ""), learnt)]
            steps = self._architecture.final_steps(self.settings, self._amount, math.ceil(_FINAL * self.steps))
            stage = Stage("fitting to all drives", steps, _FINAL_PACE, teacher_forcing=not self.settings.finetune)
            self._fit(replace(stage, teachers=teachers), Mix(self._dropout, told_share=_TOLD_SHARE))
        return self._cluster.decided(lambda: {name: self._as_shipped(name, card) for name, card in cards.items()})

    def _as_shipped(self, name: str, card: SensorCard) -> SensorCard:
        """With the relevance of the weights that ship, and all that is familiar to them."""
        learned = relevance.learned([self.model], name) if self._learns_relevance else {}
        card = replace(card, relevance=card.relevance | self.ranking[name] | learned)
        if card.familiar is not None and self.settings.final_fit:
            parent = self.problem.parents.get(name)
            card = replace(card, familiar=familiar_to_either(self.model, self.validation, name, parent))
        return card

    def _start(self, scaled_like: SensorModel | None = None) -> None:
        settings, problem = self.settings, self.problem
        most = len(problem.source.signals) if self._learns_relevance else settings.max_inputs
        threshold = 0.0 if self._learns_relevance else settings.threshold
        inputs = {s: relevance.leading(own, most, threshold, problem.required(s)) for s, own in self.ranking.items()}
        ringing = list(inputs) if self._architecture.regimen.rings else []
        remembering = list(inputs) if settings.has_state or ringing else []
        wiring = self._complete(Wiring(inputs, problem.together, remembering, ringing=ringing))
        source = problem.source.with_signals(wiring.signals)
        examples = source.draw(problem.split.training, most=4 * HELD_ROWS)
        self._newest = Newest.of(source, examples)
        self.folds = []
        for number, split in enumerate(self._splits()):
            torch.manual_seed(settings.seed + (number << 32))
            model = self._architecture(settings, wiring)
            model.tune_to(source, split.training)
            if settings.search == "relevance":
                relevance.give_head_start(model, self.ranking)
            if self._base is not None:
                model.take_weights(self._base)
            fit_scaler(model, source, examples, keep=self._base.variates if self._base else ())
            if scaled_like is not None:
                model.take_weights(scaled_like, only="scaler.")
            self._fit_range(model, self._newest)
            model = model.to(self._cluster.device)
            self.folds.append(Fold(model, split, Validation(model, source, split.validation, self._held_rows())))

    def _fit_range(self, model: SensorModel, newest: Newest) -> None:
        """Those of an earlier model stay where it is frozen, and can only widen where it is tuned."""
        fixed = self._base.index if self._base is not None and not self._is_tuned else {}
        model.fit_range(newest, [name for name in model.wiring.signals if ("signal", name) not in fixed], self._base)

    def _splits(self) -> list[Split]:
        """Those in which every sensor has something to learn from and to be judged by."""
        first, *others = self.problem.split.folds(self.settings.folds)
        scarce = self.problem.source.sensors_with_fewer_truths
        usable = [s for s in others if not scarce(s.training, FEWEST_TRUTHS) + scarce(s.validation, FEWEST_TRUTHS)]
        return [first, *usable]

    def _held_rows(self) -> int:
        return HELD_ROWS // min(self.settings.folds, 2)

    def _most_inputs(self) -> int:
        return max(map(len, self.model.wiring.inputs.values()))

    def _keep_leading(self, threshold: float = 0.0) -> None:
        """Order each sensor's inputs by learned relevance, stand-ins last, and cut them to `max_inputs`."""
        if not self._learns_relevance:
            return
        models, most, inputs = [fold.model for fold in self.folds], self.settings.max_inputs, {}
        current = self._cluster.decided(lambda: {sensor: relevance.learned(models, sensor) for sensor in self.ranking})
        for sensor, own in current.items():
            leading = relevance.leading(own, most, threshold, self.problem.required(sensor))
            inputs[sensor] = sorted(leading, key=self._stand_ins.get(sensor, []).__contains__)
            dropped_before = {name: share for name, share in self.ranking[sensor].items() if name not in own}
            self.ranking[sensor] = own | dropped_before
        self._rewire(self.model.wiring.with_inputs(inputs))
        for sensor, names in self.model.wiring.inputs.items():
            runners_up = [name for name in self.ranking[sensor] if name not in names][: most + RUNNERS_UP - len(names)]
            self.ranking[sensor] = {name: self.ranking[sensor].get(name, 0.0) for name in [*names, *runners_up]}

    def _earned_wiring(self) -> tuple[Wiring, dict[str, list[str]]]:
        """With the states and the inputs that held-out drives speak for, and those that are there only to stand in."""
        wiring = self.model.wiring
        if self.model.regimen.is_state_optional:
            wiring = with_earned_states(wiring, self.folds)
        if not self.settings.drop_harmful:
            return wiring, {}
        folds = [replace(fold, model=fold.model.rewired(wiring)) for fold in self.folds]
        inputs, stand_ins = {}, {}
        for sensor in tracked(wiring.sensors, "pruning"):
            pruning = Pruning(HeldOut(folds, sensor), self._newest, self.problem.required(sensor))
            earned, stand_ins[sensor] = pruning.choose()
            inputs[sensor] = earned + stand_ins[sensor]
        return wiring.with_inputs(inputs), stand_ins

    def _complete(self, wiring: Wiring) -> Wiring:
        return wiring.with_shared_inputs() if self._architecture.regimen.shares_inputs else wiring

    def _rewire(self, wiring: Wiring) -> None:
        self.folds = [replace(fold, model=fold.model.rewired(self._complete(wiring))) for fold in self.folds]
        for fold in self.folds:
            fold.model.fit_range(self._newest, [], self._base)

    def _fit(self, stage: Stage, mix: Mix) -> None:
        stage = replace(stage, is_first=self._stages == 0)
        if self.model.regimen.rings:
            stage = replace(stage, name=f"{stage.name} with resonators")
        if self._base is not None and not self._is_tuned:
            known = [index for index, variate in enumerate(self.model.variates) if variate in self._base.index]
            stage = replace(stage, frozen_variates=known)
        self._stages += 1
        split = self.folds[0].split
        supply = Supply(
            self.model, self.problem.source, split.everything if self.folds[1:] else split.training, self._stages
        )
        for number, fold in enumerate(self.folds):
            named = replace(stage, name=f"{stage.name}, fold {number + 1}") if number else stage
            held = {stretch.group for stretch in fold.split.validation}
            fit = Fit(fold.model, named, self._cluster, self._checkpoints)
            fit.run(Batches(fold.model, supply, held, mix, self._stages), fold.validation.score if held else None)
            self.curves += [(named.name, *point) for point in fit.record.curve]


def _parts_of(wiring: Wiring) -> tuple[object, ...]:
    return {sensor: set(names) for sensor, names in wiring.inputs.items()}, wiring.remembering, wiring.waiting
