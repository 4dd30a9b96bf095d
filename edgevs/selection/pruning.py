"""An input has to earn its place on held-out drives: against decoys of itself, and against doing without it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from edgevs.data.examples import Newest
from edgevs.data.splitting import VALIDATION_SHARE
from edgevs.evaluation.audit import drive_markers
from edgevs.evaluation.held_out import Fold, Gain, HeldOut, gain, lead_over
from edgevs.evaluation.validation import Decoy
from edgevs.model.wiring import Wiring

# Prices are shares of the squared error that an input must save.
_PRICE = 0.015
_ABSENCE_PRICE = 0.5  # and more by this times the share of ticks without it, which are degraded
_BEYOND_CHANCE = 0.5  # standard errors
_DECOYS = (0.19, 0.43, 0.71)  # how far each is shifted in time, as a share of the held-out data
_ENOUGH_DRIVES = 8  # or blocks, held out. Fewer can prove little, so an input then gets the benefit of the doubt
_FEWEST_DRIVES = 3
_SURE, _MOST_CHANCE = 2.0, 0.25  # standard errors; and the most that chance can explain, of the log of an error
_RESCALING = 0.8, 1.25
_STATE_PRICE, _TOLD_PRICE = 0.05, 0.3
_MOST_STAND_INS, _USUALLY_THERE = 2, 0.95
_STAND_IN_HARM = 0.05
_FRAGILE, _RESCUED = 4.0, 0.5  # a silence multiplies the squared error by this; a stand-in leaves this share of it


def with_earned_states(wiring: Wiring, folds: Sequence[Fold]) -> Wiring:
    """A state stays if it pays from a cold start. If it only pays once it is told the truth, it waits for that."""
    remembering, waiting = [], []
    for sensor in wiring.remembering:
        held = HeldOut(folds, sensor)
        without = held.costs(held.values_without_state())
        if _pays(gain(held.costs(held.values()), over=without), _STATE_PRICE):
            remembering.append(sensor)
        elif held.is_correctable and _pays(gain(held.costs(held.values(is_told=True)), over=without), _TOLD_PRICE):
            remembering.append(sensor)
            waiting.append(sensor)
    return replace(wiring, remembering=remembering, waiting=waiting)


def _pays(saved: Gain, price: float) -> bool:
    return saved.share - _BEYOND_CHANCE * saved.chance > price


class Pruning:
    def __init__(self, held: HeldOut, training: Newest, required: Collection[str]) -> None:
        self._held, self._required = held, required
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
        self._is_provable = len(held.sizes) >= _ENOUGH_DRIVES
        self._is_in_blocks = len(held.sizes) < _FEWEST_DRIVES  # those cannot tell what chance is
        if self._is_in_blocks:
            self._held = held = held.in_blocks(_ENOUGH_DRIVES)
        self._ways = [False, True] if held.is_correctable else [False]  # cold, and told the start
        self._whole = {is_told: np.nan_to_num(held.values(is_told=is_told) - held.mean) for is_told in self._ways}
        self._usual = {is_told: held.costs(self._whole[is_told] + held.mean).sum() for is_told in self._ways}
        self._known: dict[frozenset[str], np.ndarray] = {}

    def choose(self) -> tuple[list[str], list[str]]:
        """The inputs that earn their place, and their stand-ins, each in the order that they had."""
        optional = [name for name in self._inputs if name not in self._required]
        idle = {name for name in optional if not self._beats_its_decoys(name)}
        # With several inputs masked the model is a poor judge, so it cannot overrule what was proved with all there.
        doubted = [name for name in optional if name not in idle and not self._is_proved(name)]
        kept = self._without_the_useless(doubted, idle) - idle
        kept = kept or {self._inputs[0]}
        stand_ins = self._stand_ins(kept)
        return [name for name in self._inputs if name in kept], [name for name in self._inputs if name in stand_ins]

    def _is_proved(self, name: str) -> bool:
        return self._is_provable and self._is_surely_missed(name) and self._surplus(name, set(self._inputs)) > 0

    def _is_surely_missed(self, name: str) -> bool:
        saved = gain(self._costs(set(self._inputs)), over=self._costs(set(self._inputs) - {name}))
        return saved.share > _SURE * saved.chance

    def _beats_its_decoys(self, name: str) -> bool:
        """A decoy is the same signal at other times, so what the model gains from it is chance.

        The lead must be worth the price, and either it or the lead over doing without must be beyond chance.
        """
        whole, sizes = self._costs(set(self._inputs)), self._held.sizes
        decoys = np.array([self._judged(decoy=(name, shift)) for shift in _DECOYS])
        lead, chance = lead_over(whole, decoys.mean(axis=0), sizes)
        is_sure = lead > min(_SURE * chance, _MOST_CHANCE)
        if self._is_provable:
            is_sure |= self._is_surely_missed(name)
        elif not self._is_in_blocks:
            is_sure = True
        return is_sure and np.expm1(2 * lead) > _PRICE

    def _costs(self, kept: set[str]) -> np.ndarray:
        if (key := frozenset(kept)) not in self._known:
            self._known[key] = self._judged(set(self._inputs) - kept)
        return self._known[key]

    def _judged(self, without: Collection[str] = (), decoy: Decoy | None = None) -> np.ndarray:
        """An unknown start can drown what an input does to the dynamics, so a run that is told it counts as much."""
        costs = []
        for is_told in self._ways:
            values = self._rescaled(self._held.values(without, decoy, is_told), self._whole[is_told])
            costs.append(self._held.costs(values) / self._usual[is_told])
        return np.mean(costs, axis=0)

    def _error(self, kept: set[str]) -> float:
        """In proportion to the squared error."""
        return float(self._costs(kept).sum()) ** 2

    def _rescaled(self, values: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Attention that an input gives up goes to the others. That alone is no loss: training on soon undoes it."""
        centered = values - self._held.mean
        factor = np.nansum(centered * whole) / max(np.nansum(centered**2), 1e-30)
        return self._held.mean + centered * np.clip(factor, *_RESCALING)

    def _surplus(self, name: str, kept: set[str]) -> float:
        """What an input saves beyond its price."""
        saved = gain(self._costs(kept), over=self._costs(kept - {name}))
        price = _PRICE + _ABSENCE_PRICE * (1 - self._there[name])
        if name in self._markers or self._there[name] < _USUALLY_THERE:
            return saved.share - _BEYOND_CHANCE * saved.chance - price
        return saved.share + _BEYOND_CHANCE * saved.chance * (not self._is_provable) - price

    def _without_the_useless(self, doubted: list[str], idle: set[str]) -> set[str]:
        """The least useful go first. Of two that stand in for each other, the second is then found to be needed."""
        kept, before = set(self._inputs), set[str]()
        while kept != before:
            before = set(kept)
            optional = [name for name in doubted if name in kept]
            for name in sorted(optional, key=lambda name: self._surplus(name, before)):
                if len(kept - idle) > 1 and self._surplus(name, before) < 0 and self._surplus(name, kept) < 0:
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
