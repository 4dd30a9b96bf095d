"""The paper's studies of accuracy, at a size for two cores, on any data."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.data.limits import measure_limits
from edgevs.model.base import SensorModel
from edgevs.model.settings import PRESETS, Settings, changed
from edgevs.selection.relevance import Ranking
from edgevs.studies.lstm import train_lstm
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import Cluster, joined_cluster
from edgevs.training.problem import Problem, pose
from edgevs.training.request import Names, resolve
from edgevs.training.resources import tuned_process
from edgevs.training.sizing import sized
from edgevs.training.trainer import Trainer
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.names import as_names
from edgevs_runtime.recordings.drives import Paths

log = logging.getLogger("edgevs")
_SMALL = replace(PRESETS["default"], folds=1, steps=600, max_inputs=8, drop_harmful=False, final_fit=False)
_WITHOUT_ADDITIONS: dict[str, Any] = {
    "spans": (), "changes": False, "gated": False, "muon": False, "loss": "mse", "newest_weight": 0.0,
    "input_dropout": 0.0, "missing_inputs": 0.0, "averaging": False, "relevance_boost": 1.0, "layers": 2,
}  # fmt: skip
Outcome = tuple[float, int, str]  # error, parameters, note
Variants = Iterator[tuple[str, Outcome]]


@dataclass(frozen=True)
class StudyResult:
    study: str
    variant: str
    error: float  # the geometric mean over sensors of validation MSE over training variance
    parameters: int
    seconds: float
    note: str = ""


def study(
    files: Paths,
    dbc: Paths = (),
    *,
    sensors: Iterable[str],
    studies: Iterable[str] = ("all",),
    exclude: Iterable[str] = (),
    period: float | None = None,
    settings: Mapping[str, Any] | None = None,
) -> list[StudyResult]:
    """Train small models in each variant of each study, and give their validation errors."""
    names = list(_STUDIES) if as_names(studies) == ["all"] else as_names(studies)
    if unknown := [name for name in names if name not in _STUDIES]:
        raise EdgevsError(f"there is no study '{unknown[0]}'. Choose all, or among {', '.join(_STUDIES)}")
    small = changed(_SMALL, dict(settings or {}))
    corpus = open_corpus(files, dbc, period, [], skip_unreadable=False)
    request = resolve(corpus, Names(as_names(sensors), as_names(exclude)), small)
    if len(request.sensors) < 2:
        raise EdgevsError("the studies are about one model for several sensors. Name at least two")
    store_corpus(corpus)
    results = []
    with joined_cluster() as cluster, tuned_process(small, small.max_inputs):
        problem = pose(corpus, request, small, None)
        small = sized(small, problem, ["folds", *(settings or {})])
        lab = _Lab(problem.under(small), small, cluster.alone())
        for name in names:
            started = time.monotonic()
            for variant, (error, parameters, note) in _STUDIES[name](lab):
                results.append(StudyResult(name, variant, error, parameters, time.monotonic() - started, note))
                log.info("%s, %s: %.4g", name, variant, error)
                started = time.monotonic()
    return results


def _combined(outcomes: list[Outcome], note: str) -> Outcome:
    return (
        float(np.exp(np.mean([np.log(error) for error, *_ in outcomes]))),
        sum(count for _, count, _ in outcomes),
        note,
    )


def _outcome(trainer: Trainer, note: str = "") -> Outcome:
    return trainer.validation.score(trainer.model), sum(weights.numel() for weights in trainer.model.parameters()), note


class _Lab:
    def __init__(self, problem: Problem, settings: Settings, cluster: Cluster) -> None:
        self.problem, self.settings, self._cluster = problem, settings, cluster
        self.sensors, self.steps = list(problem.source.sensors), settings.steps or 600

    @cached_property
    def ranking(self) -> Ranking:
        return Trainer(self.problem, self.settings, self._cluster, Checkpoints()).rank_inputs()

    @cached_property
    def usual(self) -> Outcome:
        return _outcome(self.train())

    def train(self, problem: Problem | None = None, base: SensorModel | None = None, **changes: Any) -> Trainer:
        """On the usual inputs, unless the search is among the `changes`."""
        problem, settings = problem or self.problem, replace(self.settings, **changes)
        problem = replace(problem, source=replace(problem.source, window=settings.window))
        trainer = Trainer(problem, settings, self._cluster, Checkpoints(), base)
        trainer.learn(
            trainer.rank_inputs() if "search" in changes else {s: self.ranking[s] for s in problem.source.sensors}
        )
        return trainer

    def only(self, sensors: list[str]) -> Problem:
        source = self.problem.source
        return replace(self.problem, source=replace(source, sensors={name: source.sensors[name] for name in sensors}))

    def inputs(self) -> Variants:
        yield "learned relevance", self.usual
        for search, title in (("mixed", "trees and ridge"), ("correlation", "correlation"), ("random", "random")):
            yield title, _outcome(self.train(search=search))

    def embeddings(self) -> Variants:
        yield "variate embeddings and input gains (default)", self.usual
        yield "variate embeddings", _outcome(self.train(input_gains=False))
        yield "neither", _outcome(self.train(input_gains=False, variate_embeddings=False))

    def separate(self) -> Variants:
        yield "one model", self.usual
        steps = max(10, self.steps // min(len(self.sensors), self.settings.sensors_per_step))
        note, inputs = (
            f"{steps} steps each",
            {s: list(own)[: self.settings.max_inputs] for s, own in self.ranking.items()},
        )
        yield (
            "a transformer per sensor",
            _combined([_outcome(self.train(self.only([s]), steps=steps)) for s in self.sensors], note),
        )
        lstms = [(*train_lstm(self.problem, s, inputs[s], self.settings, steps), "") for s in self.sensors]
        yield "an LSTM per sensor", _combined(lstms, note)

    def per_step(self) -> Variants:
        """As in the paper: a step's sensors share a pass, and each finds its inputs by relevance, in a common pool."""
        pool = list(dict.fromkeys(name for own in self.ranking.values() for name in list(own)[:4]))
        problem = replace(self.problem, source=self.problem.source.with_signals(pool))
        for count in sorted({min(n, len(self.sensors) - 1) for n in (1, 2, 4, 8)}):
            trainer = self.train(problem, search="none", shared_pass=True, sensors_per_step=count, batch=64)
            sets = [set(own) for own in trainer.model.wiring.inputs.values()]
            shared = np.mean([len(a & b) / len(a) for a, b in combinations(sets, 2)])
            yield f"{count} a step", _outcome(trainer, f"sensors share {shared:.0%} of their inputs")

    def feedback(self) -> Variants:
        looped: dict[str, Any] = {"cycles": 3, "feedback": True, "newest_weight": 0.5}
        yield "no feedback (default)", self.usual
        yield "teacher forcing", _outcome(self.train(**looped, finetune=0.0))
        yield "then fine-tuned through time", _outcome(self.train(**looped, finetune=0.4))

    def additions(self) -> Variants:
        """Each of our departures from the paper, undone alone."""
        yield "all (default)", self.usual
        for name, value in _WITHOUT_ADDITIONS.items():
            yield f"{name}={value}", _outcome(self.train(**{name: value}))
        source = self.problem.source
        levels = measure_limits(source.corpus, self.problem.split.training, list(source.signals), as_rates=False)
        problem = replace(self.problem, source=replace(source, signals=levels))
        yield "rates=False", _outcome(self.train(problem, search=self.settings.search))

    def transfer(self) -> Variants:
        """The last sensor is added to a model of the others."""
        whole, few_steps = self.only(self.sensors[-1:]), max(10, self.steps // 3)
        tenth = [
            replace(s, start=s.start + len(s) * 9 // 20, stop=s.start + len(s) * 11 // 20 + 1)
            for s in whole.split.training
        ]
        little = replace(whole, split=replace(whole.split, training=tenth))
        if little.source.sensors_with_fewer_truths(tenth, 5):
            raise EdgevsError(
                f"a tenth of the data holds too few values of {self.sensors[-1]}. Name another sensor last"
            )
        reference = self.train(whole, steps=few_steps)
        yield "from scratch, all data", _outcome(reference, self.sensors[-1])
        for title, base in (
            ("from scratch, 10% of the data", None),
            ("transfer, 10% of the data", self.train(self.only(self.sensors[:-1])).model),
        ):
            trainer = self.train(little, base, steps=few_steps)
            error, parameters, _ = _outcome(trainer)
            rescale = float(trainer.model.scaler.scale[-1] / reference.model.scaler.scale[-1]) ** 2  # to one variance
            yield title, (error * rescale, parameters, "")


_STUDIES: dict[str, Callable[[_Lab], Variants]] = {
    "inputs": _Lab.inputs,
    "embeddings": _Lab.embeddings,
    "separate": _Lab.separate,
    "per-step": _Lab.per_step,
    "feedback": _Lab.feedback,
    "transfer": _Lab.transfer,
    "additions": _Lab.additions,
}
