"""`train`: from files to a model folder."""

import csv
import io
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import edgevs
from edgevs.data.cache import cache_path
from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.data.integrity import with_integrity
from edgevs.evaluation.explanation import Explanation, explanation_of
from edgevs.evaluation.recovery import with_recovery
from edgevs.model.architectures import architecture_of
from edgevs.model.card import Card, check_model_folder, read_card
from edgevs.model.settings import STRUCTURE, Settings, changed
from edgevs.model.settings import preset as named_preset
from edgevs.model.stored import Trained
from edgevs.selection.shortlist import what_decides
from edgevs.training import knowledge
from edgevs.training.batches import blocks_of
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import joined_cluster
from edgevs.training.memories import Course, Finished
from edgevs.training.problem import Problem, pose
from edgevs.training.record import trainings_behind
from edgevs.training.request import Names, resolve
from edgevs.training.resources import check_memory, tuned_process
from edgevs.training.sizing import SIZE, sized
from edgevs.training.trainer import Trainer
from edgevs.training.transfer import check_nothing_is_lost
from edgevs.training.tuning import tune as tune_settings
from edgevs_runtime.base.errors import EdgevsError, require
from edgevs_runtime.base.names import as_names
from edgevs_runtime.base.streams import fingerprint
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bundle.provenance import chosen_options
from edgevs_runtime.bundle.spec_file import read_spec
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.drives import Paths
from edgevs_runtime.recordings.succession import in_order_of_time

log = logging.getLogger("edgevs")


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
) -> Explanation:
    """Train one model for all `sensors`, or else the spec's. After an interruption, the same call goes on."""
    arguments = dict(locals())
    known = read_spec(spec) if spec is not None else None
    base = Trained.load(from_model) if from_model is not None else None
    options = {"max_inputs": max_inputs, "steps": steps, "seed": seed}
    changes = dict(settings or {}) | {name: value for name, value in options.items() if value is not None}
    chosen = _settings(preset, changes, base)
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
        period, missing = _period_of(base.card, period), [*base.card.missing, *missing]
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
        corpus = knowledge.with_spec(corpus, known)
        if base_card:
            knowledge.check_derived_as_before(corpus, base_card)
        request = resolve(corpus, names, chosen, base_card)
        knowledge.warn_of_absent_drives(corpus, [sensor.name for sensor in request.sensors])
        if base_card and from_model is not None and chosen.transfer == "tuned":
            check_nothing_is_lost(base_card, [sensor.name for sensor in request.sensors], Path(from_model), Path(out))
        ticks = sum(stored.drive.expected_ticks(corpus.period) for stored in corpus.drives)
        check_memory(chosen, len(request.allowed), ticks, cluster.device)
        store_corpus(corpus)
        problem = pose(corpus, request, chosen, base_card)
        fixed = [*changes, *(STRUCTURE if base else ()), *(SIZE if preset == "large" else ())]
        chosen = sized(chosen, problem, fixed, cluster.size)
        problem = problem.under(chosen)
        _check_batch(chosen, len(request.sensors), cluster.size)
        data = [stored.folder.name for stored in problem.source.corpus.drives]
        task = edgevs.__version__, data, request, base_card and base_card.checksums
        checkpoints = Checkpoints(cache_path("checkpoints", task, chosen, tune, str(Path(out).resolve())))
        with tuned_process(chosen, len(problem.source.signals)):
            trainer = Trainer(problem, chosen, cluster, checkpoints, base_model)
            ranking = trainer.rank_inputs(Checkpoints(cache_path("searches", task, what_decides(chosen))))
            if tune is not None:
                search = partial(tune_settings, problem, ranking, chosen, tune, cluster, base_model)
                best = cluster.decided(lambda: checkpoints.remembered("tuning", search))
                chosen, fixed = replace(chosen, **best), [*fixed, *best]
            finished = Course(problem, chosen, cluster, checkpoints, base_model, fixed).finished(ranking)
            trained = with_recovery(_assembled(problem, chosen, finished, missing, base), problem.source, same_vehicle)
        trainings = trainings_behind(problem, chosen_options(train, arguments | vars(names)), spec, base_card)
        trained = replace(trained, card=replace(trained.card, trainings=trainings))
        cluster.decided(lambda: trained.save(Path(out), _curves(finished)))
        cluster.decided(checkpoints.clear)
        return cluster.decided(lambda: explanation_of(read_card(out)))


