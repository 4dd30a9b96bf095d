"""What held-out data says of a sensor's inputs: how often they are there, and what it costs to lose them."""

from collections.abc import Collection

import numpy as np

from edgevs.data.examples import Newest
from edgevs.data.splitting import VALIDATION_SHARE
from edgevs.evaluation.held_out import HeldOut
from edgevs.evaluation.validation import Decoy

_RESCALING = 0.8, 1.25
_HARDLY_EVER = 0.1


class Presence:
    """How often inputs are there when the sensor has a truth."""

    def __init__(self, held: HeldOut, training: Newest, inputs: list[str]) -> None:
        has_truth = ~np.isnan(training.sensors[held.sensor])
        self._inputs = inputs
        self._in_training = np.stack([~np.isnan(training.signals[name][has_truth]) for name in inputs], axis=1)
        self._held_out = held.present(inputs)[held.is_first]

    def of(self, names: list[str]) -> float:
        """The share of the ticks that have all of them."""
        columns = [self._inputs.index(name) for name in names]
        held_out, in_training = (there[:, columns].all(axis=1).mean() for there in (self._held_out, self._in_training))
        return float(VALIDATION_SHARE * held_out + (1 - VALIDATION_SHARE) * in_training)

    def is_absent_with(self, name: str, other: str) -> bool:
        """Whether it is hardly ever there when the other is not."""
        return self.of([name]) - self.of([name, other]) <= _HARDLY_EVER * (1 - self.of([other]))


class Judge:
    """Each group's cost when inputs are taken away or replaced, as a share of the sum with all of them there.

    An unknown start or an odd drive can drown what an input does to the dynamics. So half of the cost is that of the
    errors less their group's mean, in a run that is told its start if the sensor can be.
    """

    def __init__(self, held: HeldOut, inputs: list[str]) -> None:
        self._held, self._inputs = held, set(inputs)
        self._whole = {is_told: held.values(is_told=is_told) for is_told in {False, held.is_correctable}}
        self._usual = self._both_costs(self._whole).sum(axis=1, keepdims=True)
        self._known: dict[frozenset[str], np.ndarray] = {}

    def with_only(self, kept: Collection[str]) -> np.ndarray:
        if (key := frozenset(kept)) not in self._known:
            self._known[key] = self._judged(self._inputs - key, None)
        return self._known[key]

    def with_decoy(self, decoy: Decoy) -> np.ndarray:
        return self._judged((), decoy)

    def _judged(self, without: Collection[str], decoy: Decoy | None) -> np.ndarray:
        runs = {
            is_told: self._rescaled(self._held.values(without, decoy, is_told), whole)
            for is_told, whole in self._whole.items()
        }
        return np.asarray((self._both_costs(runs) / self._usual).mean(axis=0))

    def _both_costs(self, runs: dict[bool, np.ndarray]) -> np.ndarray:
        held = self._held
        return np.stack([held.costs(runs[False]), held.costs(held.without_offsets(runs[held.is_correctable]))])

    def _rescaled(self, values: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Attention that an input gives up goes to the others. That alone is no loss: training on soon undoes it."""
        centered = values - self._held.mean
        factor = np.nansum(centered * (whole - self._held.mean)) / max(np.nansum(centered**2), 1e-30)
        return self._held.mean + centered * np.clip(factor, *_RESCALING)
