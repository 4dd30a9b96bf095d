"""Learns how a sensor's inputs follow from each other, so that the vehicle can tell when one contradicts the rest.

Each input gets two candidates: a regression spline (MARS) in the other inputs, which finds an offset, a gain or a
delay, and its own second difference, which finds noise. One is kept if it stays small on held-out drives.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgevs.data.examples import ExampleSource, Pick, thinned
from edgevs.data.limits import spread_out
from edgevs.data.splitting import Split
from edgevs.evaluation.probing import Probe
from edgevs.model.stored import Trained
from edgevs_runtime.bundle.manifest import CrossCheck, Factor, Term
from edgevs_runtime.serving.cross_checks import EXTENT_OF_SIDE, smoothed, smoothing_ticks
from edgevs_runtime.ticks.history import AGE, PRESENT, Limits, Window, streaks

MOST_INPUTS = 8  # of a sensor, the most relevant first
_MOST_TICKS, _FEWEST_TICKS = 100_000, 2000
_MODEST_OFFSET = 0.1  # of the training range
_MOST_TERMS = 16
_CHOOSING_TICKS = 8000
_GATE_WIDTH = 0.0203  # of the training range
_GATED_SHARES = 0.01, 0.3  # of the ticks
_WORTH_A_GATE = 1.3  # times the usual squared error
_KNOTS = (0.2, 0.5, 0.8)  # quantiles
_FOLDS, _FEWEST_FOLDS = 4, 3
_WORTH_A_TERM = 1.015  # times the held-out squared error
_RIDGE = 1e-6
_LONGEST_SPAN = 4  # windows; a longer mean would be wrong for long after a gap
_LEAST_TOLERANCE = 0.02  # of the input's training range


class _Caution(NamedTuple):
    """A tolerance is so many times a quantile of the level on held-out drives."""

    quantile: float
    room: float
    most: float  # of the training range. A check that needs more finds too little to be worth its false alarms


_OF_A_FIT, _OF_NOISE = _Caution(0.99, 1.5, 0.2), _Caution(0.999, 2.0, 0.1)

Factors = tuple[Factor, ...]  # on the scale of a sample, and with its places as inputs


class Sample(NamedTuple):
    """Ticks in the order of time."""

    windows: np.ndarray  # (tick, input, feature), less the middle of the limits, over the training range
    is_sound: np.ndarray  # (tick, input): there for a whole window
    folds: np.ndarray  # (tick,): drives that follow one another share one, since those of one day are alike


class _Sum(NamedTuple):
    """One that is near 0 while the inputs agree."""

    terms: dict[Factors, float]  # with their weights; the first is the input that is checked
    values: np.ndarray  # (tick,), with weights that were not fitted to that tick's drive
    unless: Factor | None = None

    @property
    def places(self) -> list[int]:
        factors = [factor for own in self.terms for factor in own] + ([self.unless] if self.unless else [])
        return list(dict.fromkeys(factor.input for factor in factors))


def with_cross_checks(trained: Trained, source: ExampleSource, split: Split) -> Trained:
    """For the sensors of `source`."""
    card, cards = trained.card, dict(trained.card.sensors)
    for name in source.sensors:
        own, checks = cards[name], []
        inputs = {each: card.inputs[each].limits for each in own.sensor.inputs[:MOST_INPUTS]}
        if checked := inputs_that_matter(trained, name, inputs):
            sample = sample_of(replace(source, signals=inputs), split)
            checks = learn_cross_checks(sample, inputs, checked, source.window, smoothing_ticks(card.period_us))
        cards[name] = replace(own, sensor=replace(own.sensor, cross_checks=checks))
    return replace(trained, card=replace(card, sensors=cards))


def inputs_that_matter(trained: Trained, sensor: str, inputs: dict[str, Limits]) -> list[str]:
    """Those in which a modest offset would cost more than the sensor's usual error. Other checks only cry wolf."""
    probe, error = Probe(trained, sensor), trained.card.sensors[sensor].sensor.validation.rmse

    def effect_of(name: str) -> float:
        shifted, limits = probe.windows.copy(), inputs[name]
        own = shifted[:, probe.inputs.index(name)]
        own[:, :AGE] += _MODEST_OFFSET * (limits.high - limits.low) / 2 * own[:, PRESENT:]
        return probe.effect(shifted)

    return [name for name in inputs if effect_of(name) > error]