def _settings(preset: str | None, changes: dict[str, Any], base: Trained | None) -> Settings:
    start = named_preset(preset or "default")
    if base and preset is None:
        start = replace(base.card.settings, steps=None, seed=0, transfer="frozen")
        start = architecture_of(start).unsized(start)
    elif base:  # a preset's shape follows the data and the release, so only its way of training counts here
        start = replace(start, **{name: getattr(base.card.settings, name) for name in STRUCTURE if name in vars(start)})
    settings = changed(start, _with_fitting_patch(start, changes, base is not None))
    if base is None and settings.transfer == "tuned":
        raise EdgevsError("transfer=tuned goes on from a trained model. Name that with --from MODEL")
    if base and (differing := [n for n in STRUCTURE if getattr(settings, n) != getattr(base.card.settings, n)]):
        raise EdgevsError(f"a model that is added to keeps its {differing[0]}. Leave that out, or train without --from")
    return settings


def _with_fitting_patch(start: Settings, changes: dict[str, Any], is_patch_fixed: bool) -> dict[str, Any]:
    """A forecast of a whole patch stays one, and a patch grows to hold a longer forecast."""
    if "patch" in changes and "lead" not in changes and start.lead == start.patch:
        return changes | {"lead": changes["patch"]}
    if not is_patch_fixed and "patch" not in changes and str(changes.get("lead", "")).isdecimal() and not start.lead:
        return changes | {"patch": max(start.patch, min(int(changes["lead"]), 256))}
    return changes


def _check_batch(settings: Settings, sensors: int, processes: int) -> None:
    rows = settings.batch // min(sensors, settings.sensors_per_step)
    if blocks_of(rows, settings.horizon, settings.has_state)[0] < processes:
        raise EdgevsError(
            f"a batch of {settings.batch} is too small for {processes} processes. Raise it with --set batch=N"
        )


def _period_of(card: Card, asked: float | None) -> float:
    if asked is not None and round(asked * SECOND) != card.period_us:
        raise EdgevsError(
            f"a model that is added to keeps its period of {card.period_us / SECOND:g} s. Leave --period out"
        )
    return card.period_us / SECOND


def _assembled(
    problem: Problem, settings: Settings, finished: Finished, missing: list[float], base: Trained | None
) -> Trained:
    model, cards, windows, source = finished.model, finished.cards, finished.windows, problem.source
    corpus, wiring = source.corpus, model.wiring
    inputs = problem.inputs(wiring.signals)
    cards = {name: replace(card, sensor=knowledge.as_specified(corpus, card.sensor)) for name, card in cards.items()}
    trained_on = [fingerprint(file.path) for stored in corpus.drives for file in stored.drive.sources]
    ids, validated_on = corpus.vehicle_ids, problem.split.description
    if base:  # its weights have seen its drives, whichever sensors stay
        trained_on, ids = base.card.trained_on + trained_on, sorted({*ids, *base.card.vehicle_ids})
    added_to = base if settings.transfer == "frozen" else None
    if added_to:
        old = added_to.card
        wiring = old.wiring.joined(wiring)
        model = model.rewired(wiring)
        model.take_weights(added_to.model)
        cards, windows, inputs = old.sensors | cards, added_to.windows | windows, inputs | old.inputs
        validated_on = f"{old.validated_on}; sensors added later, on {validated_on}"
    inputs = with_integrity(corpus, inputs, added_to.card.inputs if added_to else {})
    card = Card(
        architecture=settings.architecture,
        settings=settings,
        period_us=corpus.period,
        sensors=cards,
        inputs=inputs,
        together=wiring.together,
        validated_on=validated_on,
        parameters=sum(weights.numel() for weights in model.parameters()),
        missing=missing,
        trained_on=sorted(set(trained_on)),
        vehicle_ids=ids,
        hints=corpus.hints,
        spec=knowledge.spec_to_store(corpus, cards, added_to.card if added_to else None),
    )
    return Trained(card, model, windows)


def _curves(finished: Finished) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [("stage", "step", "training_loss", "validation_error"), *finished.curves]
    )
    return text.getvalue()
