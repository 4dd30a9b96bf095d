"""Each sensor's candidates, best first, by a cheap screen. It is what training starts from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgevs.data.corpus import in_parallel
from edgevs.data.examples import ExampleSource
from edgevs.data.splitting import Stretch
from edgevs.model.settings import Settings
from edgevs.selection import screening
from edgevs.selection.coherence import Coherence
from edgevs.selection.relevance import RUNNERS_UP, Ranking, ranked
from edgevs_runtime.ticks.history import PRESENT, Window

_ROWS = 4000
_WINDOW = Window(2, (3, 12, 48, 192, 768))
_SELDOM = 0.3
_CELLS_PER_SENSOR, _SCREENING_CELLS = 2_500_000, 30_000_000  # rows times signals
_BUDGETS = 3  # times the usual size of a draw


def what_decides(settings: Settings) -> tuple[object, ...]:
    """The settings that a shortlist depends on."""
    seed = settings.seed if settings.search == "random" else None
    return settings.search, settings.max_inputs, settings.rates, settings.lead, settings.window.ticks, seed


def shortlist(source: ExampleSource, stretches: Sequence[Stretch], settings: Settings) -> Ranking:
    """Only the random search depends on the seed, so that a new seed brings no new candidates."""
    names, most = list(source.signals), settings.max_inputs + RUNNERS_UP
    if settings.search == "none":
        return {sensor: dict.fromkeys(names, 1.0) for sensor in source.sensors}
    if settings.search == "random":
        random = np.random.default_rng(settings.seed)
        return {sensor: ranked(names, random.random(len(names)), most) for sensor in source.sensors}
    examples = replace(source, window=_WINDOW).draw(stretches, most=3 * _ROWS, budgets=_BUDGETS)
    values = screening.summaries(examples.windows, _WINDOW)
    truths, groups = examples.truths[..., -1], examples.groups
    rows_of = [examples.rows_of(column, _ROWS) for column in range(len(source.sensors))]
    present = examples.windows[..., PRESENT] > 0
    limits = list(source.sensors.values())
    del examples
    coherence = None if settings.search == "correlation" else Coherence(source, stretches)

    def screen(column: int) -> dict[str, float]:
        rows = rows_of[column]
        truth = truths[rows, column].astype(float).clip(limits[column].low, limits[column].high)
        truth = (truth - truth.mean()) / max(truth.std(), 1e-30)
        if coherence is None:
            return ranked(names, screening.by_correlation(values[rows, :, :1], np.arange(len(rows)), truth), most)
        # With thousands of signals or hundreds of sensors, each can afford only the signals that correlate best.
        cells = min(_CELLS_PER_SENSOR, _SCREENING_CELLS // len(source.sensors))
        correlations = screening.by_correlation(values, rows, truth)
        kept = np.sort(np.argsort(-correlations, kind="stable")[: max(4 * most, cells // len(rows))])
        shares_there = present[rows].mean(axis=0)[kept]
        kept = kept[shares_there >= _SELDOM * shares_there.max()]  # being there at all would only tell the drive
        own = values[np.ix_(rows, kept)]
        linear_shares, left = screening.by_greedy_ridge(own, truth, groups[rows])
        # Of all signals, since a cause that rings need not correlate. Dynamics add no more than the present leaves.
        shares = np.minimum(coherence.shares(column), left)
        shares[kept] = np.max([shares[kept], screening.by_trees(own, truth), linear_shares], axis=0)
        shares[kept] += 1e-9 * correlations[kept]
        kept = np.union1d(kept, np.flatnonzero(shares))
        return ranked([names[index] for index in kept], shares[kept], most)

    return dict(zip(source.sensors, in_parallel(screen, range(len(source.sensors)), "screening inputs"), strict=True))
