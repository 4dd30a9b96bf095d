"""What a sensor loses when it sees nothing for a while: in a silence, and while the vehicle is parked."""

import logging
import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from edgevs.data.examples import ExampleSource
from edgevs.data.splitting import Stretch
from edgevs.evaluation.gaps import Segment, around_gaps, measured_gaps, segments_of
from edgevs.evaluation.parking import FEWEST_GAPS, describe_parking, learn_parking
from edgevs.evaluation.probing import Probe
from edgevs.model.card import SensorCard
from edgevs.model.stored import Trained
from edgevs_runtime.base.errors import counted
from edgevs_runtime.bundle.manifest import Input, Recovery, Sensor, with_operands

log = logging.getLogger("edgevs")
_MOST_TRUTHS, _LONGEST_STRETCH = 8_000_000, 200_000  # ticks times sensors, and ticks
_LAGS = 24
_FEWEST_PAIRS = 20
_MOVES_WITHIN = 0.99  # the share of a truth's moves that the margin is to cover
_YOUNG_SHARE = 0.25  # of the largest margin
_YOUNG_ERRORS = 3  # times the validation error: a smaller margin does not make a reading young
_REACH_SHARE = 0.25  # of the longest mean: the time constant with which the means forget a fault
_SOON_OVERDUE = 0.14  # of ten cycles: one late frame is jitter, and two are a gap
_NEGLIGIBLE = 0.3  # of the validation error


def with_recovery(trained: Trained, source: ExampleSource, same_vehicle: bool) -> Trained:
    """Gives the sensors of `source` their recovery, and their parking where that can be learnt."""
    corpus, cards = source.corpus, dict(trained.card.sensors)
    segments = [segments_of(corpus, drive, next(iter(source.sensors))) for drive in range(len(corpus.drives))]
    pairs = around_gaps(corpus, segments, same_vehicle)
    truths = _some_truths(source, [segment for own in segments for segment in own])
    for column, name in enumerate(source.sensors):
        card = cards[name]
        if card.warm_up is None:
            recovery = _of_means(trained, name)
        else:
            recovery = _of_state(card, [own[:, column] for own in truths], trained)
        cards[name] = replace(card, sensor=replace(card.sensor, recovery=recovery))
        if pairs or same_vehicle:
            cards[name] = replace(card, sensor=_with_parking(cards[name], source, pairs, trained, same_vehicle))
    inputs = trained.card.inputs | _inputs_that_may_not_be_late(trained, list(source.sensors))
    return replace(trained, card=replace(trained.card, sensors=cards, inputs=inputs))


def _inputs_that_may_not_be_late(trained: Trained, sensors: list[str]) -> dict[str, Input]:
    """A state that keeps for no tick is also thrown by a value that is held for a few."""
    card, strict = trained.card, {}
    for name in sensors:
        own = card.sensors[name]
        if own.warm_up is not None and not trained.model.memory(name, 1, own.warm_up, card.period_us).keeps:
            for signal in with_operands(own.sensor.inputs, card.inputs):
                entry = card.inputs[signal]
                strict[signal] = replace(entry, limits=replace(entry.limits, overdue_share=_SOON_OVERDUE))
    return strict


def _with_parking(
    card: SensorCard, source: ExampleSource, pairs: list[tuple[Segment, Segment]], trained: Trained, is_asked: bool
) -> Sensor:
    sensor, name = card.sensor, card.sensor.signal.name
    assert sensor.recovery is not None
    if card.correctable is None or sensor.classes:
        if is_asked:
            reason = "it is a class" if sensor.classes else "it has no state that can be told a value"
            log.info("%s carries nothing over parking, since %s", name, reason)
        return sensor
    own = source.with_signals(sensor.inputs)
    gaps = measured_gaps(own, name, pairs)
    parking = learn_parking(gaps, dict(own.signals), sensor.recovery.blind, trained.card.settings.coverage)
    is_only_between_drives = all(earlier.drive != later.drive for earlier, later in pairs)
    if parking and not (parking.before or parking.after) and is_only_between_drives:
        parking = replace(parking, ambiguous_for=max(map(len, source.corpus.drives)))
    sensor = replace(sensor, parking=parking or sensor.parking)
    if parking:
        log.info("%s. That is from %s", describe_parking(sensor, trained.card.period_us), counted(len(gaps), "gap"))
    elif is_asked:
        found = counted(len(gaps), "gap")
        log.warning("%s has a truth around %s, and learning its parking takes %d. Add drives", name, found, FEWEST_GAPS)
    return sensor


