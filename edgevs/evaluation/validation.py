"""A model's estimates on validation examples, always closed-loop: as on the vehicle, it never sees a truth."""

from collections.abc import Collection

import numpy as np
import torch

from edgevs.data.examples import Examples, ExampleSource
from edgevs.model.scaled import Scaled
from edgevs.model.transformer import Transformer
from edgevs_runtime.ticks.history import PRESENT

_CELLS_AT_ONCE = 300_000  # tokens times width
_TOTAL_ROWS, _FEWEST_ROWS = 24_000, 150


class Validation:
    def __init__(self, model: Transformer, source: ExampleSource, examples: Examples) -> None:
        self.source, self.examples, self._scaled = source, examples, Scaled(model, source, examples)
        self.most_rows = max(
            _FEWEST_ROWS,
            _TOTAL_ROWS // len(source.sensors) * 32 // max(32, model.settings.width * model.settings.layers),
        )

    def rows(self, sensor: str, most: int | None = None) -> np.ndarray:
        return self.examples.rows_of(self._scaled.sensor_columns[sensor], most or self.most_rows)

    def truth(self, sensor: str, rows: np.ndarray) -> np.ndarray:
        return self.examples.truths[rows, self._scaled.sensor_columns[sensor], -1].astype(float)

    def windows(self, inputs: list[str], rows: np.ndarray) -> np.ndarray:
        return self.examples.windows[rows[:, None], [self._scaled.columns[name] for name in inputs]]

    def present(self, inputs: list[str], rows: np.ndarray) -> np.ndarray:
        return self.examples.windows[rows[:, None], [self._scaled.columns[name] for name in inputs], PRESENT] > 0

    def estimate(
        self,
        model: Transformer,
        sensor: str,
        rows: np.ndarray,
        without: Collection[str] = (),
        kept: np.ndarray | None = None,
    ) -> np.ndarray:
        """In physical units; NaN where no input is left. `kept` (row, input of the pass) takes away more."""
        sensors, device = model.wiring.pass_of(sensor), model.pair.device
        inputs = [name for name in model.wiring.inputs_of(sensors) if name not in without]
        if not inputs:
            return np.full(len(rows), np.nan)
        columns = torch.tensor([self._scaled.columns[name] for name in inputs], device=device)
        signals, variates, place = (
            self._scaled.signals[columns],
            model.indices("sensor", sensors),
            sensors.index(sensor),
        )
        masks = torch.ones(len(rows), len(inputs)) if kept is None else torch.from_numpy(kept).float()
        step = max(8, _CELLS_AT_ONCE // (len(inputs) * model.settings.cycles * model.settings.width))
        parts = []
        with torch.no_grad():
            for some, mask in zip(
                torch.from_numpy(rows).to(device).split(step), masks.to(device).split(step), strict=True
            ):
                features, present = self._scaled.gather(some, columns.expand(len(some), -1), mask)
                estimates = model(features, present, signals.expand(len(some), -1), variates.expand(len(some), -1))
                parts.append(estimates[-1][:, place, -1].where(present.amax(1) > 0, torch.nan))
        scale, center = float(model.scaler.scale[variates[place]]), float(model.scaler.center[variates[place]])
        return torch.cat(parts).double().cpu().numpy() * scale + center

    def relative_error(self, model: Transformer, sensor: str, rows: np.ndarray, without: Collection[str] = ()) -> float:
        """The mean squared error over the training variance. A tick with no estimate counts as the mean."""
        index = model.index["sensor", sensor]
        estimates = np.nan_to_num(self.estimate(model, sensor, rows, without), nan=float(model.scaler.center[index]))
        return float(np.mean((estimates - self.truth(sensor, rows)) ** 2)) / float(model.scaler.scale[index]) ** 2

    def score(self, model: Transformer) -> float:
        """The geometric mean of the sensors' relative errors."""
        errors = [
            self.relative_error(model, name, self.rows(name, self.most_rows // 2)) for name in self.source.sensors
        ]
        return float(np.exp(np.mean(np.log(np.add(errors, 1e-5)))))
