"""`train --flash`: the largest model whose C library fits. docs/size.md says how it is found."""

import bisect
import logging
import math
import tempfile
from collections.abc import Callable, Collection
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

from edgevs.exporting.bundling import export
from edgevs.model.budget import Budget
from edgevs.model.card import Card
from edgevs.model.settings import Settings
from edgevs.model.stored import Trained
from edgevs.selection.relevance import Ranking
from edgevs.training import narrowing
from edgevs.training.cluster import Cluster
from edgevs.training.narrowing import SHAPES, Shape
from edgevs_exporters.ecu.footprint import Footprint, kilobytes
from edgevs_exporters.ecu.shrinking import SPARE, Contents, planned, quietly, shrunk
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle

log = logging.getLogger("edgevs")
Learn = Callable[[Settings, Ranking], tuple[Trained, str]]  # it gives the model and its curves

# A unit with little flash has little RAM and time too. A narrowed model keeps to these, or to so much in proportion.
_CORNER = Footprint(flash=64_000, ram=8_000, stack=0, instructions=250_000)
_SURELY_ENOUGH, _SURELY_ENOUGH_A_SENSOR = 20_000, 2_000  # bytes for the smallest model
_SHORTER_REACHES = (2, 4)  # what the longest span may be divided by. Its values take most of the RAM


