"""`train`: from files to a model folder."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import edgevs
from edgevs.data.cache import cache_path
from edgevs.data.corpus import Corpus, open_corpus, store_corpus
from edgevs.evaluation.cross_checks import with_cross_checks
from edgevs.evaluation.explanation import Explanation, explanation_of
from edgevs.evaluation.recovery import with_recovery
from edgevs.model.budget import budget_of
from edgevs.model.card import Card, check_model_folder, read_card
from edgevs.model.settings import STRUCTURE, Settings
from edgevs.model.stored import Trained
from edgevs.selection.relevance import Ranking
from edgevs.selection.shortlist import what_decides
from edgevs.training import adapting, knowledge
from edgevs.training.assembling import assembled, curves_of
from edgevs.training.budgeting import Budgeting
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.choices import check_adaptable, check_batch, period_of, settings_for
from edgevs.training.cluster import Cluster, joined_cluster
from edgevs.training.memories import Course, Finished
from edgevs.training.problem import Problem, pose
from edgevs.training.record import trainings_behind
from edgevs.training.request import Names, Request, resolve
from edgevs.training.resources import check_memory, tuned_process
from edgevs.training.sizing import SIZE, sized
from edgevs.training.trainer import Trainer
from edgevs.training.transfer import check_nothing_is_lost
from edgevs.training.tuning import tune as tune_settings
from edgevs_runtime.base.errors import EdgevsError, require
from edgevs_runtime.base.names import as_names
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bundle.provenance import chosen_options
from edgevs_runtime.bundle.spec import Spec
from edgevs_runtime.bundle.spec_file import read_spec
from edgevs_runtime.recordings.paths import Paths
from edgevs_runtime.recordings.succession import in_order_of_time


def train(
    files: Paths,
    dbc: Paths = (),
    *,
    sensors: Iterable[str] = (),
    exclude: Iterable[str] = (),
    out: str | Path = "model",
    period: float | None = None,
    max_inputs: int | None = None,
    seed: int | None = None,
    steps: int | None = None,
    preset: str | None = None,
    settings: Mapping[str, Any] | None = None,
    from_model: str | Path | None = None,
    together: Iterable[Iterable[str]] = (),
    measured: Iterable[str] = (),
    missing: Sequence[float] = (),
    skip_unreadable: bool = False,
    tune: float | None = None,
    time: Iterable[str] = (),
    shape: str | None = None,
    sheet: str | None = None,
    reference: Paths = (),
    sync: Mapping[str, str] | None = None,
    include: Mapping[str, Iterable[str]] | None = None,
    only: Iterable[str] = (),
    spec: str | Path | None = None,
    same_vehicle: bool = False,
    flash: int | str | None = None,
    adapt: bool = False,
) -> Explanation:
    """Train one model for all `sensors`, or else the spec's. After an interruption, the same call goes on."""
    arguments = dict(locals())
    known = read_spec(spec) if spec is not None else None
    base = Trained.load(from_model) if from_model is not None else None
    base_card = base.card if base else None
    names = Names(
        sensors=as_names(sensors) or _usual_sensors(known, base_card if adapt else None),
        exclude=as_names(exclude),
        only=as_names(only),
        include={sensor: as_names(signals) for sensor, signals in (include or {}).items()},
        measured=as_names(measured),
        together=[as_names(group) for group in together],
    )
    time = as_names(time)
    options = chosen_options(train, arguments | vars(names) | {"time": time})
    shortcuts = {"max_inputs": max_inputs, "steps": steps, "seed": seed, "transfer": "tuned" if adapt else None}
    changes = dict(settings or {}) | {name: value for name, value in shortcuts.items() if value is not None}
    if adapt:
        check_adaptable(options, base)
    chosen = settings_for(preset, changes, base)
    budget = budget_of(flash, base.card.budget if base else None)
    if not names.sensors:
        raise EdgevsError(
            "no sensors were named. Add --sensors A,B, or a --spec with some; edgevs inspect lists the signals"
        )
    if tune is not None:
        require("optuna", "tune", "--tune")
    if base:
        period, missing = period_of(base.card, period), [*base.card.missing, *missing]
    missing = sorted(set(missing))
    with joined_cluster() as cluster:
        cluster.decided(lambda: check_model_folder(Path(out)))
        hints = as_hints(time, shape, sheet)
        corpus = open_corpus(
            files, dbc, period, missing, skip_unreadable, hints=hints, reference=reference, sync=sync, earlier=base_card
        )
        if same_vehicle:
            in_order_of_time([stored.drive for stored in corpus.drives])  # it refuses drives that have no order
        corpus, request = _requested(corpus, names, known, chosen, base_card, adapt)
        if base_card and from_model is not None and chosen.transfer == "tuned":
            check_nothing_is_lost(base_card, [sensor.name for sensor in request.sensors], Path(from_model), Path(out))
        ticks = sum(stored.drive.expected_ticks(corpus.period) for stored in corpus.drives)
        check_memory(chosen, len(request.allowed), ticks, cluster.device)
        store_corpus(corpus)
        problem = pose(corpus, request, chosen, base_card)
        if adapt and base_card:
            problem = adapting.as_adapted(problem, base_card, request)
        trainings = trainings_behind(problem, options, spec, base_card)
        fixed = [*changes, *(STRUCTURE if base else ()), *(SIZE if preset == "large" else ())]
        chosen = sized(chosen, problem, fixed, cluster.size)
        check_batch(chosen, len(request.sensors), cluster.size)
        job = _Job(problem.under(chosen), request, cluster, base, missing, same_vehicle, fixed)
        checkpoints = cache_path("checkpoints", job.key, chosen, sorted(fixed), tune, str(Path(out).resolve()))
        with tuned_process(chosen, len(problem.source.signals)):
            trained, curves = job.adapted(chosen) if adapt else job.trained(chosen, checkpoints, tune, budget, changes)
        trained = replace(trained, card=replace(trained.card, trainings=trainings))
        cluster.decided(lambda: trained.save(Path(out), curves))
        cluster.decided(Checkpoints(checkpoints).clear)
        return cluster.decided(lambda: explanation_of(read_card(out)))