def _some_truths(source: ExampleSource, segments: list[Segment]) -> list[np.ndarray]:
    """(tick, sensor), of segments from all over the data."""
    stretches = [Stretch(each.drive, each.start, min(each.stop, each.start + _LONGEST_STRETCH), 0) for each in segments]
    step = math.ceil(sum(map(len, stretches)) * len(source.sensors) / _MOST_TRUTHS)
    return [source.truths(stretch)[source.window.ticks - 1 :] for stretch in stretches[::step]]


def _of_state(card: SensorCard, truths: list[np.ndarray], trained: Trained) -> Recovery:
    """A state that is held is off by as much as the truth has moved, and forgets that as it does a correction."""
    moves = _moves([_filled(own) for own in truths if not np.isnan(own).all()])
    unrelated = _deviations(trained) * math.sqrt(2) * card.sensor.validation.mean_rmse
    blind = max([unrelated, *moves.values()])
    # Nothing is known of a gap that is longer than the drives.
    grows = min([max(moves, default=1), *(lag * blind / move for lag, move in moves.items() if move)])
    warm_up, lasts = card.warm_up or 0, card.correctable.lasts if card.correctable else 0
    of_means = _REACH_SHARE * trained.card.settings.window.reach
    fades = max(warm_up, lasts, of_means, 1)
    young_share = max(_YOUNG_SHARE, math.exp(-warm_up / fades))  # never young for longer than after a cold start
    young_above = max(young_share * blind, _YOUNG_ERRORS * card.sensor.validation.rmse)
    return Recovery(blind, max(grows, 1), fades, young_above)


def _filled(truths: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(truths))
    return np.interp(np.arange(known[0], known[-1] + 1), known, truths[known])


def _moves(truths: list[np.ndarray]) -> dict[int, float]:
    """How far the truth moves within so many ticks."""
    longest = max(map(len, truths), default=0) - _FEWEST_PAIRS
    lags = np.unique(np.geomspace(1, longest, _LAGS).astype(int)).tolist() if longest >= 1 else []
    moves = {}
    for lag in lags:
        steps = np.concatenate([own[lag:] - own[:-lag] for own in truths])
        moves[lag] = float(np.quantile(np.abs(steps[:: max(len(steps) // 100_000, 1)]), _MOVES_WITHIN))
    return moves


def _of_means(trained: Trained, name: str) -> Recovery:
    """Without a state, all that is lost is the means. After a gap they cover only the ticks since."""
    card, probe, lost = trained.card, Probe(trained, name), {}
    window, windows = card.settings.window, probe.windows
    for place in range(0, len(window.spans), 2):
        ticks, feature = ([window.ticks, *window.spans])[place], window.ticks + place
        restarted = windows.copy()
        since = windows[..., feature - 1] if place else windows[..., : window.ticks].mean(axis=-1)
        restarted[..., feature : window.ticks + len(window.spans)] = since[..., None]
        lost[ticks] = _deviations(trained) * probe.effect(restarted)
    error = card.sensors[name].sensor.validation.rmse
    blind = math.e * max(lost.values(), default=0)  # so that it is enough for a whole time constant
    felt = [ticks / math.log(blind / width) for ticks, width in lost.items() if width > _NEGLIGIBLE * error]
    fades = max([window.ticks, *felt])
    return Recovery(blind, min(fades, window.coast + 1), fades, max(blind, _YOUNG_ERRORS * error))


def _deviations(trained: Trained) -> float:
    """Standard deviations in a half-width."""
    return NormalDist().inv_cdf((1 + trained.card.settings.coverage) / 2)