class Budgeting:
    """The settings that the user has `given` stay, and so do the inputs that are `required`."""

    def __init__(
        self, flash: int, learn: Learn, given: Collection[str], required: dict[str, list[str]], cluster: Cluster
    ) -> None:
        self._flash, self._learn, self._given, self._required, self._cluster = flash, learn, given, required, cluster
        self._room = flash - SPARE
        # A shape that the user holds fixed may leave no way to save time or RAM, and flash is what was asked for.
        self._is_free = not narrowing.SIZES & set(given)
        self._overestimate = 0  # of the reckoning, where a measurement has shown it

    def best_that_fits(self, settings: Settings, ranking: Ranking, may_narrow: bool) -> tuple[Trained, str]:
        """The model without a budget comes first. It tells which inputs matter, and what the budget costs."""
        if may_narrow and self._flash < _SURELY_ENOUGH + _SURELY_ENOUGH_A_SENSOR * len(ranking):
            self._try_the_smallest(settings, ranking)
        full, curves = self._learn(settings, ranking)
        trained, shapes = full, SHAPES if may_narrow else []
        while True:
            needs = self._cluster.decided(partial(self._needs, trained, is_last=not shapes))
            if needs is not None and needs.flash <= self._room:
                return self._with_budget(trained, full.card, needs), curves
            if needs is not None and not shapes:
                raise self._refusal(needs)
            place, narrower = self._cluster.decided(partial(self._widest_that_fits, full, shapes))
            changes = _changes(settings, narrower)
            log.info("training a model with %s", _text_of(changes) or "fewer inputs")
            trained, curves = self._learn(narrower, self._ranking_of(full.card, shapes[place]))
            trained, shapes = self._as_in(shapes[place], trained), shapes[place + 1 :]

    def _try_the_smallest(self, settings: Settings, ranking: Ranking) -> None:
        """One step of training is enough for its size, so a hopeless budget is refused at once."""
        smallest = narrowing.narrowed(settings, SHAPES[-1], self._given)
        smallest = replace(smallest, steps=1, folds=1, final_fit=False, drop_harmful=False)
        first = {sensor: self._with_required(sensor, own, list(own)[:1]) for sensor, own in ranking.items()}
        with quietly():
            trained = self._as_in(SHAPES[-1], self._learn(smallest, first)[0])
        _, needs, reckoned = self._cluster.decided(lambda: planned(_exported(trained), self._room, 8, may_measure=True))
        if needs.flash > self._room:
            raise self._refusal(needs)
        self._overestimate = reckoned.flash - needs.flash

    def _needs(self, trained: Trained, is_last: bool) -> Footprint | None:
        """None where it is plain that the model does not fit."""
        if trained.card.parameters > 2 * self._flash and not is_last:
            return None
        log.info("sizing its C")
        return shrunk(_exported(trained), self._room).needs

    def _widest_that_fits(self, full: Trained, shapes: list[Shape]) -> tuple[int, Settings]:
        """Its place among the `shapes`, found on mock-ups. The last is left if no other fits."""
        log.info("that model is too large; looking for a shape that fits")
        found: dict[int, Settings | None] = {}

        def fits(place: int) -> bool:
            found[place] = self._fitting_settings(full, shapes[place])
            return found[place] is not None

        place = bisect.bisect_left(range(len(shapes) - 1), True, key=fits)
        return place, found.get(place) or narrowing.narrowed(full.card.settings, shapes[place], self._given)

    def _fitting_settings(self, full: Trained, shape: Shape) -> Settings | None:
        full = self._as_in(shape, full)
        settings = narrowing.without_idle_parts(full.card, self._given)
        settings = narrowing.narrowed(settings, shape, self._given)
        contents = _exported(narrowing.mock_up(full, settings, self._ranking_of(full.card, shape)))
        flash, share = self._room + self._overestimate, max(self._flash / _CORNER.flash, 1)
        for spans in self._reaches(settings):
            settings = replace(settings, spans=spans)
            with_spans = contents._replace(manifest=replace(contents.manifest, window=settings.window))
            needs = planned(with_spans, flash, 8 if shape.is_bare else 16).reckoned  # a larger error hides more
            assert needs.instructions is not None and _CORNER.instructions is not None
            if needs.flash > flash or (self._is_free and needs.instructions > share * _CORNER.instructions):
                return None
            if not self._is_free or needs.ram <= share * _CORNER.ram:
                return settings
        return None

    def _reaches(self, settings: Settings) -> list[tuple[int, ...]]:
        """The spans, and as many that reach less far."""
        spans = settings.spans
        longest = [max(spans) // part for part in _SHORTER_REACHES] if spans else []
        return [
            spans,
            *(narrowing.spans_up_to(reach, len(spans), min(min(spans), reach)) for reach in longest if reach),
        ]

    def _as_in(self, shape: Shape, trained: Trained) -> Trained:
        return narrowing.stripped(trained) if shape.is_bare and self._is_free else trained

    def _ranking_of(self, card: Card, shape: Shape) -> Ranking:
        """Where these are more than the shape may have, its training chooses among them."""
        return {
            sensor: self._with_required(sensor, own.relevance, narrowing.candidates(card, sensor, shape))
            for sensor, own in card.sensors.items()
        }

    def _with_required(self, sensor: str, relevance: dict[str, float], names: list[str]) -> dict[str, float]:
        return {name: relevance.get(name, 0.0) for name in [*names, *self._required.get(sensor, [])]}

    def _with_budget(self, trained: Trained, full: Card, needs: Footprint) -> Trained:
        errors = {name: own.sensor.validation.rmse for name, own in full.sensors.items()}
        changes = _changes(full.settings, trained.card.settings)
        left_out = sorted(_abilities(full) - _abilities(trained.card))
        budget = Budget(self._flash, needs.flash, needs.ram, needs.instructions, changes, errors, left_out)
        return replace(trained, card=replace(trained.card, budget=budget))

    def _refusal(self, least: Footprint) -> EdgevsError:
        fixed = "fewer sensors" if self._is_free else "fewer sensors, or with smaller --set sizes"
        return EdgevsError(
            f"nothing fits into {kilobytes(self._flash)}: the smallest model takes {least.text}. "
            f"The least that would do is about --flash {math.ceil(1.02 * least.flash / 1000)}kB; or train {fixed}"
        )


def _exported(trained: Trained) -> Contents:
    with tempfile.TemporaryDirectory() as name, quietly():
        model, bundle = Path(name, "model"), Path(name, "bundle")
        trained.save(model, "")
        export(model, out=bundle)
        return Contents.of(Bundle(bundle))


def _abilities(card: Card) -> set[str]:
    sensors = card.sensors.values()
    has = {
        "corrections": any(own.correctable for own in sensors),
        "parking": any(own.sensor.parking for own in sensors),
        "cross-checks": any(own.sensor.cross_checks for own in sensors),
    }
    return {name for name, is_there in has.items() if is_there}


def _changes(before: Settings, after: Settings) -> dict[str, str]:
    values = {field.name: getattr(after, field.name) for field in fields(Settings)}
    changed = {name: value for name, value in values.items() if value != getattr(before, name)}
    return {name: ",".join(map(str, x)) if isinstance(x, tuple) else str(x) for name, x in changed.items()}


def _text_of(changes: dict[str, str]) -> str:
    return " ".join(f"{name}={value}" for name, value in changes.items())
