"""One sensor on all held-out data. Where drives are few, each takes a turn, judged by a model that never saw it."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgevs.data.splitting import Split
from edgevs.evaluation.validation import Decoy, Run, Validation
from edgevs.model.base import SensorModel

_KNEE = 1.0  # in standard deviations; beyond it an error counts by its size, so that no single tick decides


@dataclass(frozen=True)
class Fold:
    """A model, and the data that it is not trained on."""

    model: SensorModel
    split: Split
    validation: Validation


class Gain(NamedTuple):
    """How much larger one squared error is than another, as a share of the smaller, and how far that may be chance."""

    share: float
    chance: float  # its standard error, by how much the drives disagree


class HeldOut:
    def __init__(self, folds: Sequence[Fold], sensor: str) -> None:
        self.folds, self.sensor = folds, sensor
        self.mean, self.deviation = folds[0].model.unit_of(sensor)
        self.is_correctable = folds[0].model.is_correctable(sensor)
        self.rows = [fold.validation.rows(sensor) for fold in folds]
        self.truth = np.concatenate([fold.validation.truth(sensor) for fold in folds])
        self.groups = np.concatenate([t.validation.examples.groups[r] for t, r in zip(folds, self.rows, strict=True)])
        self.is_first = np.arange(len(self.truth)) < len(self.rows[0])  # the split that the figures are reported on
        self._is_telling = np.concatenate([fold.validation.is_telling(sensor) for fold in folds])
        self._places = np.unique(self.groups, return_inverse=True)[1]
        self.sizes = np.bincount(self._places)  # of the groups

    def in_blocks(self, count: int) -> "HeldOut":
        """With so many blocks of time as its groups."""
        blocked = copy.copy(self)
        blocked._places = np.arange(len(self.truth)) * min(count, len(self.truth)) // len(self.truth)
        blocked.sizes = np.bincount(blocked._places)
        return blocked

    def runs(self, without: Collection[str] = (), decoy: Decoy | None = None, is_told: bool = False) -> list[Run]:
        """With `is_told`, the state is told the true value once, at each start."""
        runs = []
        for fold in self.folds:
            starts = fold.validation.starts(self.sensor) if is_told else None
            runs.append(
                fold.validation.run(fold.model, self.sensor, without, cold=starts, is_told=is_told, decoy=decoy)
            )
        return runs

    def values(self, without: Collection[str] = (), decoy: Decoy | None = None, is_told: bool = False) -> np.ndarray:
        return np.concatenate([run.values for run in self.runs(without, decoy, is_told)])

    def values_without_state(self) -> np.ndarray:
        runs = [
            fold.validation.run(fold.model, self.sensor, cold=np.ones(len(fold.validation.examples), bool))
            for fold in self.folds
        ]
        return np.concatenate([run.values for run in runs])

    def windows(self, inputs: list[str]) -> np.ndarray:
        return np.concatenate([t.validation.windows(inputs, r) for t, r in zip(self.folds, self.rows, strict=True)])

    def present(self, inputs: list[str]) -> np.ndarray:
        return np.concatenate([t.validation.present(inputs, r) for t, r in zip(self.folds, self.rows, strict=True)])

    def without_offsets(self, values: np.ndarray) -> np.ndarray:
        """Each group's values, moved so that their mean error is nothing."""
        values = np.nan_to_num(values, nan=self.mean)
        sums = np.bincount(self._places, (values - self.truth) * self._is_telling)
        counts = np.bincount(self._places, self._is_telling)
        return values - (sums / np.maximum(counts, 1))[self._places]

    def costs(self, values: np.ndarray) -> np.ndarray:
        """Each group's root mean square error times its size: the root, so that one odd drive does not decide.

        A tick with no estimate counts as the mean.
        """
        squares = ((np.nan_to_num(values, nan=self.mean) - self.truth) / self.deviation) ** 2
        robust = 2 * _KNEE**2 * (np.sqrt(1 + squares / _KNEE**2) - 1)
        sums = np.bincount(self._places, (robust + 1e-7) * self._is_telling)
        return np.sqrt(sums * self.sizes) + 1e-12


def gain(costs: np.ndarray, over: np.ndarray) -> Gain:
    """What is gained by having the groups' `costs` in place of those of `over`."""
    ratio, groups = over.sum() / costs.sum(), len(costs)
    disagreement = (over - ratio * costs) / costs.sum()
    chance = np.sqrt(np.sum(disagreement**2) * groups / max(groups - 1, 1))
    return Gain(float(ratio**2 - 1), float(2 * ratio * chance))


def lead_over(costs: np.ndarray, others: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """By how much the groups' `costs` are lower, as the mean of the logarithms, and its standard error."""
    leads, weights = np.log(others / costs), sizes / sizes.sum()
    mean, groups = float(weights @ leads), len(costs)
    return mean, float(np.sqrt(np.sum((weights * (leads - mean)) ** 2) * groups / max(groups - 1, 1)))
