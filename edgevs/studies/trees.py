"""Boosted trees as a peer: LightGBM, for one sensor, on the very windows that the transformer reads."""

from collections.abc import Sequence

import numpy as np

from edgevs.data.examples import ExampleSource
from edgevs.data.splitting import Split, Stretch
from edgevs.studies.series import at_every_tick, plausible_truths
from edgevs_runtime.base.errors import require
from edgevs_runtime.ticks.history import AGE, PRESENT

_ROWS, _MOST_TREES, _PATIENCE = 30_000, 600, 40
_SETTINGS = {
    "learning_rate": 0.06,
    "num_leaves": 24,
    "max_bin": 127,
    "feature_fraction": 0.25,
    "bagging_fraction": 0.7,
    "bagging_freq": 1,
    "num_threads": 1,
    "force_col_wise": True,
    "verbose": -1,
}


class TreesPeer:
    """From all signals of `source` to its only sensor. Validation decides on the number of trees."""

    def __init__(self, source: ExampleSource, split: Split, seed: int, final_fit: bool = False) -> None:
        lightgbm, settings = require("lightgbm", "train", "the comparison with trees"), _SETTINGS | {"seed": seed}

        def dataset(stretches: Sequence[Stretch]) -> object:
            examples = source.draw(stretches, [seed], _ROWS)
            truths = plausible_truths(source, examples)[:, 0]
            return lightgbm.Dataset(_features(examples.windows[~np.isnan(truths)]), truths[~np.isnan(truths)])

        stopping = [lightgbm.early_stopping(_PATIENCE, verbose=False)]
        held = [dataset(split.validation)]
        self._trees = lightgbm.train(settings, dataset(split.training), _MOST_TREES, held, callbacks=stopping)
        if final_fit:
            self._trees = lightgbm.train(settings, dataset(split.everything), self._trees.best_iteration)
        self.parameters = sum(tree["num_leaves"] for tree in self._trees.dump_model()["tree_info"])

    def estimate(self, source: ExampleSource, stretch: Stretch) -> np.ndarray:
        """(tick, 1)."""
        return self._trees.predict(_features(at_every_tick(source, stretch).windows), num_threads=1)[:, None]


def _features(windows: np.ndarray) -> np.ndarray:
    """Trees cannot subtract, so they also get the changes that the transformer's scaler works out."""
    features = np.concatenate([windows[..., :PRESENT], np.diff(windows[..., :AGE])], axis=-1)
    return np.where(windows[..., PRESENT:] > 0, features, np.nan).reshape(len(windows), -1)
