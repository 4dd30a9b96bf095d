"""Which few signals does each sensor need? Every search gives each sensor its candidates, most relevant first."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from edgevs.data.corpus import in_parallel
from edgevs.data.examples import ExampleSource
from edgevs.data.splitting import Stretch
from edgevs.model.scaled import fit_scaler
from edgevs.model.settings import Settings
from edgevs.model.transformer import Transformer
from edgevs.model.wiring import Wiring
from edgevs.selection import screening
from edgevs.training.batches import Batches
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import Cluster
from edgevs.training.fitting import Fit, Stage
from edgevs_runtime.ticks.history import PRESENT, Window

Ranking = dict[str, dict[str, float]]  # sensor -> signal -> relevance, 1 for the first
RUNNERS_UP = 16  # kept beside the inputs, for the relevance map
_ROWS = 4000
_SELDOM = 0.3
_CELLS_PER_SENSOR, _SCREENING_CELLS = 2_500_000, 30_000_000  # rows times signals
_SEARCH_BUDGET = 3  # times the usual size of a draw


def ranked(names: Sequence[str], scores: Sequence[float] | np.ndarray, most: int | None = None) -> dict[str, float]:
    order = np.argsort(-np.asarray(scores), kind="stable")[:most]
    top = max(float(scores[order[0]]), 1e-30)
    return {names[index]: max(float(scores[index]), 0.0) / top for index in order} | {names[order[0]]: 1.0}


def search(source: ExampleSource, stretches: Sequence[Stretch], settings: Settings, cluster: Cluster) -> Ranking:
    names, most = list(source.signals), settings.max_inputs + RUNNERS_UP
    if settings.search == "none":
        return {sensor: dict.fromkeys(names, 1.0) for sensor in source.sensors}
    if settings.search == "random":
        random = np.random.default_rng(settings.seed)
        return {sensor: ranked(names, random.random(len(names)), most) for sensor in source.sensors}
    if settings.search == "relevance":
        return by_relevance(source, stretches, settings, cluster)
    brief = replace(source, window=Window(2, settings.spans or (settings.patch,)))
    examples = brief.draw(stretches, (settings.seed,), 3 * _ROWS, _SEARCH_BUDGET)
    values, truths, groups = (
        screening.summaries(examples.windows, brief.window),
        examples.truths[..., -1],
        examples.groups,
    )
    rows_of = [examples.rows_of(column, _ROWS) for column in range(len(source.sensors))]
    present = examples.windows[..., PRESENT] > 0
    del examples

    def screen(column: int) -> dict[str, float]:
        rows = rows_of[column]
        truth = truths[rows, column].astype(float)
        truth = (truth - truth.mean()) / max(truth.std(), 1e-30)
        if settings.search == "correlation":
            return ranked(names, screening.by_correlation(values[rows, :, :1], np.arange(len(rows)), truth), most)
        # With thousands of signals or hundreds of sensors, each can afford only the signals that correlate best.
        cells = min(_CELLS_PER_SENSOR, _SCREENING_CELLS // len(source.sensors))
        correlations = screening.by_correlation(values, rows, truth)
        kept = np.sort(np.argsort(-correlations, kind="stable")[: max(4 * most, cells // len(rows))])
        shares_there = present[rows].mean(axis=0)[kept]
        kept = kept[shares_there >= _SELDOM * shares_there.max()]  # being there at all would only tell the drive
        own = values[np.ix_(rows, kept)]
        shares = np.maximum(
            screening.by_trees(own, truth, settings.seed), screening.by_greedy_ridge(own, truth, groups[rows])
        )
        return ranked([names[index] for index in kept], shares + 1e-9 * correlations[kept], most)

    return dict(zip(source.sensors, in_parallel(screen, range(len(source.sensors)), "choosing inputs"), strict=True))


def by_attention(model: Transformer, most: int | None = None) -> Ranking:
    return {s: ranked(inputs, model.attention_to_inputs(s), most) for s, inputs in model.wiring.inputs.items()}


def by_relevance(
    source: ExampleSource, stretches: Sequence[Stretch], settings: Settings, cluster: Cluster, stages: int = 3
) -> Ranking:
    """The paper's relevance vectors, learnt by a thin model in stages, since attending to all signals is the cost."""
    thin = Settings(
        patch=1,
        lead=min(settings.lead, 1),
        spans=settings.spans[1:3],
        changes=False,
        width=8,
        hidden=8,
        heads=1,
        layers=1,
        gated=False,
        muon=False,
        input_dropout=0.0,
        missing_inputs=0.0,
        batch=32,
        learning_rate=1e-2,
        seed=settings.seed,
    )
    source, count = replace(source, window=thin.window), len(source.signals)
    ranking = {sensor: dict.fromkeys(source.signals, 1.0) for sensor in source.sensors}
    most = settings.max_inputs + RUNNERS_UP
    for number, size in enumerate(
        sorted({count, max(count // 6, min(count, most)), min(count, most)}, reverse=True)[:stages]
    ):
        torch.manual_seed(settings.seed)
        model = Transformer(thin, Wiring({sensor: list(own)[:size] for sensor, own in ranking.items()}, [])).to(
            cluster.device
        )
        for table in (model.variate, model.input_gain):  # random ones would drown what one signal in a thousand says
            table.detach().zero_()
        own_source = source.with_signals(model.wiring.signals)
        fit_scaler(model, own_source, own_source.draw(stretches, (settings.seed,), _ROWS))
        stage = Stage(f"learning relevance among {size} signals", 400 + 50 * len(source.sensors))
        Fit(model, stage, cluster.alone(), Checkpoints()).run(
            Batches(model, own_source, stretches, number, 3 * _ROWS), None
        )
        ranking = by_attention(model)
    return ranking


def chosen(ranking: Ranking, most: int, threshold: float) -> dict[str, list[str]]:
    return {sensor: [name for name, r in own.items() if r >= threshold][:most] for sensor, own in ranking.items()}
