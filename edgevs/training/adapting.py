"""`train --adapt`: a model for another vehicle, from few drives. docs/adapting.md describes it."""

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs.data.splitting import Split, Stretch
from edgevs.evaluation.held_out import Fold
from edgevs.evaluation.inheritance import Parent, familiar_to_either
from edgevs.evaluation.validation import Validation
from edgevs.model.base import SensorModel
from edgevs.model.card import Adaptation, Card, SensorCard, Way
from edgevs.model.settings import Settings
from edgevs.model.stored import Trained
from edgevs.training.batches import Batches, Mix
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import Cluster
from edgevs.training.fitting import Fit, Stage
from edgevs.training.memories import Finished, path_for
from edgevs.training.problem import FEWEST_TRUTHS, Problem
from edgevs.training.request import Request
from edgevs.training.supply import Supply
from edgevs.training.trainer import Curves, Trainer
from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.replay.traces import rms

_MOST_FOLDS = 4
_STEPS, _PACE = 120, 0.3
_MIX = Mix(told_share=0.35)
_CLEARLY_BETTER = 0.9  # of the parent's error
_GAINS = 0.2, 5.0  # beyond these, the parent does not describe this vehicle

Candidates = dict[Way, SensorModel]


def request_of(corpus: Corpus, parent: Card, sensors: list[str]) -> Request:
    """These of the parent's sensors, with the inputs that they have."""
    wiring = parent.wiring.with_inputs({name: parent.wiring.inputs[name] for name in sensors})
    for name in (name for name in sensors if not set(parent.wiring.pass_of(name)) <= set(sensors)):
        raise EdgevsError(f"{listed(parent.wiring.pass_of(name))} are estimated together. Name them all in --sensors")
    if absent := [name for name in sensors if name not in corpus.signals]:
        raise EdgevsError(f"these drives lack the physical sensor {listed(absent)}. Name the others with --sensors")
    if absent := [name for name in wiring.signals if name not in corpus.signals]:
        raise EdgevsError(
            f"these drives lack {listed(absent)}, which the model reads, and --adapt keeps its inputs. "
            "To find others, give --set transfer=tuned in its place"
        )
    signals = corpus.signals
    return Request([signals[name] for name in sensors], [signals[name] for name in wiring.signals], wiring.together, {})


def as_adapted(problem: Problem, parent: Card, request: Request) -> Problem:
    """With every input, even one that stood still in these few drives, and with each drive held out in turn."""
    source = problem.source
    if absent := [signal.name for signal in request.allowed if not source.corpus.profile(signal.name).samples]:
        raise EdgevsError(f"{listed(absent)} never has a valid value in these drives. Add drives in which it has")
    signals = {own.name: source.signals.get(own.name) or parent.inputs[own.name].limits for own in request.allowed}
    problem = replace(problem, source=replace(source, signals=signals))
    return replace(problem, split=_folds(problem)[0])


def _folds(problem: Problem) -> list[Split]:
    """By drives where each has truths enough, and else by blocks of time."""
    drives, scarce = problem.source.corpus.drives, problem.source.sensors_with_fewer_truths
    whole = [part for number, own in enumerate(drives) for part in Stretch(number, 0, len(own), number).cut(4096)]
    folds = []
    for held in np.array_split(range(len(drives)), min(len(drives), _MOST_FOLDS))[::-1]:
        training, validation = ([s for s in whole if (s.drive in held) == is_held] for is_held in (False, True))
        if not scarce(training, FEWEST_TRUTHS) + scarce(validation, FEWEST_TRUTHS):
            folds.append(Split(training, validation, f"{len(held)} of {counted(len(drives), 'drive')}"))
    if len(folds) >= 2:
        return folds
    usual = problem.split.folds(_MOST_FOLDS)
    return [fold for fold in usual if not scarce(fold.training, FEWEST_TRUTHS) + scarce(fold.validation, FEWEST_TRUTHS)]


def adapted(
    problem: Problem, settings: Settings, cluster: Cluster, parent: Trained, given: Collection[str]
) -> Finished:
    """Sensors that ring learn in another way, so they are adapted apart."""
    sensors, wiring = list(problem.source.sensors), parent.model.wiring
    model = parent.model.rewired(wiring.with_inputs({name: wiring.inputs[name] for name in sensors}))
    parts = []
    for rings in (False, True):
        if not (own := [name for name in sensors if (name in wiring.ringing) == rings]):
            continue
        part = problem.with_sensors(own)
        architecture, fitting = path_for(part, settings, rings, given, cluster.size)
        start = architecture(fitting, wiring.with_inputs({name: wiring.inputs[name] for name in own}))
        start.take_weights(parent.model)
        parts.append(_Adapter(part, cluster, start.to(cluster.device).eval(), parent.card).finished())
    return Finished.joined(model, parts)


