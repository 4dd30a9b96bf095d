"""The card of each sensor of a model: all that is measured about it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgevs.data.limits import truth_age
from edgevs.evaluation.advice import advise
from edgevs.evaluation.audit import audit
from edgevs.evaluation.baseline import Sample, fit_linear
from edgevs.evaluation.calibration import Calibration
from edgevs.evaluation.held_out import Fold, HeldOut, gain
from edgevs.evaluation.inheritance import Parent, familiar_to_either
from edgevs.evaluation.sampling import period_advice
from edgevs.evaluation.validation import Validation
from edgevs.evaluation.warming import correctable, restarted, warm_up_ticks
from edgevs.model.card import Leak, SensorCard
from edgevs_runtime.bundle.manifest import Accuracy, Linear, Sensor
from edgevs_runtime.bundle.visited import measure_visited
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.replay.traces import rms
from edgevs_runtime.ticks.history import PRESENT

CHECK_WINDOWS, _TICKS_IN_A_ROW = 48, 256
_LEADING_INPUTS = 3
_HARMLESS = 0.02  # of the squared error


def describe(
    folds: Sequence[Fold],
    learnt: Sequence[Validation],
    every_tick: Sequence[Fold],
    name: str,
    parent: Parent | None,
    is_cut_short: bool,
) -> SensorCard:
    """`learnt` has, for each fold, examples of the data that its model was trained on. The relevance is left open."""
    held, model, source = HeldOut(folds, name), folds[0].model, learnt[0].source
    inputs, signals, limits = model.wiring.inputs[name], source.corpus.signals, source.sensors[name]
    own_runs = [examples.run(fold.model, name) for fold, examples in zip(folds, learnt, strict=True)]
    familiars = [
        familiar_to_either(fold.model, examples, name, parent)
        for fold, examples, run in zip(folds, learnt, own_runs, strict=True)
        if run.spreads is not None
    ]
    calibration = Calibration(held, familiars, signals, source.corpus.formulas)
    levels, values = calibration.levels(), held.values()
    linear, accuracy = _accuracy(held, values, learnt[0], inputs)
    warm_up, correction, corrected_rmse = None, None, None
    if name in model.wiring.remembering:
        restarts, stride = restarted(held), model.stride_of(name)
        warm_up = 0 if name in model.wiring.waiting else warm_up_ticks(restarts.cold, restarts.undisturbed, stride)
        if held.is_correctable:
            correction = correctable(restarts, stride, name in model.wiring.waiting)
            corrected_rmse = rms(
                np.nan_to_num(held.runs(is_told=True)[0].values, nan=held.mean) - held.truth[held.is_first]
            )
    alarm = calibration.alarm(HeldOut(every_tick, name), levels[-1], warm_up or 0)
    sensor = Sensor(signals[name], limits, truth_age(signals[name], limits), held.mean, inputs, accuracy, linear, alarm)
    seen = np.concatenate([learnt[0].windows(inputs, learnt[0].rows(name)), held.windows(inputs)])
    sensor = replace(sensor, visited=measure_visited(inputs, seen, source.window))
    learnt_errors = np.nan_to_num(own_runs[0].values, nan=held.mean) - learnt[0].truth(name)
    return SensorCard(
        sensor=replace(sensor, corrected_rmse=corrected_rmse),
        relevance=dict.fromkeys(inputs, 0.0),
        levels=levels,
        silences=calibration.silences(),
        leaks=_leaks(held, learnt[0], inputs),
        warm_up=warm_up,
        correctable=correction,
        rings=name in model.wiring.ringing,
        familiar=familiars[0] if familiars else None,
        advice=advise(
            folds[0].split,
            accuracy,
            values - held.truth,
            rms(learnt_errors),
            _conditions(held, inputs),
            period_advice(source.corpus, name, accuracy),
            is_cut_short,
        ),
    )


def _accuracy(held: HeldOut, values: np.ndarray, learnt: Validation, inputs: list[str]) -> tuple[Linear, Accuracy]:
    training = learnt.sample(held.sensor)
    if np.isnan(values[held.is_first]).all():
        values = np.full(len(values), held.mean)
    rows = held.is_first & ~np.isnan(values)
    truth, errors = held.truth[rows], values[rows] - held.truth[rows]
    places = held.folds[0].validation.examples.places[held.rows[0]][rows[held.is_first]]
    linear, linear_rmse = fit_linear(learnt.source, inputs, training, Sample(places, truth))
    return linear, Accuracy(
        rmse=rms(errors),
        mae=float(np.abs(errors).mean()),
        r2=1 - rms(errors) ** 2 / float(truth.var()) if np.ptp(truth) else 0.0,
        mean_rmse=rms(truth - held.mean),
        linear_rmse=linear_rmse,
        ticks=len(truth),
    )


def _leaks(held: HeldOut, learnt: Validation, inputs: list[str]) -> list[Leak]:
    signals, rows = learnt.source.corpus.signals, learnt.rows(held.sensor)
    leaks = audit(
        signals[held.sensor],
        [signals[name] for name in inputs],
        learnt.windows(inputs, rows),
        learnt.source.window.ticks - 1,
        learnt.truth(held.sensor),
        learnt.examples.groups[rows],
    )

    def is_harmless_to_drop(name: str) -> bool:
        return gain(held.costs(held.values()), over=held.costs(held.values([name]))).share <= _HARMLESS

    return [
        replace(leak, is_advised=is_harmless_to_drop(leak.input)) if leak.kind == "identifies the drive" else leak
        for leak in leaks
    ]


def _conditions(held: HeldOut, inputs: list[str]) -> list[tuple[Signal, np.ndarray]]:
    """The sensor's truth and its leading inputs, at the held-out ticks."""
    source = held.folds[0].validation.source
    leading = [name for name in inputs[:_LEADING_INPUTS] if not source.signals[name].as_rate]
    conditions = [(source.corpus.signals[held.sensor], held.truth)]
    for name in leading:
        windows = held.windows([name])[:, 0]
        newest = np.where(windows[:, PRESENT] > 0, windows[:, source.window.ticks - 1], np.nan)
        conditions.append((source.corpus.signals[name], newest))
    return conditions


def check_windows(validation: Validation, sensors: list[str], inputs: list[str], in_a_row: bool) -> np.ndarray:
    """Real windows for checking engines: from the lowest truth to the highest, some with an input taken away.

    For a state that steps at every tick they are the liveliest ticks in a row, long enough to show a wrong pole.
    """
    if in_a_row:
        rows, truth = validation.rows(sensors[0]), validation.truth(sensors[0])
        starts = range(0, max(len(rows) - _TICKS_IN_A_ROW, 1), _TICKS_IN_A_ROW // 2)
        first = rows[max(starts, key=lambda start: truth[start : start + _TICKS_IN_A_ROW].std())]
        return validation.windows(inputs, np.arange(len(validation.examples))[first:][:_TICKS_IN_A_ROW])
    rows = validation.rows(sensors[0])[np.argsort(validation.truth(sensors[0]), kind="stable")]
    usable = rows[validation.present(inputs, rows).any(axis=1)]
    rows = usable if len(usable) else rows
    windows = validation.windows(inputs, rows[np.linspace(0, len(rows) - 1, CHECK_WINDOWS).astype(int)])
    for number, window in enumerate(windows[3::6]):
        if window[:, PRESENT].sum() > 1:
            window[number % len(inputs)] = 0
    return windows
