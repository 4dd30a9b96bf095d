"""Ever smaller shapes for a model, and an untrained mock-up of one, from which its C can be sized."""

import math
from collections.abc import Collection, Mapping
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
    max_inputs: int
    loss: float  # the share by which a sensor's error may grow for doing without its last inputs

    @property
    def is_bare(self) -> bool:
        """In the narrow shapes, the flash of what lowers no validation error goes to the weights."""
        return self.width < 16

    @property
    def shuns_rates(self) -> bool:
        """A rate needs arithmetic in double, which takes more flash than all the weights of such a shape."""
        return self.width < 8


# Widths are multiples of 8 where they can be, since the C multiplies 8 columns at once.
SHAPES = [
    Shape(96, 192, 2, 64, 16, 8, 64, 0.0),
    Shape(48, 96, 2, 32, 8, 8, 32, 0.0),
    Shape(32, 64, 1, 32, 8, 6, 16, 0.005),
    Shape(24, 48, 1, 24, 8, 4, 12, 0.01),
    Shape(16, 32, 1, 16, 8, 3, 12, 0.02),
    Shape(16, 16, 1, 8, 6, 3, 12, 0.03),
    Shape(8, 24, 1, 8, 4, 3, 12, 0.04),
    Shape(8, 16, 1, 8, 4, 2, 8, 0.06),
    Shape(8, 8, 1, 4, 2, 2, 6, 0.1),
    Shape(4, 8, 1, 4, 2, 2, 5, 0.1),
    Shape(4, 8, 1, 4, 2, 2, 4, 0.2),
    Shape(4, 4, 1, 4, 2, 1, 3, 0.2),
    Shape(4, 4, 1, 2, 1, 1, 2, 0.2),
    Shape(4, 4, 1, 0, 0, 1, 1, 0.2),
]
SIZES = {"width", "hidden", "layers", "state", "modes", "spans"}


def narrowed(settings: Settings, shape: Shape, given: Collection[str]) -> Settings:
    """The sizes that the user has `given` stay."""
    unit = math.lcm(2, settings.heads)
    most = {"width": -(-shape.width // unit) * unit, "hidden": shape.hidden, "layers": shape.layers}
    most |= {"state": shape.state, "modes": shape.modes}
    changes: dict[str, Any] = {name: min(size, getattr(settings, name)) for name, size in most.items()}
    if len(settings.spans) > shape.spans:
        changes["spans"] = spans_up_to(max(settings.spans), shape.spans, min(settings.spans))
    changes = {name: size for name, size in changes.items() if name not in given}
    return replace(settings, max_inputs=min(settings.max_inputs, shape.max_inputs), **changes)


def spans_up_to(longest: int, count: int, shortest: int) -> tuple[int, ...]:
    return tuple(sorted(round(span) for span in np.geomspace(longest, shortest, count)))


def without_idle_parts(card: Card, given: Collection[str]) -> Settings:
    """Its settings, without the kinds of memory that no sensor earned."""
    wiring = card.wiring
    is_earned = {"state": wiring.remembering, "modes": wiring.ringing}  # state=0 forbids resonators too
    idle: dict[str, Any] = {name: 0 for name, sensors in is_earned.items() if not sensors and name not in given}
    return replace(card.settings, **idle)


def stripped(trained: Trained) -> Trained:
    """Without corrections, parking and cross-checks. Its readings on a sound drive from a cold start stay."""
    sensors = {}
    for name, own in trained.card.sensors.items():
        sensor = replace(own.sensor, cross_checks=[], corrected_rmse=None, parking=None)
        warm_up = None if name in trained.card.wiring.waiting else own.warm_up
        sensors[name] = replace(own, sensor=sensor, correctable=None, warm_up=warm_up)
    return replace(trained, card=replace(trained.card, sensors=sensors))


def candidates(card: Card, sensor: str, shape: Shape) -> list[str]:
    """The inputs that it may keep, by its validation errors with the first so many."""

    def fewest(own: SensorCard) -> int:
        return next(level.inputs for level in own.levels if not level.rmse > own.levels[-1].rmse * (1 + shape.loss))

    count = max(fewest(card.sensors[peer]) for peer in card.wiring.pass_of(sensor))
    inputs = card.sensors[sensor].sensor.inputs
    usable = [name for name in inputs if not (shape.shuns_rates and card.inputs[name].limits.as_rate)] or inputs
    return [name for name in usable if name in inputs[:count]] or usable[:1]


def mock_up(trained: Trained, settings: Settings, inputs: Mapping[str, Collection[str]]) -> Trained:
    """It exports to C of about the size that a training on these `inputs` gives. Its readings mean nothing."""
    window = settings.window
    columns = [*range(window.ticks + len(window.spans)), AGE, AGE + 1]
    counts = {name: min(len(own), settings.max_inputs) for name, own in inputs.items()}
    sensors = {name: _mock_card(own, settings, counts[name], columns) for name, own in trained.card.sensors.items()}
    # A graph is cut to its first inputs, so one that is not wanted may stand in for one that is.
    wanted = {name for own in inputs.values() for name in own}
    signals = {
        name: entry if name in wanted else replace(entry, limits=replace(entry.limits, as_rate=False))
        for name, entry in trained.card.inputs.items()
    }
    card = replace(trained.card, settings=settings, sensors=sensors, inputs=signals)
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
    levels = [level for level in card.levels if level.inputs <= count]
    checks = [_on_the_oldest_values(check) for check in card.sensor.cross_checks]
    sensor = replace(card.sensor, linear=linear, cross_checks=checks)
    return replace(card, sensor=sensor, familiar=familiar, levels=levels)


def _on_the_oldest_values(check: CrossCheck) -> CrossCheck:
    """Every window has those, whatever its spans."""
    terms = [replace(term, factors=tuple(replace(x, feature=0) for x in term.factors)) for term in check.terms]
    return replace(check, terms=tuple(terms))
