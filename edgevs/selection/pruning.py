"""An input has to earn its place on held-out drives: against decoys of itself, and against doing without it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from edgevs.data.examples import Newest
from edgevs.evaluation.audit import drive_markers
from edgevs.evaluation.held_out import Fold, Gain, HeldOut, gain, lead_over
from edgevs.model.wiring import Wiring
from edgevs.selection.judging import Judge, Presence

# Prices are shares of the squared error that an input must save.
_PRICE = 0.015
_ABSENCE_PRICE = 0.5  # and more by this times the share of ticks that only its absence would degrade
_BEYOND_CHANCE = 0.5  # standard errors
_DECOYS = (0.19, 0.43, 0.71)  # how far each is shifted in time, as a share of the held-out data
_FEWEST_GROUPS = 8  # to tell what chance is. Fewer drives are cut into so many blocks
_SURE, _MOST_CHANCE = 1.5, 0.25  # standard errors; and the most that chance can explain, of the log of an error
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
        self._held = held if len(held.sizes) >= _FEWEST_GROUPS else held.in_blocks(_FEWEST_GROUPS)
        self._required = required
        self._inputs = held.folds[0].model.wiring.inputs[held.sensor]
        source = held.folds[0].validation.source
        self._messages = {name: source.corpus.signals[name].message or name for name in self._inputs}
        self._presence = Presence(held, training, self._inputs)
        self._markers = drive_markers(held.windows(self._inputs), held.groups, self._inputs, source.window.ticks - 1)
        self._judge = Judge(self._held, self._inputs)

    def choose(self) -> tuple[list[str], list[str]]:
        """The inputs that earn their place, and their stand-ins, each in the order that they had."""
        optional = [name for name in self._inputs if name not in self._required]
        idle = {name for name in optional if not self._beats_its_decoys(name)}
        kept = self._without_the_needless([name for name in optional if name not in idle], idle) - idle
        kept = kept or {self._inputs[0]}
        stand_ins = self._stand_ins(kept)
        return [name for name in self._inputs if name in kept], [name for name in self._inputs if name in stand_ins]

    def _beats_its_decoys(self, name: str) -> bool:
        """A decoy is the same signal at other times, so what the model gains from it is chance."""
        decoys = np.mean([self._judge.with_decoy((name, shift)) for shift in _DECOYS], axis=0)
        lead, chance = lead_over(self._judge.with_only(self._inputs), decoys, self._held.sizes)
        return lead > min(_SURE * chance, _MOST_CHANCE) and np.expm1(2 * lead) > _PRICE

    def _error(self, kept: set[str]) -> float:
        """In proportion to the squared error."""
        return float(self._judge.with_only(kept).sum()) ** 2

    def _surplus(self, name: str, kept: set[str], idle: set[str]) -> float:
        """What an input saves beyond its price. Inputs that are absent together pay for that once, and together."""
        ranked = [other for other in self._inputs if other in kept - idle]
        leading, later = ranked[: ranked.index(name)], ranked[ranked.index(name) + 1 :]
        degraded = self._presence.of(leading) - self._presence.of([*leading, name])
        alone = self._saving({name}, kept, is_suspect=name in self._markers)
        if degraded <= 1 - _USUALLY_THERE:
            return alone - _PRICE - _ABSENCE_PRICE * degraded
        group = {name, *(other for other in later if self._presence.is_absent_with(other, name))}
        return min(alone, self._saving(group, kept, is_suspect=True) - _ABSENCE_PRICE * degraded) - _PRICE

    def _saving(self, names: set[str], kept: set[str], is_suspect: bool) -> float:
        """As a share of the squared error. All but suspects get the benefit of the doubt."""
        saved = gain(self._judge.with_only(kept), over=self._judge.with_only(kept - names))
        doubt = _BEYOND_CHANCE * saved.chance
        return saved.share - doubt if is_suspect else saved.share + doubt

    def _without_the_needless(self, doubted: list[str], idle: set[str]) -> set[str]:
        """The least useful go first. Of two that stand in for each other, the second is then found to be needed.

        The idle stay meanwhile, since a model is a poor judge with many inputs masked.
        """
        kept, before = set(self._inputs), set[str]()
        while kept != before:
            before = set(kept)
            surplus = {name: self._surplus(name, before, idle) for name in doubted if name in kept}
            for name in sorted(surplus, key=surplus.__getitem__):
                if len(kept - idle) > 1 and surplus[name] < 0 and self._surplus(name, kept, idle) < 0:
                    kept.remove(name)
        return kept

    def _stand_ins(self, kept: set[str]) -> set[str]:
        """Inputs that save much when the message of a leading input goes silent, and do no harm otherwise."""
        found: set[str] = set()
        leading = [self._messages[name] for name in self._inputs if name in kept][:_MOST_STAND_INS]
        for message in dict.fromkeys(leading):
            whole = kept | found
            left = {name for name in whole if self._messages[name] != message}
            usual = self._error(whole)
            silent = min(self._error(left), self._error(set()))  # to dilute what is worse than the mean is no rescue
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
            and self._presence.of([name]) >= _USUALLY_THERE
        ]
