"""`train`: from files to a model folder."""

import csv
import io
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import edgevs
from edgevs.data.cache import cache_path
from edgevs.data.corpus import Corpus, open_corpus, store_corpus
from edgevs.evaluation.explanation import Explanation, explanation_of
from edgevs.model.card import Card, SensorCard, check_model_folder
from edgevs.model.settings import STRUCTURE, Settings, changed
from edgevs.model.settings import preset as named_preset
from edgevs.model.stored import Trained
from edgevs.model.transformer import Transformer
from edgevs.model.wiring import Wiring
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import joined_cluster
from edgevs.training.problem import pose, resolve
from edgevs.training.resources import check_memory, tuned_process
from edgevs.training.trainer import Trainer
from edgevs.training.tuning import tune as tune_settings
from edgevs_runtime.base.errors import EdgevsError, require
from edgevs_runtime.base.names import as_names
from edgevs_runtime.base.streams import fingerprint
from edgevs_runtime.bundle.hints import as_hints
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.drives import Paths

log = logging.getLogger("edgevs")


def train(
    files: Paths,
    dbc: Paths = (),
    *,
    sensors: Iterable[str],
    exclude: Iterable[str] = (),
    out: str | Path = "model",
    period: float | None = None,
    max_inputs: int | None = None,
    seed: int = 0,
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
) -> Explanation:
    """Train one model for all `sensors`. The same call after an interruption goes on where it stopped."""
    base = Trained.load(from_model) if from_model is not None else None
    given = {"max_inputs": max_inputs, "steps": steps, "seed": seed}
    chosen = _settings(preset, dict(settings or {}) | {k: v for k, v in given.items() if v is not None}, base)
    if not (names := as_names(sensors)):
        raise EdgevsError("no sensors were named. Add --sensors A,B; edgevs inspect lists the signals")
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
        request = resolve(
            corpus, names, as_names(exclude), as_names(measured), [as_names(g) for g in together], chosen, base_card
        )
        check_memory(
            chosen,
            len(request.allowed),
            sum(d.drive.expected_ticks(corpus.period) for d in corpus.drives),
            cluster.device,
        )
        if chosen.batch // chosen.sensors_per_step < cluster.size:
            raise EdgevsError(
                f"a batch of {chosen.batch} is too small for {cluster.size} processes. Raise it with --set batch=N"
            )
        store_corpus(corpus)
        problem = pose(corpus, request, chosen, base_card)
        search_key = (
            edgevs.__version__,
            [d.folder.name for d in corpus.drives],
            request,
            replace(chosen, steps=None),
            base_card and base_card.checksums,
        )
        checkpoints = Checkpoints(cache_path("checkpoints", search_key, chosen.steps, tune, str(Path(out).resolve())))
        with tuned_process(chosen, len(problem.source.signals)):
            trainer = Trainer(problem, chosen, cluster, checkpoints, base_model)
            ranking = trainer.rank_inputs(Checkpoints(cache_path("searches", *search_key)))
            if tune is not None:
                search = lambda: tune_settings(problem, ranking, chosen, tune, cluster, base_model)  # noqa: E731
                best = cluster.decided(lambda: checkpoints.remembered("tuning", search))
                trainer = Trainer(problem, replace(chosen, **best), cluster, checkpoints, base_model)
            trainer.learn(ranking)
            cards, windows = cluster.decided(trainer.describe)
            trainer.finish()
            trained = _assembled(trainer, cards, windows, corpus, missing, base)
        cluster.decided(lambda: (trained.save(Path(out), _curves(trainer)), checkpoints.clear()))  # type: ignore[func-returns-value]
    return explanation_of(trained.card)


def _settings(preset: str | None, changes: dict[str, Any], base: Trained | None) -> Settings:
    start = replace(base.card.settings, steps=None) if base and preset is None else named_preset(preset or "default")
    if (
        "patch" in changes and "lead" not in changes and start.lead == start.patch
    ):  # still the forecast of a whole patch
        changes["lead"] = changes["patch"]
    if base is None and "patch" not in changes and str(changes.get("lead", "")).isdecimal() and not start.lead:
        changes["patch"] = max(start.patch, min(int(changes["lead"]), 256))
    settings = changed(start, changes)
    if base and (
        differing := [n for n in (*STRUCTURE, "shared_pass") if getattr(settings, n) != getattr(base.card.settings, n)]
    ):
        raise EdgevsError(f"a model that is added to keeps its {differing[0]}. Leave that out, or train without --from")
    return settings


def _period_of(card: Card, asked: float | None) -> float:
    if asked is not None and round(asked * SECOND) != card.period_us:
        raise EdgevsError(
            f"a model that is added to keeps its period of {card.period_us / SECOND:g} s. Leave --period out"
        )
    return card.period_us / SECOND


def _assembled(
    trainer: Trainer,
    cards: dict[str, SensorCard],
    windows: dict[str, np.ndarray],
    corpus: Corpus,
    missing: list[float],
    base: Trained | None,
) -> Trained:
    model, wiring = trainer.model.cpu(), trainer.model.wiring
    inputs = {name: Input(corpus.signals[name], limits) for name, limits in trainer.source.signals.items()}
    trained_on = [fingerprint(source.path) for stored in corpus.drives for source in stored.drive.sources]
    ids, validated_on = corpus.vehicle_ids, trainer.problem.split.description
    if base:
        old = base.card
        wiring = Wiring(old.wiring.inputs | wiring.inputs, old.together + wiring.together)
        new, model = model, Transformer(trainer.settings, wiring)
        model.take_weights(new)
        model.take_weights(base.model)
        cards, windows, inputs = old.sensors | cards, base.windows | windows, inputs | old.inputs
        trained_on, ids = old.trained_on + trained_on, sorted({*ids, *old.vehicle_ids})
        validated_on = f"{old.validated_on}; sensors added later, on {validated_on}"
    parameters = sum(weights.numel() for weights in model.parameters())
    card = Card(
        trainer.settings,
        corpus.period,
        cards,
        inputs,
        wiring.together,
        validated_on,
        parameters,
        missing,
        sorted(set(trained_on)),
        ids,
        hints=corpus.hints,
    )
    return Trained(card, model, windows)


def _curves(trainer: Trainer) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [("stage", "step", "training_loss", "validation_error"), *trainer.curves]
    )
    return text.getvalue()
