"""What a sensor's estimates are worth, measured on validation examples: errors, intervals, and the cost of losses."""

import math
from collections.abc import Mapping

import numpy as np

from edgevs.evaluation.validation import Validation
from edgevs.model.card import Level, Silence
from edgevs.model.transformer import Transformer
from edgevs_runtime.bundle.manifest import Interval
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.replay.traces import rms

# Validation also chose the inputs and when to stop, so its errors flatter. docs/method.md has the measurement.
MARGIN = 1.25
_BINS, _ROWS_PER_BIN = 5, 60
_POOLING = 0.3  # how far each bin's width is drawn to the overall one, since few drives fill a bin
_MOST_ALLOWANCE, _MOST_FOLDS = 3.0, 8
_EVERY_LEVEL_UP_TO = 16


def covering(errors: np.ndarray, coverage: float) -> float:
    """The split-conformal quantile of the errors' sizes."""
    sizes = np.sort(np.abs(errors[~np.isnan(errors)]))
    return float(sizes[min(math.ceil((len(sizes) + 1) * coverage), len(sizes)) - 1]) if len(sizes) else math.nan


def allowance(errors: np.ndarray, groups: np.ndarray, coverage: float) -> float:
    """How much wider an interval must be to cover a drive that it was not measured on, found by leaving each out."""
    groups = np.unique(groups, return_inverse=True)[1] % _MOST_FOLDS
    if len(names := np.unique(groups)) < 2:
        return 1.0
    ratios = [errors[groups == name] / max(covering(errors[groups != name], coverage), 1e-30) for name in names]
    return min(max(covering(np.concatenate(ratios), coverage), 1.0), _MOST_ALLOWANCE)


def half_widths(
    estimates: np.ndarray, errors: np.ndarray, groups: np.ndarray, coverage: float
) -> tuple[list[float], list[float]]:
    """Knots and widths of a line through bins of the estimate, scaled so that it covers what it should."""
    overall = max(covering(errors, coverage), 1e-12)
    bins = np.array_split(np.argsort(estimates, kind="stable"), min(_BINS, max(1, len(errors) // _ROWS_PER_BIN)))
    by_knot = {float(np.median(estimates[rows])): covering(errors[rows], coverage) for rows in bins}
    knots, widths = list(by_knot), (1 - _POOLING) * np.array(list(by_knot.values())) + _POOLING * overall
    scaled = errors / np.interp(estimates, knots, widths)
    widths *= max(covering(scaled, coverage), 1.0) * allowance(scaled, groups, coverage)
    return knots, (MARGIN * widths).tolist()


class Calibration:
    def __init__(self, model: Transformer, validation: Validation, sensor: str, signals: Mapping[str, Signal]) -> None:
        self._model, self._validation, self._sensor, self._signals = model, validation, sensor, signals
        self._pass = model.wiring.pass_of(sensor)
        self._inputs = model.wiring.inputs_of(self._pass)
        self._coverage = model.settings.coverage
        self._rows = validation.rows(sensor)
        self._truth = validation.truth(sensor, self._rows)
        self._groups = validation.examples.groups[self._rows]
        self._mean = float(model.scaler.center[model.index["sensor", sensor]])
        self._silent = {message: self._errors_without(names) for message, names in self._grouped("message").items()}

    def levels(self) -> list[Level]:
        """For each number of inputs. Among very many, only some numbers are measured."""
        most = max(len(self._model.wiring.inputs[name]) for name in self._pass)
        counts = [n for n in range(1, most + 1) if n <= _EVERY_LEVEL_UP_TO or n == most or n & (n - 1) == 0]
        by_missing = self._by_missing()
        return [self._level(count, by_missing) for count in counts]

    def silences(self) -> list[Silence]:
        silences = []
        for kind in ("message", "ecu"):
            for name, names in self._grouped(kind).items():
                errors = self._silent[name] if kind == "message" else self._errors_without(names)
                silences.append(Silence(kind, name, len(names), _rms_of_known(errors)))
        return sorted(silences, key=lambda silence: -(math.inf if silence.rmse is None else silence.rmse))

    def _grouped(self, by: str) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in self._inputs:
            if key := getattr(self._signals[name], by) or (name if by == "message" else ""):
                groups.setdefault(key, []).append(name)
        return groups

    def _errors_without(self, names: list[str]) -> np.ndarray:
        return self._validation.estimate(self._model, self._sensor, self._rows, names) - self._truth

    def _or_widest(self, errors: np.ndarray) -> float:
        """Where nothing could be measured, an interval as wide as the mean would need."""
        errors = self._truth - self._mean if np.isnan(errors).all() else errors
        known = ~np.isnan(errors)
        return MARGIN * covering(errors, self._coverage) * allowance(errors[known], self._groups[known], self._coverage)

    def _by_missing(self) -> list[float]:
        """With random sets of 1, 2, ... messages missing."""
        messages = list(self._silent)
        owner = np.array([messages.index(self._signals[name].message or name) for name in self._inputs])
        order = np.random.default_rng(0).random((len(self._rows), len(messages))).argsort(axis=1)[:, owner]
        counts = sorted({max(1, round(share * (len(messages) - 1))) for share in (0, 0.15, 0.3, 0.5, 0.75, 1)})
        estimates = [
            self._validation.estimate(self._model, self._sensor, self._rows, kept=order >= count) for count in counts
        ]
        widths = np.maximum.accumulate([self._or_widest(each - self._truth) for each in estimates])
        return np.interp(np.arange(1, len(messages) + 1), counts, widths).tolist()

    def _level(self, count: int, by_missing: list[float]) -> Level:
        inputs = self._model.wiring.inputs_of(self._pass, count)
        without, rows, truth = [name for name in self._inputs if name not in inputs], self._rows, self._truth
        estimates = self._validation.estimate(self._model, self._sensor, rows, without)
        if np.isnan(estimates).all():
            estimates = np.full(len(rows), self._mean)
        # The usual width is that with all inputs there, if validation has enough of those.
        usable = self._validation.present(inputs, rows).all(axis=1)
        usable = usable if usable.mean() > 0.25 else ~np.isnan(estimates)
        knots, widths = half_widths(
            estimates[usable], (estimates - truth)[usable], self._groups[usable], self._coverage
        )
        if_silent = [self._or_widest(self._silent[self._signals[name].message or name]) for name in inputs]
        if (
            without
        ):  # a cheaper level has fewer stand-ins: losing one of its messages is like losing all that it lacks too
            lacking = len(self._silent) - len({self._signals[name].message or name for name in inputs})
            by_missing = [max(width, *if_silent[:1]) for width in by_missing[lacking:]]
            if_silent = [max(width, by_missing[0]) for width in if_silent]
        errors = (estimates - truth)[~np.isnan(estimates)]
        return Level(count, rms(errors), float(np.abs(errors).mean()), Interval(knots, widths, if_silent, by_missing))


def _rms_of_known(errors: np.ndarray) -> float | None:
    known = errors[~np.isnan(errors)]
    return rms(known) if len(known) else None
