"""A model's estimates on held-out examples, always closed-loop: as on the vehicle, it never sees a truth."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from edgevs.data.examples import ExampleSource, thinned
from edgevs.data.runs import draw_runs
from edgevs.data.splitting import Stretch
from edgevs.model.base import Rows, SensorModel
from edgevs.model.scaled import Scaled
from edgevs_runtime.ticks.history import PRESENT

HELD_ROWS = 8000
_TOTAL_ROWS, _FEWEST_ROWS = 64_000, 150  # for all sensors together, and for each
_FEWEST_TRUTHS = 10


class Run(NamedTuple):
    """What a model made of a sensor's rows. Values and spreads are in its unit, and NaN where no input is left."""

    values: np.ndarray
    spreads: np.ndarray | None
    states: Tensor | None
    features: Tensor  # (row, input, feature)
    present: Tensor  # (row, input)


class Validation:
    def __init__(
        self,
        model: SensorModel,
        source: ExampleSource,
        stretches: Sequence[Stretch],
        most: int = HELD_ROWS,
        has_whole_runs: bool = False,
    ) -> None:
        settings, self.source = model.settings, source.with_signals(model.wiring.signals)
        ticks = sum(map(len, stretches))
        most = min(most, max(_FEWEST_ROWS, _TOTAL_ROWS // len(source.sensors)))
        self.stride = settings.stride if settings.has_state else math.ceil(ticks / most)
        self._most_rows = model.affordable_rows(most)
        self.spacing = float(self.stride)  # the mean number of ticks from one example of a run to the next
        between = model.regimen.learns_between_steps
        if between:  # it must run all rows, so it gets fewer
            most, self._most_rows, self.spacing = max(self._most_rows, _FEWEST_ROWS), most, max(self.stride / 2, 1)
        horizon = ticks if has_whole_runs else settings.horizon  # no run is cut shorter than a few of these
        draw = partial(draw_runs, self.source, stretches, self.stride, horizon, with_ticks_between=between)
        self.examples = draw(most=most)
        counts = (~np.isnan(self.examples.truths[..., -1])).sum(axis=0)
        if counts.min() < len(self.examples) / 4:  # a sensor with few values needs more ticks to be judged
            self.examples = draw(most=8 * most)
        if (~np.isnan(self.examples.truths[..., -1])).sum(axis=0).min() < _FEWEST_TRUTHS:
            self.examples = self.source.draw(stretches, most=most)
        self._scaled = Scaled(model, self.source, self.examples)

    def rows(self, sensor: str) -> np.ndarray:
        """The examples at which this sensor is judged."""
        rows = self.examples.rows_of(self._scaled.sensor_columns[sensor])
        return thinned(rows, max(self._most_rows, _FEWEST_ROWS))

    def truth(self, sensor: str) -> np.ndarray:
        return self.examples.truths[self.rows(sensor), self._scaled.sensor_columns[sensor], -1].astype(float)

    def is_plausible(self, sensor: str) -> np.ndarray:
        return self._scaled.has_truth[self.rows(sensor), self._scaled.sensor_columns[sensor]]

    def windows(self, inputs: list[str], rows: np.ndarray) -> np.ndarray:
        return self.examples.windows[rows[:, None], [self._scaled.columns[name] for name in inputs]]

    def present(self, inputs: list[str], rows: np.ndarray) -> np.ndarray:
        return self.examples.windows[rows[:, None], [self._scaled.columns[name] for name in inputs], PRESENT] > 0

    def run(
        self,
        model: SensorModel,
        sensor: str,
        without: Collection[str] = (),
        kept: np.ndarray | None = None,
        cold: np.ndarray | None = None,
    ) -> Run:
        """`kept` (example, input of the pass) takes more inputs away. A state restarts where `cold` is set."""
        sensors, judged = model.pass_of(sensor), self.rows(sensor)
        inputs = model.wiring.inputs_of([sensor, *sensors])
        follows = self.examples.follows & (sensor in model.wiring.remembering)
        carries = follows if cold is None else follows & ~cold
        at = np.arange(len(self.examples)) if carries.any() else judged  # a state needs the rows in between too
        mask = np.array([name not in without for name in inputs]) & (True if kept is None else kept[at])
        rows = self._rows(model, sensors, inputs, at, carries[at], mask)
        with torch.no_grad():
            estimates = model.estimate_held_out(rows)
        wanted = torch.from_numpy(np.searchsorted(at, judged)).to(model.device)
        present = rows.present[0, 0, wanted]
        mean, deviation = model.unit_of(sensor)

        def physical(normalised: Tensor) -> np.ndarray:
            return normalised[0, 0, wanted].where(present.amax(1) > 0, torch.nan).double().cpu().numpy() * deviation

        return Run(
            values=physical(estimates.values[..., sensors.index(sensor), -1, -1]) + mean,
            spreads=None if estimates.log_spreads is None else physical(estimates.log_spreads.exp()),
            states=estimates.states[0, 0, wanted].cpu() if estimates.states is not None and follows.any() else None,
            features=rows.features[0, 0, wanted].cpu(),
            present=present.cpu(),
        )

    def _rows(
        self,
        model: SensorModel,
        sensors: list[str],
        inputs: list[str],
        at: np.ndarray,
        carries: np.ndarray,
        mask: np.ndarray,
    ) -> Rows:
        """As one block of one pass."""
        columns = np.array([self._scaled.columns[name] for name in inputs])
        arrays = at[None, None], carries[None, None], columns[None], mask.astype(np.float32)
        places, carried, wanted, kept = (torch.from_numpy(array).to(model.device) for array in arrays)
        signals, variates = model.indices("signal", inputs)[None], model.indices("sensor", sensors)[None]
        return self._scaled.rows(places, carried, wanted, kept, signals, variates)

    def relative_error(self, model: SensorModel, sensor: str) -> float:
        """The mean squared error over the training variance. A tick with no estimate counts as the mean."""
        mean, deviation = model.unit_of(sensor)
        errors = np.nan_to_num(self.run(model, sensor).values, nan=mean) - self.truth(sensor)
        errors = errors[self.is_plausible(sensor)]
        return float(np.mean(errors**2)) / deviation**2 if len(errors) else 1.0

    def score(self, model: SensorModel) -> float:
        """The geometric mean of the sensors' relative errors."""
        errors = [self.relative_error(model, name) for name in self.source.sensors]
        return float(np.exp(np.mean(np.log(np.add(errors, 1e-5)))))
