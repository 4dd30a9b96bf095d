"""`train`: from files to a model folder."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import edgevs
from edgevs.data.cache import cache_path
from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.evaluation.explanation import Explanation, explanation_of
from edgevs.evaluation.recovery import with_recovery
from edgevs.model.budget import budget_of
from edgevs.model.card import check_model_folder, read_card
from edgevs.model.settings import STRUCTURE, Settings
from edgevs.model.stored import Trained
from edgevs.selection.relevance import Ranking
from edgevs.selection.shortlist import what_decides
from edgevs.training import knowledge
from edgevs.training.assembling import assembled, curves_of
from edgevs.training.budgeting import Budgeting
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.choices import check_batch, period_of, settings_for
from edgevs.training.cluster import joined_cluster
from edgevs.training.memories import Course
from edgevs.training.problem import pose
from edgevs.training.record import trainings_behind
from edgevs.training.request import Names, resolve
from edgevs.training.resources import check_memory, tuned_process
from edgevs.training.sizing import SIZE, sized
from edgevs.training.trainer import Trainer
from edgevs.training.transfer import check_nothing_is_lost
from edgevs.training.tuning import tune as tune_settings
from edgevs_runtime.base.errors import EdgevsError, require
from edgevs_runtime.base.names import as_names
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bundle.provenance import chosen_options
from edgevs_runtime.bundle.spec_file import read_spec
from edgevs_runtime.recordings.drives import Paths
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
) -> Explanation:
    """Train one model for all `sensors`, or else the spec's. After an interruption, the same call goes on."""
    arguments = dict(locals())
    known = read_spec(spec) if spec is not None else None
    base = Trained.load(from_model) if from_model is not None else None
    options = {"max_inputs": max_inputs, "steps": steps, "seed": seed}
    changes = dict(settings or {}) | {name: value for name, value in options.items() if value is not None}
    chosen = settings_for(preset, changes, base)
    budget = budget_of(flash, base and base.card.budget)
    names = Names(
        sensors=as_names(sensors) or list(known.sensors if known else ()),
        exclude=as_names(exclude),
        only=as_names(only),
        include={sensor: as_names(signals) for sensor, signals in (include or {}).items()},
        measured=as_names(measured),
        together=[as_names(group) for group in together],
    )
    if not names.sensors:
        raise EdgevsError(
            "no sensors were named. Add --sensors A,B, or a --spec with some; edgevs inspect lists the signals"
        )
    if tune is not None:
        require("optuna", "tune", "--tune")
    if base:
        period, missing = period_of(base.card, period), [*base.card.missing, *missing]
    base_card, base_model = (base.card, base.model) if base else (None, None)
    missing = sorted(set(missing))
    with joined_cluster() as cluster:
        cluster.decided(lambda: check_model_folder(Path(out)))
        hints = as_hints(time, shape, sheet)
        corpus = open_corpus(
            files, dbc, period, missing, skip_unreadable, hints=hints, reference=reference, sync=sync, earlier=base_card
        )
        if same_vehicle:
            in_order_of_time([stored.drive for stored in corpus.drives])  # it refuses drives that have no order
        if known is None and base_card and chosen.transfer == "tuned":
            known = knowledge.inherited_spec(base_card, [signal.name for signal in corpus.find_sensors(names.sensors)])
        corpus = knowledge.with_spec(corpus, known, base_card)
        request = resolve(corpus, names, chosen, base_card)
        knowledge.warn_of_absent_drives(corpus, [sensor.name for sensor in request.sensors])
        if base_card and from_model is not None and chosen.transfer == "tuned":
            check_nothing_is_lost(base_card, [sensor.name for sensor in request.sensors], Path(from_model), Path(out))
        ticks = sum(stored.drive.expected_ticks(corpus.period) for stored in corpus.drives)
        check_memory(chosen, len(request.allowed), ticks, cluster.device)
        store_corpus(corpus)
        problem = pose(corpus, request, chosen, base_card)
        trainings = trainings_behind(problem, chosen_options(train, arguments | vars(names)), spec, base_card)
        fixed = [*changes, *(STRUCTURE if base else ()), *(SIZE if preset == "large" else ())]
        chosen = sized(chosen, problem, fixed, cluster.size)
        problem = problem.under(chosen)
        check_batch(chosen, len(request.sensors), cluster.size)
        data = [stored.folder.name for stored in problem.source.corpus.drives]
        task = edgevs.__version__, data, request, base_card and base_card.checksums
        folder = cache_path("checkpoints", task, chosen, tune, str(Path(out).resolve()))
        checkpoints = Checkpoints(folder)
        with tuned_process(chosen, len(problem.source.signals)):
            trainer = Trainer(problem, chosen, cluster, checkpoints, base_model)
            ranking = trainer.rank_inputs(Checkpoints(cache_path("searches", task, what_decides(chosen))))
            if tune is not None:
                search = partial(tune_settings, problem, ranking, chosen, tune, cluster, base_model)
                best = cluster.decided(lambda: checkpoints.remembered("tuning", search))
                chosen, fixed = replace(chosen, **best), [*fixed, *best]

            def learnt(own: Settings, ranking: Ranking) -> tuple[Trained, str]:
                kept = checkpoints if own is chosen else Checkpoints(folder / cache_path("", own, ranking).name)
                posed = problem.under(own)
                finished = Course(posed, own, cluster, kept, base_model, fixed).finished(ranking)
                trained = assembled(posed, own, finished, missing, base)
                return with_recovery(trained, posed.source, same_vehicle), curves_of(finished)

            if budget is None:
                trained, curves = learnt(chosen, ranking)
            else:
                budgeting = Budgeting(budget, learnt, changes, problem.included, cluster)
                trained, curves = budgeting.best_that_fits(chosen, ranking, may_narrow=base is None)
        trained = replace(trained, card=replace(trained.card, trainings=trainings))
        cluster.decided(lambda: trained.save(Path(out), curves))
        cluster.decided(checkpoints.clear)
        return cluster.decided(lambda: explanation_of(read_card(out)))
