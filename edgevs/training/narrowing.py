"""Ever smaller shapes for a model, and an untrained mock-up of one, from which its C can be sized."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from edgevs.model.architectures import architecture_of
from edgevs.model.card import Card, SensorCard
from edgevs.model.settings import Settings
from edgevs.model.stored import Trained
from edgevs_runtime.bundle.manifest import CrossCheck
from edgevs_runtime.ticks.history import AGE


class Shape(NamedTuple):
    """The most of each setting."""

    width: int
    hidden: int
    layers: int
    state: int
    modes: int
    spans: int  # how many
    loss: float  # the share by which a sensor's error may grow for doing without its last inputs

    @property
    def is_bare(self) -> bool:
        """Corrections and cross-checks lower no error, so in the narrow shapes their flash goes to the weights."""
        return self.width < 16


# Widths are multiples of 8 where they can be, since the C multiplies 8 columns at once.
SHAPES = [
    Shape(96, 192, 2, 64, 16, 8, 0.0),
    Shape(48, 96, 2, 32, 8, 8, 0.0),
    Shape(32, 64, 1, 32, 8, 6, 0.005),
    Shape(24, 48, 1, 24, 8, 4, 0.01),
    Shape(16, 32, 1, 16, 8, 3, 0.02),
    Shape(16, 16, 1, 8, 6, 3, 0.03),
    Shape(8, 24, 1, 8, 4, 3, 0.04),
    Shape(8, 16, 1, 8, 4, 2, 0.06),
    Shape(8, 8, 1, 4, 2, 2, 0.12),
    Shape(4, 8, 1, 4, 2, 2, 0.25),
    Shape(4, 4, 1, 2, 1, 1, 1.0),
    Shape(4, 4, 1, 0, 0, 1, math.inf),
]


def narrowed(settings: Settings, shape: Shape, given: Collection[str]) -> Settings:
    """What the user has `given` stays."""
    unit = math.lcm(2, settings.heads)
    most = {"width": -(-shape.width // unit) * unit, "hidden": shape.hidden, "layers": shape.layers}
    most |= {"state": shape.state, "modes": shape.modes}
    changes: dict[str, Any] = {name: min(size, getattr(settings, name)) for name, size in most.items()}
    if len(settings.spans) > shape.spans:
        changes["spans"] = spans_up_to(max(settings.spans), shape.spans, min(settings.spans))
    return replace(settings, **{name: size for name, size in changes.items() if name not in given})


def spans_up_to(longest: int, count: int, shortest: int) -> tuple[int, ...]:
    return tuple(sorted(round(span) for span in np.geomspace(longest, shortest, count)))


def without_idle_parts(card: Card, shape: Shape, given: Collection[str]) -> Settings:
    """Its settings, without the kinds of memory that no sensor earned."""
    wiring = card.wiring
    unneeded = wiring.ringing + (wiring.waiting if shape.is_bare else [])
    is_earned = {"state": set(wiring.remembering) - set(unneeded), "modes": wiring.ringing}
    idle: dict[str, Any] = {name: 0 for name, sensors in is_earned.items() if not sensors and name not in given}
    return replace(card.settings, **idle)


def stripped(trained: Trained, shape: Shape) -> Trained:
    """Without cross-checks, if the shape is bare."""
    if not shape.is_bare:
        return trained
    sensors = {
        name: replace(own, sensor=replace(own.sensor, cross_checks=[])) for name, own in trained.card.sensors.items()
    }
    return replace(trained, card=replace(trained.card, sensors=sensors))


def input_counts(card: Card, loss: float) -> dict[str, int]:
    """How many of its inputs each sensor keeps, by its validation errors with the first so many."""

    def fewest(own: SensorCard) -> int:
        allowed = own.levels[-1].rmse * (1 + loss)
        return next((level.inputs for level in own.levels if not level.rmse > allowed), own.levels[-1].inputs)

    wiring = card.wiring
    return {name: max(fewest(card.sensors[peer]) for peer in wiring.pass_of(name)) for name in card.sensors}


def mock_up(trained: Trained, settings: Settings, counts: dict[str, int]) -> Trained:
    """It exports to graphs of the size that a training with these settings gives. Its readings mean nothing."""
    window = settings.window
    columns = [*range(window.ticks + len(window.spans)), AGE, AGE + 1]
    sensors = {name: _mock_card(own, settings, counts[name], columns) for name, own in trained.card.sensors.items()}
    card = replace(trained.card, settings=settings, sensors=sensors)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model, real = architecture_of(settings)(settings, card.wiring), trained.model.state_dict()
        for name, weights in model.state_dict().items():
            if name in real and real[name].shape == weights.shape:
                weights.copy_(real[name])
            else:
                weights.add_(0.01 * torch.randn(weights.shape))  # equal numbers would be stored only once
    return Trained(card, model.eval(), {name: own[..., columns] for name, own in trained.windows.items()})


def _mock_card(card: SensorCard, settings: Settings, count: int, columns: list[int]) -> SensorCard:
    linear, familiar, units = card.sensor.linear, card.familiar, settings.state
    if not linear.lags:  # it reads the window
        linear = replace(linear, weights=[[row[column] for column in columns] for row in linear.weights])
    if familiar is not None:
        familiar = replace(
            familiar, state_center=familiar.state_center[:units], state_reach=familiar.state_reach[:units]
        )
    if not (units or card.rings):
        card = replace(card, sensor=replace(card.sensor, parking=None), warm_up=None, correctable=None)
    levels = [level for level in card.levels if level.inputs <= count]
    checks = [_on_the_oldest_values(check) for check in card.sensor.cross_checks]
    sensor = replace(card.sensor, linear=linear, cross_checks=checks)
    return replace(card, sensor=sensor, familiar=familiar, levels=levels)


def _on_the_oldest_values(check: CrossCheck) -> CrossCheck:
    """Every window has those, whatever its spans."""
    terms = [replace(term, factors=tuple(replace(x, feature=0) for x in term.factors)) for term in check.terms]
    return replace(check, terms=tuple(terms))
