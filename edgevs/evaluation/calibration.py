"""What a sensor's estimates are worth, measured on held-out data: errors, intervals, and the cost of lost inputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from edgevs.evaluation.alarms import calibrate_alarm
from edgevs.evaluation.held_out import HeldOut
from edgevs.evaluation.intervals import factor_when_told, fit_uncertainty, half_widths, safe_width, widths_by
from edgevs.evaluation.validation import Run
from edgevs.model.card import Familiar, Level, Silence, Uncertainty
from edgevs.model.novelty import Novelty
from edgevs_runtime.bundle.manifest import Alarm, Interval
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.replay.traces import rms
from edgevs_runtime.serving.intervals import Curves
from edgevs_runtime.ticks.derived import operands_of

_EVERY_LEVEL_UP_TO = 16
_SHARES_MISSING = (0, 0.15, 0.3, 0.5, 0.75, 1)


class Calibration:
    """`familiars` has, for each fold, what its model saw in training; it is empty for a model with no spread."""

    def __init__(
        self, held: HeldOut, familiars: Sequence[Familiar], signals: Mapping[str, Signal], formulas: Mapping[str, str]
    ) -> None:
        self._held, self._familiars, self._signals, self._formulas = held, familiars, signals, formulas
        model = held.folds[0].model
        self._settings, self._wiring = model.settings, model.wiring
        self._pass = model.wiring.pass_of(held.sensor)
        self._inputs = model.wiring.inputs_of(self._pass)
        self._own_order = model.wiring.inputs_of([held.sensor, *self._pass])
        self._silent = {message: self._errors_without(names) for message, names in self._grouped("message").items()}
        self._if_silent = {message: self._or_widest(errors) for message, errors in self._silent.items()}

    def levels(self) -> list[Level]:
        """For each number of inputs. Among very many, only some numbers are measured."""
        most = max(len(self._wiring.inputs[name]) for name in self._pass)
        counts = [n for n in range(1, most + 1) if n <= _EVERY_LEVEL_UP_TO or n == most or n & (n - 1) == 0]
        by_missing = self._by_missing()
        levels = [self._level(count, by_missing) for count in counts]
        if not self._held.is_correctable or (whole := levels[-1].uncertainty) is None:
            return levels
        factor = self._factor_when_told(whole)
        return [
            replace(own, uncertainty=own.uncertainty and replace(own.uncertainty, when_told=factor)) for own in levels
        ]

    def _factor_when_told(self, uncertainty: Uncertainty) -> float:
        held, runs = self._held, self._held.runs(is_told=True)
        errors = np.concatenate([run.values for run in runs]) - held.truth
        told = np.concatenate([run.told.numpy() for run in runs if run.told is not None])
        widths = widths_by(uncertainty, *self._uncertainties(runs))
        return factor_when_told(errors / widths, told, held.groups, self._settings.coverage)

    def silences(self) -> list[Silence]:
        silences = []
        for kind in ("message", "ecu"):
            for name, names in self._grouped(kind).items():
                errors = self._silent[name] if kind == "message" else self._errors_without(names)
                silences.append(Silence(kind, name, len(names), _rms_of_known(errors[self._held.is_first])))
        return sorted(silences, key=lambda silence: -(math.inf if silence.rmse is None else silence.rmse))

    def alarm(self, every_tick: HeldOut, level: Level, warm_up: int) -> Alarm | None:
        """The watch's thresholds, from just the readings that it would compare."""
        runs = every_tick.runs()
        values = np.concatenate([run.values for run in runs])
        widths = Curves([level.interval]).at(np.nan_to_num(values)[:, None])[:, 0]
        if level.uncertainty is not None:
            expected, distances = self._uncertainties(runs)
            widths = widths_by(level.uncertainty, expected, distances)
            widths[distances > level.uncertainty.tolerance] = np.nan
        ends = np.cumsum([len(rows) for rows in every_tick.rows])[:-1]
        by_fold = np.split(np.stack([every_tick.truth - values, widths]), ends, axis=1)
        traces = []
        for fold, rows, figures in zip(every_tick.folds, every_tick.rows, by_fold, strict=True):
            follows = fold.validation.examples.follows
            series = np.full((2, len(follows)), np.nan)
            series[:, rows] = figures
            traces += [
                (run[0, warm_up:], run[1, warm_up:]) for run in np.split(series, np.flatnonzero(~follows), axis=1)
            ]
        return calibrate_alarm(traces, every_tick.folds[0].validation.source.corpus.period)

    def _message(self, name: str) -> str:
        return self._signals[name].message or name

    def _senders(self, name: str, by: str) -> list[str]:
        """The messages or ECUs whose silence takes this input away. A derived one goes with any of its operands."""
        sources = operands_of(self._formulas.get(name, "")) or [name]
        keys = (self._message(source) if by == "message" else self._signals[source].ecu for source in sources)
        return list(dict.fromkeys(filter(None, keys)))

    def _grouped(self, by: str) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in self._inputs:
            for key in self._senders(name, by):
                groups.setdefault(key, []).append(name)
        return groups

    def _errors_without(self, names: list[str]) -> np.ndarray:
        return self._held.values(names) - self._held.truth

    def _or_widest(self, errors: np.ndarray) -> float:
        """Where nothing could be measured, an interval as wide as the mean would need."""
        errors = self._held.truth - self._held.mean if np.isnan(errors).all() else errors
        return safe_width(errors, self._held.groups, self._settings.coverage)

    def _by_missing(self) -> list[float]:
        """With random sets of 1, 2, ... messages missing. A state needs each to stay missing for a whole run."""
        messages, held = list(dict.fromkeys(map(self._message, self._inputs))), self._held
        owners = [messages.index(self._message(name)) for name in self._own_order]
        orders, random = [], np.random.default_rng(0)
        for fold in held.folds:
            has_state = held.sensor in self._wiring.remembering and held.sensor not in self._wiring.waiting
            runs = np.cumsum(~(fold.validation.examples.follows & has_state)) - 1
            orders.append(random.random((runs[-1] + 1, len(messages))).argsort(axis=1)[runs][:, owners])
        counts = sorted({max(1, round(share * (len(messages) - 1))) for share in _SHARES_MISSING})
        widths = []
        for count in counts:
            values = [
                fold.validation.run(fold.model, held.sensor, kept=order >= count).values
                for fold, order in zip(held.folds, orders, strict=True)
            ]
            widths.append(self._or_widest(np.concatenate(values) - held.truth))
        return np.interp(np.arange(1, len(messages) + 1), counts, np.maximum.accumulate(widths)).tolist()

    def _level(self, count: int, by_missing: list[float]) -> Level:
        held, inputs = self._held, self._wiring.inputs_of(self._pass, count)
        runs = held.runs([name for name in self._inputs if name not in inputs])
        values = np.concatenate([run.values for run in runs])
        if np.isnan(values[held.is_first]).all():
            values = np.full(len(values), held.mean)
        errors = values - held.truth
        # The usual width is that with all inputs there, if there are enough such rows.
        usual = np.asarray(held.present(inputs).all(axis=1))
        usual = usual if usual.mean() > 0.25 else ~np.isnan(values)
        knots, widths, uncertainty = self._usual_widths(runs, values, usual)
        interval = Interval(knots, widths, *self._least_widths(inputs, by_missing))
        reported = errors[held.is_first & ~np.isnan(errors)]
        return Level(count, rms(reported), float(np.abs(reported).mean()), interval, uncertainty)

    def _usual_widths(
        self, runs: list[Run], values: np.ndarray, rows: np.ndarray
    ) -> tuple[list[float], list[float], Uncertainty | None]:
        held, coverage = self._held, self._settings.coverage
        errors, groups = (values - held.truth)[rows], held.groups[rows]
        if not self._familiars:
            return *half_widths(values[rows], errors, groups, coverage), None
        expected, distances = self._uncertainties(runs)
        return [held.mean], [0.0], fit_uncertainty(errors, expected[rows], distances[rows], groups, coverage)

    def _uncertainties(self, runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
        """The error that each fold's model expected, and how far it was from what it knew."""
        expected = np.concatenate([run.spreads for run in runs if run.spreads is not None])
        distances = [
            Novelty(familiar, self._settings, range(len(self._own_order)))(run.features, run.present, run.states)
            for familiar, run in zip(self._familiars, runs, strict=True)
        ]
        return np.nan_to_num(expected, nan=self._held.deviation), np.concatenate(distances)[:, 0].astype(float)

    def _least_widths(self, inputs: list[str], by_missing: list[float]) -> tuple[list[float], list[float]]:
        if_silent = [max(self._if_silent[key] for key in self._senders(name, "message")) for name in inputs]
        if len(inputs) == len(self._inputs):
            return if_silent, by_missing
        # A cheaper level has fewer stand-ins: losing one of its messages is like losing all that it lacks too.
        lacking = len(by_missing) - len(set(map(self._message, inputs)))
        by_missing = [max(width, if_silent[0]) for width in by_missing[lacking:]]
        return [max(width, by_missing[0]) for width in if_silent], by_missing


def _rms_of_known(errors: np.ndarray) -> float | None:
    known = errors[~np.isnan(errors)]
    return rms(known) if len(known) else None