def _usual_sensors(spec: Spec | None, adapted: Card | None) -> list[str]:
    return list(adapted.sensors if adapted else spec.sensors if spec else ())


def _requested(
    corpus: Corpus, names: Names, spec: Spec | None, settings: Settings, base: Card | None, adapt: bool
) -> tuple[Corpus, Request]:
    """The corpus with the spec that holds, and all names as its signals."""
    if base and adapt:
        sensors = list(dict.fromkeys(base.sensor_name(name, "the model") for name in names.sensors))
        corpus = knowledge.with_spec(corpus, knowledge.spec_for_adapting(base, sensors, spec), base)
        request = adapting.request_of(corpus, base, sensors)
    else:
        if base and spec is None and settings.transfer == "tuned":
            spec = knowledge.inherited_spec(base, [signal.name for signal in corpus.find_sensors(names.sensors)])
        corpus = knowledge.with_spec(corpus, spec, base)
        request = resolve(corpus, names, settings, base)
    knowledge.warn_of_absent_drives(corpus, [sensor.name for sensor in request.sensors])
    return corpus, request


@dataclass(frozen=True)
class _Job:
    """From a problem to a model and its curves. `fixed` names the settings that must not follow from the data."""

    problem: Problem
    request: Request
    cluster: Cluster
    base: Trained | None
    missing: list[float]
    same_vehicle: bool
    fixed: list[str]

    @property
    def key(self) -> tuple[object, ...]:
        """What its checkpoints hold for, beside the settings."""
        data = [stored.folder.name for stored in self.problem.source.corpus.drives]
        return edgevs.__version__, data, self.request, self.base and self.base.card.checksums

    def trained(
        self, settings: Settings, folder: Path, tune: float | None, budget: int | None, given: Collection[str]
    ) -> tuple[Trained, str]:
        problem, cluster, fixed, checkpoints = self.problem, self.cluster, self.fixed, Checkpoints(folder)
        earlier = self.base.model if self.base else None
        trainer = Trainer(problem, settings, cluster, checkpoints, earlier)
        ranking = trainer.rank_inputs(Checkpoints(cache_path("searches", self.key, what_decides(settings))))
        if tune is not None:
            search = partial(tune_settings, problem, ranking, settings, tune, cluster, earlier)
            best = cluster.decided(lambda: checkpoints.remembered("tuning", search))
            settings = replace(settings, **best)  # tuned on the slow path, so resonators keep their own

        def learnt(own: Settings, ranking: Ranking) -> tuple[Trained, str]:
            kept = checkpoints if own is settings else Checkpoints(folder / cache_path("", own, ranking).name)
            return self._whole(own, Course(problem.under(own), own, cluster, kept, earlier, fixed).finished(ranking))

        if budget is None:
            trained, curves = learnt(settings, ranking)
            return self._checked(trained), curves
        budgeting = Budgeting(budget, learnt, given, problem.included, cluster)
        return budgeting.best_that_fits(settings, ranking, may_narrow=earlier is None)

    def adapted(self, settings: Settings) -> tuple[Trained, str]:
        """It has the parent's shape, and so its budget."""
        assert self.base is not None
        trained, curves = self._whole(
            settings, adapting.adapted(self.problem, settings, self.cluster, self.base, self.fixed)
        )
        return replace(trained, card=replace(trained.card, budget=self.base.card.budget)), curves

    def _checked(self, trained: Trained) -> Trained:
        """With checks of its inputs against each other. A budget of flash goes to the model instead.

        A sensor that has a parent gets none: checks from its few new drives would reject what the parent knew.
        """
        source = self.problem.under(trained.card.settings).source
        new = {name: limits for name, limits in source.sensors.items() if name not in self.problem.parents}
        return with_cross_checks(trained, replace(source, sensors=new), self.problem.split)

    def _whole(self, settings: Settings, finished: Finished) -> tuple[Trained, str]:
        problem = self.problem.under(settings)
        trained = assembled(problem, settings, finished, self.missing, self.base)
        trained = with_recovery(trained, problem.source, self.same_vehicle)
        if self.base and settings.transfer == "frozen":  # the earlier sensors' statuses must not change
            trained = replace(trained, card=replace(trained.card, inputs=trained.card.inputs | self.base.card.inputs))
        return trained, curves_of(finished)
