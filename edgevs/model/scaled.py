"""Examples as a model takes them: scaled, and on its device."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from edgevs.data.examples import Examples, ExampleSource
from edgevs.model.base import Rows, SensorModel, Variate
from edgevs_runtime.ticks.history import AGE, PRESENT, Limits

_SMALLEST_CHANGE = 0.02  # in standard deviations
_WIDEST_RANGE = 32  # the limits' width, in standard deviations, so that a rare state is no huge number
_CELLS_AT_ONCE = 100_000


def fit_scaler(model: SensorModel, source: ExampleSource, examples: Examples, keep: Collection[Variate] = ()) -> None:
    """Statistics of the training examples, for all variates but those to `keep`."""
    newest = source.window.ticks - 1
    for column, (name, limits) in enumerate(source.signals.items()):
        if ("signal", name) not in keep:
            windows = examples.windows[:, column]
            levels = windows[windows[:, PRESENT] > 0, :AGE].astype(float)
            index = model.index["signal", name]
            scale = _fit_variate(model, index, levels[:, newest], limits)
            model.scaler.fit_age(index, bool(windows[:, AGE].any()))
            if len(levels):
                changes = np.sqrt(np.mean(np.diff(levels) ** 2, axis=0)) / scale
                model.scaler.change_scale[index] = torch.from_numpy(np.maximum(changes, _SMALLEST_CHANGE))
    for column, (name, limits) in enumerate(source.sensors.items()):
        if ("sensor", name) not in keep:
            truths = examples.truths[:, column, newest].astype(float)
            plausible = truths[(truths >= limits.low) & (truths <= limits.high)]
            _fit_variate(model, model.index["sensor", name], plausible, limits)


def _fit_variate(model: SensorModel, index: int, values: np.ndarray, limits: Limits) -> float:
    values = values if len(values) else np.array([limits.low, limits.high])
    scale = max(float(values.std()), (limits.high - limits.low) / _WIDEST_RANGE)
    model.scaler.center[index] = values.mean()
    model.scaler.scale[index] = scale
    return scale


class Scaled:
    """It serves every model with the same scales, whichever of these signals that reads."""

    def __init__(self, model: SensorModel, source: ExampleSource, examples: Examples) -> None:
        device, settings, scaler = model.device, model.settings, model.scaler
        self.source, self.examples = source, examples
        self.columns = {name: column for column, name in enumerate(source.signals)}
        self.sensor_columns = {name: column for column, name in enumerate(source.sensors)}
        signals, sensors = model.indices("signal", list(source.signals)), model.indices("sensor", list(source.sensors))
        self.present = torch.from_numpy(examples.windows[..., PRESENT].copy()).to(device)  # (example, signal)
        self.features = torch.empty(*self.present.shape, settings.cycles_in_window * scaler.features, device=device)
        step = max(1, _CELLS_AT_ONCE // len(signals))
        for start in range(0, len(examples), step):
            windows = torch.from_numpy(examples.windows[start : start + step]).to(device)
            self.features[start : start + step] = scaler(windows, signals[None])
        is_plausible = source.is_plausible(examples.truths)
        self.has_truth = is_plausible[..., -1]  # (example, sensor)
        truths = torch.from_numpy(np.where(is_plausible, examples.truths, np.nan)).to(device)
        truths = (truths - scaler.center[sensors]) / scaler.scale[sensors]
        self.truths = truths.unflatten(-1, (-1, settings.patch))  # (example, sensor, cycle, patch)
        self._phases = torch.from_numpy(examples.phases).to(device)

    def rows(
        self, at: Tensor, carries: Tensor, columns: Tensor, kept: Tensor, signals: Tensor, sensors: Tensor
    ) -> Rows:
        """The examples `at` (pass, block, step) with `columns` (pass, input), less those that `kept` has a 0 for."""
        cells = at[..., None] * len(self.columns) + columns[:, None, None]
        present = self.present.view(-1)[cells] * kept
        features = self.features.flatten(0, 1).index_select(0, cells.flatten()).view(*cells.shape, -1)
        # No state comes out of a row with no input.
        follows_input = (present.amax(-1) > 0).roll(1, -1)
        follows_input[..., 0] = True
        return Rows(features, present, carries & follows_input, signals, sensors, phases=self._phases[at])
