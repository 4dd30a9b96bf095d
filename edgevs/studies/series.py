"""Whole stretches, tick by tick, as the peers read them."""

import numpy as np

from edgevs.data.examples import Examples, ExampleSource, Pick
from edgevs.data.splitting import Stretch


def at_every_tick(source: ExampleSource, stretch: Stretch) -> Examples:
    return source.assemble([Pick(stretch, source.truths(stretch), np.arange(len(stretch)))], stride=1, is_complete=True)


def plausible_truths(source: ExampleSource, examples: Examples) -> np.ndarray:
    """(example, sensor), NaN where the transformer would not learn from a truth either."""
    return np.where(source.is_plausible(examples.truths), examples.truths, np.nan)[..., -1]
