"""How a sensor's value changes while the vehicle is off, learnt from the truths around each gap.

The value stays, or settles towards a constant or towards a line in one input at the restart. Each form is judged on
gaps that it was not fitted to, and the simplest that is about as good as the best is kept.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bundle.manifest import Band, Parking, Sensor
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.ticks.history import Limits

FEWEST_GAPS = 5
_GAPS_FOR_AN_INPUT = 8  # with fewer, one of the inputs fits by chance
_AS_GOOD = 1.1  # times the best error
_TIME_CONSTANTS = 120  # that are tried
_GAPS_IN_A_BIN, _MOST_BINS = 6, 4
_SHORTEST_SHARE = 0.8  # of the shortest gap seen: a shorter one is a silence
# A gap so many times longer than the longest seen says nothing, unless the value had settled by then.
_UNKNOWN_AFTER, _UNKNOWN_AFTER_SETTLING = 4, 30
_SETTLED = 3  # time constants
_NARROW, _PADDING = 0.1, 0.02  # of an input's training range
_UNUSUAL = 0.05  # the share of gaps that may lie outside a band, on each side


class Gap(NamedTuple):
    off: int  # ticks
    before: float  # the truth
    after: float
    at_stop: np.ndarray  # by input; NaN for one that is missing
    at_start: np.ndarray


class _Fit(NamedTuple):
    errors: np.ndarray  # by gap, when that is left out
    settles: float | None = None
    rest: float = 0.0
    input: str | None = None
    gain: float = 0.0

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


def learn_parking(gaps: Sequence[Gap], inputs: dict[str, Limits], blind: float, coverage: float) -> Parking | None:
    """The gaps have these `inputs`. `blind` is the half-width that says nothing. None if there are too few."""
    if len(gaps) < FEWEST_GAPS:
        return None
    offs, before, after = np.array([(gap.off, gap.before, gap.after) for gap in gaps], float).T
    at_stops, at_starts = np.array([gap.at_stop for gap in gaps]), np.array([gap.at_start for gap in gaps])
    fits = [_Fit(after - before), _settling(offs, before, after)]
    if len(gaps) >= _GAPS_FOR_AN_INPUT:
        columns = [(name, own) for name, own in zip(inputs, at_starts.T, strict=True) if np.ptp(own) > 0]
        following = [_settling(offs, before, after, own)._replace(input=name) for name, own in columns]
        fits += sorted(following, key=lambda fit: fit.rmse)[:1]
    best = min(fit.rmse for fit in fits)
    fit = next(fit for fit in fits if fit.rmse <= _AS_GOOD * best)
    knots, half_widths = _half_widths(offs, fit, blind, coverage)
    bands = _bands(at_stops, inputs), _bands(at_starts, inputs)
    return Parking(fit.settles, fit.rest, knots, half_widths, fit.input, fit.gain, *bands)


def _settling(offs: np.ndarray, before: np.ndarray, after: np.ndarray, followed: np.ndarray | None = None) -> _Fit:
    """For each time constant the fit is linear, so what leaving a gap out does to it has a closed form."""
    center = 0.0 if followed is None else float(followed.mean())
    terms = np.column_stack([np.ones(len(offs))] + ([] if followed is None else [followed - center]))
    time_constants = np.geomspace(max(offs.min() / 10, 1), 30 * offs.max(), _TIME_CONSTANTS)
    kept = np.exp(-offs / time_constants[:, None])  # (time constant, gap)
    design, wanted = (1 - kept)[..., None] * terms, after - before * kept
    inverse = np.linalg.pinv(design)
    weights = np.einsum("tpg,tg->tp", inverse, wanted)
    residuals = wanted - np.einsum("tgp,tp->tg", design, weights)
    freedom = np.maximum(1 - np.einsum("tgp,tpg->tg", design, inverse), 1e-9)  # one less each gap's leverage
    squares = (residuals**2).sum(axis=1)
    best_without = (squares[:, None] - residuals**2 / freedom).argmin(axis=0)
    errors = (residuals / freedom)[best_without, np.arange(len(offs))]
    best = squares.argmin()
    gain = 0.0 if followed is None else float(weights[best, 1])
    return _Fit(errors, float(time_constants[best]), float(weights[best, 0]) - gain * center, gain=gain)


def _half_widths(offs: np.ndarray, fit: _Fit, blind: float, coverage: float) -> tuple[list[int], list[float]]:
    """Against the time off. They never fall, and beyond the longest gap they rise to `blind`."""
    bins = np.array_split(np.argsort(offs), min(max(len(offs) // _GAPS_IN_A_BIN, 1), _MOST_BINS))
    deviations = NormalDist().inv_cdf((1 + coverage) / 2)
    knots = {round(_SHORTEST_SHARE * offs.min()): 0.0}
    for rows in bins:
        for_few = 1 + 2 / len(rows)  # near Student's t
        half_width = deviations * for_few * float(np.sqrt(np.mean(fit.errors[rows] ** 2)))
        middle = round(float(np.median(offs[rows])))
        knots[middle] = max(half_width, knots.get(middle, 0))
    knots[min(knots)] = list(knots.values())[min(1, len(knots) - 1)]
    longest = round(offs.max())
    has_settled = fit.settles is not None and longest > _SETTLED * fit.settles
    knots.setdefault(longest, 0)
    knots[longest * (_UNKNOWN_AFTER_SETTLING if has_settled else _UNKNOWN_AFTER)] = blind
    return list(knots), np.maximum.accumulate(list(knots.values())).tolist()


def _bands(values: np.ndarray, inputs: dict[str, Limits]) -> list[Band]:
    """From (gap, input): those that were nearly the same at each gap, as a speed is."""
    bands = []
    for (name, limits), own in zip(inputs.items(), values.T, strict=True):
        training_range = (limits.high - limits.low) / 2
        low, high = np.quantile(own, [_UNUSUAL, 1 - _UNUSUAL]).tolist()
        if high - low <= _NARROW * training_range:  # false if it was ever missing
            padding = max(_PADDING * training_range, (high - low) / 2)
            bands.append(Band(name, low - padding, high + padding))
    return bands


def describe_parking(sensor: Sensor, period: int) -> str:
    parking, unit = sensor.parking, f" {sensor.signal.unit}".rstrip()
    assert parking is not None
    if parking.settles is None:
        course = "keeps its value"
    else:
        rest = f"{parking.gain:.3g} * {parking.input} {parking.rest:+.3g}" if parking.input else f"{parking.rest:.4g}"
        course = f"settles towards {rest}{unit}, with a time constant of {_duration(parking.settles, period)}"
    shortest, longest = (_duration(ticks, period) for ticks in (parking.offs[0], parking.offs[-2]))
    signs = sorted({band.input for band in parking.before + parking.after})
    told = f"It tells parking from a silence by {', '.join(signs)}"
    if not signs:
        told = f"No input shows a stop, so any silence from {shortest} on is taken for parking"
    if parking.ambiguous_for:
        brief = _duration(parking.ambiguous_for, period)
        told = f"No input shows a stop, so a gap under {brief} leaves a wide interval unless the recording or run ends"
    return (
        f"While parked, {sensor.signal.name} {course}: to within {parking.half_widths[0]:.2g}{unit} after {shortest}, "
        f"and {parking.half_widths[-2]:.2g}{unit} after {longest}. {told}"
    )


def _duration(ticks: float, period: int) -> str:
    seconds = ticks * period / SECOND
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
