"""What was familiar to a model stays familiar to one that goes on from it, whose own drives may be few."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from edgevs.evaluation.familiarity import familiar_of
from edgevs.evaluation.validation import Validation
from edgevs.model.base import SensorModel
from edgevs.model.card import Familiar, Level, SensorCard
from edgevs.model.novelty import SUMMARIES, summaries
from edgevs_runtime.bundle.visited import STEPS, Visited, steps_of
from edgevs_runtime.ticks.history import Limits

_TAIL = 0.0005  # of the rows may lie beyond each side


class Parent(NamedTuple):
    """A sensor in the earlier model."""

    card: SensorCard
    has_same_state: bool = False  # with other weights, the state's earlier range says nothing


def familiar_to_either(model: SensorModel, training: Validation, sensor: str, parent: Parent | None) -> Familiar:
    """The parent's box, widened to hold these drives. An input that is new has only its own range."""
    own = familiar_of(model, training, sensor)
    if parent is None or (earlier := parent.card.familiar) is None:
        return own
    inputs, known = model.wiring.inputs_of([sensor, *model.pass_of(sensor)]), parent.card.sensor.inputs
    sides = [_sides_along(earlier, known, inputs)]
    sides += [_sides_along(own, inputs, inputs, alone=name) for name in inputs if name not in known]
    directions, offsets = (np.concatenate(parts, axis=-1) for parts in zip(*sides, strict=True))

    run = training.run(model, sensor)
    is_absent = run.present.numpy().repeat(SUMMARIES, axis=1) == 0
    points = summaries(run.features, model.settings).double().numpy() @ directions + offsets
    points[is_absent @ (directions != 0)] = 0  # a side with a missing input says nothing
    low, high = np.quantile(points, [_TAIL, 1 - _TAIL], axis=0)
    middle, reach = _around([-np.ones_like(low), low], [np.ones_like(high), high])

    state = np.zeros((2, 0))
    if parent.has_same_state and len(own.state_center) == len(earlier.state_center):
        centers = np.array([own.state_center, earlier.state_center])
        reaches = np.array([own.state_reach, earlier.state_reach])
        state = np.stack(_around(centers - reaches, centers + reaches))
    return Familiar(*(part.round(6).tolist() for part in (directions / reach, (offsets - middle) / reach, *state)))


def _sides_along(
    box: Familiar, names: list[str], inputs: list[str], alone: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The sides of a box over `names` that need only `inputs`, or only one `alone`, with the rows of `inputs`."""
    by_input = np.array(box.directions).reshape(len(names), SUMMARIES, -1)
    is_other = np.array([name not in (inputs if alone is None else [alone]) for name in names])
    is_kept = ~by_input[is_other].any(axis=(0, 1))
    rows = [by_input[names.index(name)] if name in names else np.zeros_like(by_input[0]) for name in inputs]
    return np.concatenate(rows)[:, is_kept], np.array(box.offsets)[is_kept]


def _around(lows: np.ndarray | list, highs: np.ndarray | list) -> tuple[np.ndarray, np.ndarray]:
    """The middle and half the width of what holds all these ranges."""
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    return (low + high) / 2, (high - low) / 2


def widened(earlier: Limits, own: Limits | None) -> Limits:
    """Whatever either saw is no fault. The age limit stays, since the model has learnt ages as shares of it."""
    if own is None or own.as_rate != earlier.as_rate:
        return earlier
    return replace(
        earlier,
        low=min(earlier.low, own.low),
        high=max(earlier.high, own.high),
        max_still=earlier.max_still and max(earlier.max_still, own.max_still or 0),
        rests=tuple(dict.fromkeys(earlier.rests + own.rests))[:16],
        max_quiet=max(earlier.max_quiet, own.max_quiet),
        max_leap=earlier.max_leap and max(earlier.max_leap, own.max_leap or 0),
    )


def with_parents_experience(card: SensorCard, parent: SensorCard) -> SensorCard:
    """With the parent's tolerance for what is novel, where it had data, and what it learnt of parking."""
    tolerance = max((level.uncertainty.tolerance for level in parent.levels if level.uncertainty), default=0.0)

    def as_tolerant(level: Level) -> Level:
        own = level.uncertainty
        return replace(level, uncertainty=own and replace(own, tolerance=max(own.tolerance, tolerance)))

    sensor, earlier = card.sensor, parent.sensor
    can_park = card.correctable and earlier.parking and earlier.parking.inputs <= set(sensor.inputs)
    visited = sensor.visited and earlier.visited and _visited_by_either(sensor.visited, earlier.visited)
    sensor = replace(sensor, visited=visited, parking=earlier.parking if can_park else None)
    return replace(card, sensor=sensor, levels=list(map(as_tolerant, card.levels)))


def _visited_by_either(own: Visited, earlier: Visited) -> Visited:
    ranges = {}
    for name, ends in own.ranges.items():
        both = [*ends, *earlier.ranges.get(name, ())]
        ranges[name] = min(both), max(both)

    def steps(of: Visited, name: str) -> np.ndarray:
        """Where the middle of each of its steps now lies."""
        middles = np.linspace(*of.ranges[name], 2 * STEPS + 1)[1::2]
        return steps_of(middles, *ranges[name]).clip(0, STEPS - 1).astype(int)

    grids = []
    for first, second in combinations(ranges, 2):
        grid = np.zeros((STEPS, STEPS), bool)
        for each in (each for each in (own, earlier) if {first, second} <= set(each.ranges)):
            rows, columns = np.nonzero(each.grid(first, second))
            grid[steps(each, first)[rows], steps(each, second)[columns]] = True
        grids.append(np.packbits(grid).tobytes().hex())
    return Visited(ranges, grids)
