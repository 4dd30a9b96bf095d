"""An input has to earn its place on held-out drives, against the chance that it is absent or misleads."""

from collections.abc import Collection, Mapping

import numpy as np

from edgevs.data.examples import Newest
from edgevs.data.splitting import VALIDATION_SHARE
from edgevs.evaluation.audit import drive_markers
from edgevs.evaluation.held_out import HeldOut, gain

# Prices are shares of the squared error that an input must save.
_PRICE = 0.015
_MARKER_PRICE = 0.1  # more for one that tells drives apart: it fits well, and on the next drive is often out of range
_ABSENCE_PRICE = 0.5  # and more by this times the share of ticks without it, which are degraded
_BEYOND_CHANCE = 0.5  # standard errors
_TRUSTED = 0.1  # with this relevance, an input that is no suspect gets the benefit of the doubt
_RESCALING = 0.8, 1.25
_STATE_PRICE = 0.05
_MOST_STAND_INS, _USUALLY_THERE = 2, 0.95
_STAND_IN_HARM = 0.05
_FRAGILE, _RESCUED = 4.0, 0.5  # a silence multiplies the squared error by this; a stand-in leaves this share of it


def state_pays(held: HeldOut) -> bool:
    saved = gain(held.costs(held.values()), over=held.costs(held.values_without_state()))
    return saved.share - _BEYOND_CHANCE * saved.chance > _STATE_PRICE


class Pruning:
    def __init__(
        self, held: HeldOut, training: Newest, relevance: Mapping[str, float], required: Collection[str]
    ) -> None:
        self._held, self._relevance, self._required = held, relevance, required
        self._inputs = held.folds[0].model.wiring.inputs[held.sensor]
        source = held.folds[0].validation.source
        self._messages = {name: source.corpus.signals[name].message or name for name in self._inputs}
        windows = held.windows(self._inputs)
        has_truth = ~np.isnan(training.sensors[held.sensor])
        in_training = [np.mean(~np.isnan(training.signals[name][has_truth])) for name in self._inputs]
        held_out = held.present(self._inputs)[held.is_first].mean(axis=0)
        shares = VALIDATION_SHARE * held_out + (1 - VALIDATION_SHARE) * np.array(in_training)
        self._there = dict(zip(self._inputs, shares.tolist(), strict=True))
        self._markers = drive_markers(windows, held.groups, self._inputs, source.window.ticks - 1)
        self._whole = np.nan_to_num(held.values() - held.mean)
        self._known: dict[frozenset[str], np.ndarray] = {}

    def choose(self) -> tuple[list[str], list[str]]:
        """The inputs that earn their place, and their stand-ins, each in the order that they had."""
        kept = self._without_the_useless(self._inputs)
        stand_ins = self._stand_ins(kept)
        return [name for name in self._inputs if name in kept], [name for name in self._inputs if name in stand_ins]

    def choose_again(self, stand_ins: Collection[str]) -> list[str]:
        """After more training, a minor input that the model leaned on only as a constant can go at no cost."""
        minor = [name for name in self._inputs if self._relevance.get(name, 0) < _TRUSTED and name not in stand_ins]
        kept = self._without_the_useless(minor)
        return [name for name in self._inputs if name in kept]

    def _costs(self, kept: set[str]) -> np.ndarray:
        if (key := frozenset(kept)) not in self._known:
            self._known[key] = self._held.costs(self._rescaled(self._held.values(set(self._inputs) - kept)))
        return self._known[key]

    def _error(self, kept: set[str]) -> float:
        """In proportion to the squared error."""
        return float(self._costs(kept).sum()) ** 2

    def _rescaled(self, values: np.ndarray) -> np.ndarray:
        """Attention that an input gives up goes to the others. That alone is no loss: training on soon undoes it."""
        centered = values - self._held.mean
        factor = np.nansum(centered * self._whole) / max(np.nansum(centered**2), 1e-30)
        return self._held.mean + centered * np.clip(factor, *_RESCALING)

    def _surplus(self, name: str, kept: set[str]) -> float:
        """What an input saves beyond its price."""
        saved = gain(self._costs(kept), over=self._costs(kept - {name}))
        price = _PRICE + _ABSENCE_PRICE * (1 - self._there[name]) + _MARKER_PRICE * (name in self._markers)
        if name in self._markers or self._there[name] < _USUALLY_THERE:
            return saved.share - _BEYOND_CHANCE * saved.chance - price
        return saved.share + _BEYOND_CHANCE * saved.chance * (self._relevance.get(name, 0) >= _TRUSTED) - price

    def _without_the_useless(self, doubted: list[str]) -> set[str]:
        """The least useful go first. Of two that stand in for each other, the second is then found to be needed."""
        kept, before = set(self._inputs), set[str]()
        while kept != before:
            before = set(kept)
            optional = [name for name in doubted if name in kept and name not in self._required]
            for name in sorted(optional, key=lambda name: self._surplus(name, before)):
                if len(kept) > 1 and self._surplus(name, before) < 0 and self._surplus(name, kept) < 0:
                    kept.remove(name)
        return kept

    def _stand_ins(self, kept: set[str]) -> set[str]:
        """Inputs that save much when the message of a leading input goes silent, and do no harm otherwise."""
        found: set[str] = set()
        leading = [self._messages[name] for name in self._inputs if name in kept][:_MOST_STAND_INS]
        for message in dict.fromkeys(leading):
            whole = kept | found
            left = {name for name in whole if self._messages[name] != message}
            usual, silent = self._error(whole), self._error(left)
            if silent < _FRAGILE * usual:
                continue
            rescued = {name: self._error(left | {name}) for name in self._spares(whole, message)}
            helpful = [name for name, cost in rescued.items() if cost < _RESCUED * silent]
            for name in sorted(helpful, key=rescued.__getitem__):
                if self._error(whole | {name}) < (1 + _STAND_IN_HARM) * usual:
                    found.add(name)
                    break
        return found

    def _spares(self, kept: set[str], silent_message: str) -> list[str]:
        return [
            name
            for name in self._inputs
            if name not in kept | self._markers
            and self._messages[name] != silent_message
            and self._there[name] >= _USUALLY_THERE
        ]
