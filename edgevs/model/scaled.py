"""Examples as a model takes them: scaled, and on its device."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from edgevs.data.examples import Examples, ExampleSource
from edgevs.model.transformer import Transformer
from edgevs_runtime.ticks.history import AGE, PRESENT

_SMALLEST_CHANGE = 0.02  # in standard deviations
_WIDEST_RANGE = 32  # the limits' width, in standard deviations, so that a rare state is no huge number
_CELLS_AT_ONCE = 100_000


def fit_scaler(
    model: Transformer, source: ExampleSource, examples: Examples, keep: Collection[tuple[str, str]] = ()
) -> None:
    """Statistics of the training examples, for all variates but those to `keep`."""
    scaler, newest = model.scaler, source.window.ticks - 1
    for kind, limits, series in (
        ("signal", source.signals, examples.windows),
        ("sensor", source.sensors, examples.truths),
    ):
        for column, (name, limit) in enumerate(limits.items()):
            if (kind, name) in keep:
                continue
            own = series[:, column].astype(float)
            own = own[own[:, PRESENT] > 0 if kind == "signal" else ~np.isnan(own[:, newest])]
            values = own[:, newest] if len(own) else np.array([limit.low, limit.high])
            index, scale = model.index[kind, name], max(values.std(), (limit.high - limit.low) / _WIDEST_RANGE)
            scaler.center[index], scaler.scale[index] = values.mean(), scale
            if kind == "signal" and len(own):
                changes = np.sqrt(np.mean(np.diff(own[:, :AGE]) ** 2, axis=0)) / scale
                scaler.change_scale[index] = torch.from_numpy(np.maximum(changes, _SMALLEST_CHANGE))


class Scaled:
    def __init__(self, model: Transformer, source: ExampleSource, examples: Examples) -> None:
        device, settings = model.pair.device, model.settings
        self.examples = examples
        self.columns = {name: column for column, name in enumerate(source.signals)}
        self.sensor_columns = {name: column for column, name in enumerate(source.sensors)}
        self.signals, self.sensors = (
            model.indices("signal", list(source.signals)),
            model.indices("sensor", list(source.sensors)),
        )
        self.present = torch.from_numpy(examples.windows[..., PRESENT].copy()).to(device)  # (example, signal)
        self.features = torch.empty(*self.present.shape, settings.cycles * model.scaler.features, device=device)
        step = max(1, _CELLS_AT_ONCE // len(self.signals))
        for start in range(0, len(examples), step):
            windows = torch.from_numpy(examples.windows[start : start + step]).to(device)
            self.features[start : start + step] = model.scaler(windows, self.signals[None])
        truths = (
            torch.from_numpy(examples.truths).to(device) - model.scaler.center[self.sensors]
        ) / model.scaler.scale[self.sensors]
        self.truths = truths.unflatten(-1, (settings.cycles, settings.patch))  # (example, sensor, cycle, patch)

    def gather(self, rows: Tensor, columns: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
        """Features and presence of `columns` (row, input), less those that `kept` has a 0 for."""
        cells = (rows[:, None] * len(self.signals) + columns).flatten()
        present = self.present.view(-1)[cells].view(columns.shape) * kept
        features = self.features.flatten(0, 1).index_select(0, cells).unflatten(0, columns.shape)
        return features, present