def sample_of(source: ExampleSource, split: Split) -> Sample:
    stretches = sorted(split.everything, key=lambda each: (each.drive, each.start))
    shape = source.window.ticks - 1, len(source.sensors)
    picks = [
        Pick(each, np.zeros((len(each) + shape[0], shape[1]), np.float32), np.arange(len(each)))
        for each in spread_out(stretches, _MOST_TICKS)
    ]
    examples = source.assemble(picks, stride=0, is_complete=True)
    low, high = np.array([(x.low, x.high) for x in source.signals.values()]).T[..., None]
    runs = streaks(examples.windows[..., PRESENT] > 0, np.zeros(len(low), np.intp))
    groups, ranks = np.unique(examples.groups, return_inverse=True)
    scaled = (examples.windows - (low + high) / 2) / ((high - low) / 2)
    return Sample(scaled.astype(np.float32), runs >= source.window.ticks, ranks * _FOLDS // len(groups))


def learn_cross_checks(
    sample: Sample, inputs: dict[str, Limits], checked: list[str], window: Window, smoothing: float
) -> list[CrossCheck]:
    places, rows = _together(sample)
    if not places:
        return []
    spans = [window.ticks + place for place, span in enumerate(window.spans) if span <= _LONGEST_SPAN * window.ticks]
    newest = window.ticks - 1
    steady, some = spans[0] if spans else newest, sample.windows[thinned(rows, _CHOOSING_TICKS)]
    factors = [Factor(p, feature, 0.0) for p in places for feature in sorted({0, newest, steady, *spans[-1:]})]
    for place in places:
        knots = np.unique(np.quantile(some[:, place, steady], _KNOTS)).tolist()
        factors += [Factor(place, steady, knot, side) for knot in knots for side in (-1, 1)]
    gates = _gates(some, places, steady)
    checks = []
    for place in (place for place in places if list(inputs)[place] in checked):
        others, own_gates = ([factor for factor in each if factor.input != place] for each in (factors, gates))
        found = [(_relation(sample, rows, Factor(place, steady, 0.0), others, own_gates), _OF_A_FIT)] if others else []
        if window.ticks >= 3:
            bend: dict[Factors, float] = {(Factor(place, newest - back, 0.0),): w for back, w in enumerate([1, -2, 1])}
            found.append((_Sum(bend, _columns(sample.windows, list(bend)) @ list(bend.values())), _OF_NOISE))
        for near_zero, caution in found:
            tolerance = _tolerance(sample, near_zero, smoothing, caution)
            if tolerance <= caution.most:
                checks.append(_in_units(near_zero, tolerance, list(inputs.items())))
    return checks


def _together(sample: Sample) -> tuple[list[int], np.ndarray]:
    """The inputs that are there together often enough, the most relevant first, and the ticks at which they are."""
    places, are_there = list[int](), np.ones(len(sample.folds), bool)
    for place, is_sound in enumerate(sample.is_sound.T):
        with_it = are_there & is_sound
        if with_it.sum() >= _FEWEST_TICKS and len(np.unique(sample.folds[with_it])) >= _FEWEST_FOLDS:
            places, are_there = [*places, place], with_it
    return places, np.flatnonzero(are_there)


def _gates(windows: np.ndarray, places: list[int], feature: int) -> list[Factor]:
    """Factors that are 0 except while an input rests at its lowest, as a speed does in a standing vehicle."""
    gates = [Factor(place, feature, _GATE_WIDTH - 0.5, -1) for place in places]
    return [gate for gate in gates if _GATED_SHARES[0] < _is_shut(windows, gate).mean() < _GATED_SHARES[1]]


def _is_shut(windows: np.ndarray, gate: Factor) -> np.ndarray:
    return windows[:, gate.input, gate.feature] < gate.knot


def _relation(sample: Sample, rows: np.ndarray, target: Factor, factors: list[Factor], gates: list[Factor]) -> _Sum:
    """It leaves out a state of rest in which the inputs are much less related, since that can last."""

    def fitted_to(own: np.ndarray) -> _Sum:
        ordered = _in_order_of_use(sample.windows[thinned(own, _CHOOSING_TICKS)], (target,), factors)
        return _fitted(sample, own, (target,), ordered)

    whole = fitted_to(rows)
    squares, shut = whole.values[rows] ** 2, [_is_shut(sample.windows, gate)[rows] for gate in gates]
    at_rest = [squares[is_shut].mean() for is_shut in shut]
    if not gates or max(at_rest) <= _WORTH_A_GATE * squares.mean():
        return whole
    worst = int(np.argmax(at_rest))
    return fitted_to(rows[~shut[worst]])._replace(unless=gates[worst])


def _columns(windows: np.ndarray, terms: Sequence[Factors]) -> np.ndarray:
    """(tick, term)."""
    columns = np.ones((len(terms), len(windows)))
    for column, factors in zip(columns, terms, strict=True):
        for factor in factors:
            column *= np.clip(windows[:, factor.input, factor.feature] - factor.knot, *EXTENT_OF_SIDE[factor.side])
    return columns.T


def _in_order_of_use(windows: np.ndarray, target: Factors, factors: list[Factor]) -> list[Factors]:
    """One product of two factors after the other, each of which lowers the squared error most."""
    singles: list[Factors] = [(), *((factor,) for factor in factors)]
    basis, residual = _columns(windows, singles), _columns(windows, [target])[:, 0]
    # Matrices are (single, single), and so have an entry for every product without ever forming it.
    sizes = (basis**2).T @ basis**2
    unexplained, overlaps = sizes.copy(), basis.T @ (basis * residual[:, None])
    directions, chosen, (one, other) = np.zeros((len(basis), 0)), list[Factors](), (0, 0)
    while len(chosen) < _MOST_TERMS:
        direction = basis[:, one] * basis[:, other]
        direction -= directions @ (directions.T @ direction)
        direction /= np.linalg.norm(direction)
        directions = np.column_stack([directions, direction])
        along = basis.T @ (basis * direction[:, None])
        unexplained -= along**2
        overlaps -= along * (direction @ residual)
        is_new = unexplained > _RIDGE * (sizes + 1)
        if not is_new.any():
            break
        gains = np.where(is_new, overlaps**2 / np.maximum(unexplained, _RIDGE), -1)
        one, other = divmod(int(gains.argmax()), len(singles))
        chosen.append(singles[one] + singles[other])
    return chosen


def _fitted(sample: Sample, rows: np.ndarray, target: Factors, ordered: list[Factors]) -> _Sum:
    """With as many terms as pay on held-out drives."""
    terms = [target, (), *ordered]
    columns = _columns(sample.windows, terms)
    by_fold = (columns[rows[sample.folds[rows] == fold]] for fold in range(_FOLDS))
    grams = np.array([own.T @ own for own in by_fold])
    whole = grams.sum(axis=0)

    def cost(count: int) -> float:
        weights = _weights(whole - grams, count)
        return float(np.einsum("fi,fij,fj->", weights, grams[:, :count, :count], weights)) * _WORTH_A_TERM**count

    count = min(range(2, len(terms) + 1), key=cost)
    held_out = (columns[:, :count] * _weights(whole - grams, count)[sample.folds]).sum(axis=1)
    return _Sum(dict(zip(terms[:count], _weights(whole, count).tolist(), strict=True)), held_out)


def _weights(grams: np.ndarray, count: int) -> np.ndarray:
    """Of the first columns: 1 for the target, which comes first, and the negated least squares for the others."""
    ridge = _RIDGE * grams[..., 1:2, 1:2] * np.eye(count - 1)
    fit = np.linalg.solve(grams[..., 1:count, 1:count] + ridge, grams[..., 1:count, :1])[..., 0]
    return np.concatenate([np.ones_like(fit[..., :1]), -fit], axis=-1)


def _tolerance(sample: Sample, near_zero: _Sum, smoothing: float, caution: _Caution) -> float:
    counts = sample.is_sound[:, near_zero.places].all(axis=1)
    if near_zero.unless:
        counts &= ~_is_shut(sample.windows, near_zero.unless)
    levels = smoothed(np.abs(near_zero.values * counts)[:, None], 0.0, smoothing)
    return max(caution.room * float(np.quantile(levels[counts], caution.quantile)), _LEAST_TOLERANCE)


def _in_units(near_zero: _Sum, tolerance: float, inputs: list[tuple[str, Limits]]) -> CrossCheck:
    places = near_zero.places
    middles = [(limits.low + limits.high) / 2 for _, limits in inputs]
    ranges = [(limits.high - limits.low) / 2 for _, limits in inputs]
    unit = ranges[places[0]]

    def converted(factor: Factor) -> Factor:
        knot = middles[factor.input] + factor.knot * ranges[factor.input]
        return replace(factor, input=places.index(factor.input), knot=knot)

    terms = tuple(
        Term(weight * unit / math.prod(ranges[each.input] for each in factors), tuple(map(converted, factors)))
        for factors, weight in near_zero.terms.items()
        if factors
    )
    names, offset = tuple(inputs[place][0] for place in places), unit * near_zero.terms.get((), 0.0)
    return CrossCheck(names, terms, offset, unit * tolerance, near_zero.unless and converted(near_zero.unless))