@dataclass
class _Adapter:
    """Only each sensor's own weights change, so that each can go its own way in one model."""

    problem: Problem
    cluster: Cluster
    start: SensorModel
    parent: Card

    def __post_init__(self) -> None:
        self._source = self.problem.source.with_signals(self.start.wiring.signals)
        self._curves: Curves = []

    def finished(self) -> Finished:
        folds, sensors = _folds(self.problem), self.start.wiring.sensors
        tried = [self._candidates(fold.training, f"tuning, fold {n}", True) for n, fold in enumerate(folds, 1)]
        held = [Validation(self.start, self._source, fold.validation, ticks="sampled") for fold in folds]
        outcomes = self.cluster.decided(lambda: {name: _compared(name, tried, held) for name in sensors})
        ways = {name: outcome.kept for name, outcome in outcomes.items()}
        parents = {name: Parent(self.parent.sensors[name], ways[name] != "tuning") for name in sensors}

        trainer = Trainer(replace(self.problem, parents=parents), self.start.settings, self.cluster, Checkpoints())
        models = [self._composed(candidates, ways) for candidates in tried]
        trainer.folds = [Fold(*parts) for parts in zip(models, folds, held, strict=True)]
        cards, windows = self.cluster.decided(trainer.describe)

        everything = folds[0].everything
        model = self._composed(self._candidates(everything, "tuning on all drives", "tuning" in ways.values()), ways)
        learnt = Validation(model, self._source, everything)
        shipped = {name: _as_shipped(cards[name], parents[name], outcomes[name], model, learnt) for name in sensors}
        return Finished(model.cpu(), shipped, windows, self._curves)

    def _candidates(self, stretches: list[Stretch], stage: str, with_tuning: bool) -> Candidates:
        examples = Validation(self.start, self._source, stretches)
        scaled, shifted = copy.deepcopy(self.start), copy.deepcopy(self.start)
        for name in scaled.wiring.sensors:
            values, truths = _known(examples, self.start, name)
            if len(values) >= FEWEST_TRUTHS:
                gain = _gain(values, truths)
                _rescale(scaled, name, float(np.mean(truths - gain * values)), gain)
                _rescale(shifted, name, float(np.mean(truths - values)), 1.0)
        candidates: Candidates = {"parent": self.start, "offset and gain": scaled}
        if with_tuning:  # not from the gain, which few drives confuse with what differs between their days
            candidates["tuning"] = self._tuned(shifted, examples, stretches, stage)
        return candidates

    def _tuned(self, start: SensorModel, examples: Validation, stretches: list[Stretch], name: str) -> SensorModel:
        """For a fixed number of steps. Stopping by the held-out drive would flatter it in the comparison."""
        model = copy.deepcopy(start)
        for sensor in model.wiring.sensors:
            model.let_reach(sensor, examples.truth(sensor)[examples.is_plausible(sensor)])
        rounds = max(1.0, len(model.wiring.sensors) / model.settings.sensors_per_step)
        steps = model.settings.steps or round(_STEPS * rounds)
        stage = Stage(name, steps, _PACE, frozen_variates=list(range(model.first_sensor)))
        fit = Fit(model, stage, self.cluster, Checkpoints())
        fit.run(Batches(model, Supply(model, self._source, stretches, 1), (), _MIX, 1), None)
        self._curves += [(name, *point) for point in fit.record.curve]
        return model

    def _composed(self, candidates: Candidates, ways: dict[str, Way]) -> SensorModel:
        model = copy.deepcopy(self.start)
        for name, way in ways.items():
            model.take_weights(candidates[way].pruned([name], model.wiring.inputs[name]))
        return model


def _known(examples: Validation, model: SensorModel, sensor: str) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and truths, where there are both."""
    values, truths = examples.run(model, sensor).values, examples.truth(sensor)
    rows = ~np.isnan(values) & examples.is_plausible(sensor)
    return values[rows], truths[rows]


def _gain(values: np.ndarray, truths: np.ndarray) -> float:
    covariance = np.mean((values - values.mean()) * (truths - truths.mean()))
    return float(np.clip(covariance / values.var(), *_GAINS)) if np.ptp(values) else 1.0


def _rescale(model: SensorModel, sensor: str, offset: float, gain: float) -> None:
    """A model gives its estimate in standard deviations from a mean, so this costs the vehicle nothing."""
    index, (mean, deviation) = model.index["sensor", sensor], model.unit_of(sensor)
    model.scaler.center[index], model.scaler.scale[index] = offset + gain * mean, gain * deviation


def _errors(sensor: str, way: Way, tried: list[Candidates], held: list[Validation]) -> Iterator[np.ndarray]:
    for candidates, examples in zip(tried, held, strict=True):
        values, truths = _known(examples, candidates[way], sensor)
        if len(values):
            yield values - truths


def _compared(sensor: str, tried: list[Candidates], held: list[Validation]) -> Adaptation:
    errors = {way: list(_errors(sensor, way, tried, held)) for way in tried[0]}
    if not errors["parent"]:
        raise EdgevsError(f"{sensor} never has a value together with its inputs. Add drives in which it has")
    overall = {way: rms(np.concatenate(own)) for way, own in errors.items()}
    by_part = {way: [rms(part) for part in own] for way, own in errors.items()}
    return Adaptation(preferred(overall, by_part), overall, by_part)


def preferred(overall: dict[Way, float], by_part: dict[Way, list[float]]) -> Way:
    """Few drives can flatter a change, so it must be clearly better than the parent, overall and on most parts."""

    def is_clearly_better(way: Way) -> bool:
        helps = np.array(by_part[way]) < _CLEARLY_BETTER * np.array(by_part["parent"])
        return bool(helps.mean() > 0.5) and overall[way] < _CLEARLY_BETTER * overall["parent"]

    return min(filter(is_clearly_better, overall), key=overall.__getitem__, default="parent")


def _as_shipped(
    card: SensorCard, parent: Parent, outcome: Adaptation, model: SensorModel, learnt: Validation
) -> SensorCard:
    """What is about its inputs and its state stays the parent's, which had more drives to tell it by."""
    earlier, name = parent.card, card.sensor.signal.name
    return replace(
        card,
        sensor=card.sensor if earlier.correctable else replace(card.sensor, corrected_rmse=None),
        familiar=card.familiar and familiar_to_either(model, learnt, name, parent),
        relevance=earlier.relevance,
        leaks=earlier.leaks,
        warm_up=earlier.warm_up,
        correctable=earlier.correctable,
        adaptation=outcome,
    )
