"""The card of each sensor of a model: all that is measured about it."""

from collections.abc import Mapping

import numpy as np

from edgevs.data.examples import Examples
from edgevs.data.limits import truth_age
from edgevs.evaluation import baseline
from edgevs.evaluation.audit import audit
from edgevs.evaluation.calibration import Calibration
from edgevs.evaluation.validation import Validation
from edgevs.model.card import SensorCard
from edgevs.model.transformer import Transformer
from edgevs_runtime.bundle.manifest import Accuracy, Sensor
from edgevs_runtime.replay.traces import rms
from edgevs_runtime.ticks.history import PRESENT

CHECK_WINDOWS = 48
_LINEAR_CELLS = 1_000_000


def describe(
    model: Transformer, validation: Validation, training: Examples, name: str, relevance: Mapping[str, float]
) -> SensorCard:
    source, inputs = validation.source, model.wiring.inputs[name]
    signals, column = source.corpus.signals, list(source.sensors).index(name)
    rows = training.rows_of(column, max(500, _LINEAR_CELLS // (len(inputs) * source.window.features)))
    columns = {signal: place for place, signal in enumerate(source.signals)}
    windows, truth = (
        training.windows[rows[:, None], [columns[n] for n in inputs]],
        training.truths[rows, column, -1].astype(float),
    )
    leaks = audit(
        signals[name], [signals[n] for n in inputs], windows, source.window.ticks - 1, truth, training.groups[rows]
    )

    held = validation.rows(name)
    estimates, mean = validation.estimate(model, name, held), float(model.scaler.center[model.index["sensor", name]])
    if np.isnan(estimates).all():
        estimates[:] = mean
    held, estimates = held[~np.isnan(estimates)], estimates[~np.isnan(estimates)]
    held_windows, held_truth = validation.windows(inputs, held), validation.truth(name, held)
    few = max(1, 1200 // source.window.features)  # keeps the baseline's equations small for very long windows
    linear = baseline.fit_linear(inputs[:few], (windows[:, :few], truth), (held_windows[:, :few], held_truth))
    errors = estimates - held_truth
    accuracy = Accuracy(
        rmse=rms(errors),
        mae=float(np.abs(errors).mean()),
        r2=1 - rms(errors) ** 2 / float(held_truth.var()) if np.ptp(held_truth) else 0.0,
        mean_rmse=rms(held_truth - mean),
        linear_rmse=rms(baseline.predict(linear, held_windows[:, :few]) - held_truth),
        ticks=len(held),
    )
    limits, calibration = source.sensors[name], Calibration(model, validation, name, signals)
    sensor = Sensor(signals[name], limits, truth_age(signals[name], limits), mean, inputs, accuracy, linear)
    return SensorCard(sensor, dict(relevance), calibration.levels(), calibration.silences(), leaks)


def check_windows(validation: Validation, sensors: list[str], inputs: list[str]) -> np.ndarray:
    """Real windows for checking engines: from the lowest truth to the highest, some with an input taken away."""
    rows = validation.rows(sensors[0])
    usable = rows[validation.present(inputs, rows).any(axis=1)]
    rows = usable if len(usable) else rows
    rows = rows[np.argsort(validation.truth(sensors[0], rows), kind="stable")]
    windows = validation.windows(inputs, rows[np.linspace(0, len(rows) - 1, CHECK_WINDOWS).astype(int)])
    for number, window in enumerate(windows[3::6]):
        if window[:, PRESENT].sum() > 1:
            window[number % len(inputs)] = 0
    return windows
