"""A model's estimates on held-out examples, as the vehicle would give them. It sees a truth only where it is told."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from edgevs.data.examples import ExampleSource, thinned
from edgevs.data.runs import draw_runs
from edgevs.data.splitting import Stretch
from edgevs.evaluation.baseline import Sample
from edgevs.model.base import Rows, SensorModel
from edgevs.model.scaled import Scaled
from edgevs_runtime.ticks.history import PRESENT

HELD_ROWS = 8000
_TOTAL_ROWS, _FEWEST_ROWS = 64_000, 150  # for all sensors together, and for each
_FEWEST_TRUTHS = 10
_SETTLING_HORIZONS = 2
_RINGING_ROWS = 4  # times as many, since they are ticks in a row
_EVERY_TICK_ROWS = 6  # likewise
# Only those at which a state steps, which is enough to compare models; a fair sample of all; or all, in order.
Ticks = Literal["steps", "sampled", "every"]
Decoy = tuple[str, float]  # an input, and by what share of the examples it is shifted in time


class Run(NamedTuple):
    """What a model made of a sensor's rows. Values and spreads are in its unit, and NaN where no input is left."""

    values: np.ndarray
    spreads: np.ndarray | None
    states: Tensor | None
    told: Tensor | None  # (row,): 1 at a correction, and fading
    features: Tensor  # (row, input, feature)
    present: Tensor  # (row, input)


class Validation:
    def __init__(
        self,
        model: SensorModel,
        source: ExampleSource,
        stretches: Sequence[Stretch],
        most: int = HELD_ROWS,
        ticks: Ticks = "steps",
        has_whole_runs: bool = False,
    ) -> None:
        settings, self.source = model.settings, source.with_signals(model.wiring.signals)
        length, has_state = sum(map(len, stretches)), settings.has_state or model.regimen.rings
        most = min(most, max(_FEWEST_ROWS, _TOTAL_ROWS // len(source.sensors)))
        most *= _RINGING_ROWS if model.regimen.rings else _EVERY_TICK_ROWS if ticks == "every" else 1
        self._most_rows = max(model.affordable_rows(most), _FEWEST_ROWS)
        self.stride = settings.stride if has_state or ticks == "every" else math.ceil(length / most)
        between: Literal["none", "one", "all"] = "all" if ticks == "every" else "none"
        if ticks != "every" and model.regimen.learns_between_steps:  # it must run all rows, so it gets fewer
            between, most = "one", self._most_rows
        elif ticks == "sampled" and model.wiring.remembering and self.stride > 1:
            between, most = "one", 2 * most
        horizon = length if has_whole_runs else settings.horizon  # no run is cut shorter than a few of these
        context = self.stride * settings.horizon * has_state
        draw = partial(draw_runs, self.source, stretches, self.stride, horizon, ticks_between=between, context=context)
        self.examples = draw(most=most)
        if self._truths().min() < len(self.examples) / 4:  # a sensor with few values needs more ticks to be judged
            self.examples = draw(most=8 * most)
        if self._truths().min() < _FEWEST_TRUTHS:
            self.examples, between = self.source.draw(stretches, most=most), "none"
        # A sample has as many steps as other ticks, and the vehicle has one in a stride.
        is_step = self.examples.phases == 1
        is_sampled = np.random.default_rng(0).random(len(is_step)) < 1 / max(self.stride - 1, 1)
        self._is_judged = ~is_step | is_sampled | (between != "one" or model.regimen.learns_between_steps)
        self._settling = _SETTLING_HORIZONS * settings.horizon * model.regimen.rings
        self._is_in_order = ticks == "every" or model.regimen.rings
        self._scaled = Scaled(model, self.source, self.examples)

    def _truths(self) -> np.ndarray:
        return (~np.isnan(self.examples.truths[..., -1])).sum(axis=0)

    def rows(self, sensor: str) -> np.ndarray:
        """The examples at which this sensor is judged."""
        rows = self.examples.rows_of(self._scaled.sensor_columns[sensor])
        judged = rows[self._is_judged[rows]]
        if self._is_in_order:
            return rows
        return thinned(judged if len(judged) >= _FEWEST_TRUTHS else rows, self._most_rows)

    def can_be_told(self, sensor: str) -> np.ndarray:
        """(example,): the steps with a truth."""
        return self._scaled.has_truth[:, self._scaled.sensor_columns[sensor]] & (self.examples.phases == 1)

    def starts(self, sensor: str) -> np.ndarray:
        """(example,): the first step with a truth in each run, and in each held-out block of it."""
        rows, examples = np.flatnonzero(self.can_be_told(sensor)), self.examples
        pieces = np.cumsum(~examples.follows | (np.diff(examples.groups, prepend=-1) != 0))
        return np.isin(np.arange(len(examples)), rows[np.diff(pieces[rows], prepend=-1) > 0])

    def truth(self, sensor: str) -> np.ndarray:
        return self.examples.truths[self.rows(sensor), self._scaled.sensor_columns[sensor], -1].astype(float)

    def is_plausible(self, sensor: str) -> np.ndarray:
        return self._scaled.has_truth[self.rows(sensor), self._scaled.sensor_columns[sensor]]

    def is_telling(self, sensor: str) -> np.ndarray:
        """Of the plausible rows, those that models are compared by. How resonators ring in is mostly luck."""
        places = np.arange(len(self.examples))
        ages = places - np.maximum.accumulate(np.where(self.examples.follows, 0, places))
        is_settled = ages[self.rows(sensor)] >= self._settling
        return self.is_plausible(sensor) & (is_settled | (is_settled.mean() < 0.5))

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
        is_told: bool = False,
        decoy: Decoy | None = None,
    ) -> Run:
        """`kept` (example, input of the pass) takes more inputs away. A state restarts where `cold` is set.

        With `is_told`, it is corrected there.
        """
        sensors, judged, wiring = model.pass_of(sensor), self.rows(sensor), model.wiring
        inputs = wiring.inputs_of([sensor, *sensors])
        has_state = sensor in wiring.remembering and (is_told or sensor not in wiring.waiting)
        carries = self.examples.follows & has_state & (True if cold is None else ~cold)
        at = np.arange(len(self.examples)) if has_state else judged  # a state needs the rows in between too
        mask = np.array([name not in without for name in inputs]) & (True if kept is None else kept[at])
        rows = self._rows(model, sensors, inputs, at, carries[at], mask)
        if decoy is not None:
            rows = _with_decoy(rows, inputs.index(decoy[0]), decoy[1])
        if is_told and cold is not None:
            truths = self._scaled.truths[:, self._scaled.sensor_columns[sensor], -1, -1]
            rows = rows._replace(told=truths.where(torch.from_numpy(cold).to(model.device), torch.nan)[None, None])
        with torch.no_grad():
            estimates = model.estimate_held_out(rows)
        wanted = torch.from_numpy(np.searchsorted(at, judged)).to(model.device)
        present = rows.present[0, 0, wanted]
        mean, deviation = model.unit_of(sensor)

        def physical(normalised: Tensor) -> np.ndarray:
            return normalised[0, 0, wanted].where(present.amax(1) > 0, torch.nan).double().cpu().numpy() * deviation

        keeps = sensor in wiring.remembering  # one that waits is served with its cold guess
        return Run(
            values=physical(estimates.values[..., sensors.index(sensor), -1, -1]) + mean,
            spreads=None if estimates.log_spreads is None else physical(estimates.log_spreads.exp()),
            states=estimates.states[0, 0, wanted].cpu() if estimates.states is not None and keeps else None,
            told=estimates.told[0, 0, wanted].cpu() if estimates.told is not None and is_told else None,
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

    def sample(self, sensor: str) -> Sample:
        """The ticks at which it has a plausible truth."""
        is_plausible = self.is_plausible(sensor)
        return Sample(self.examples.places[self.rows(sensor)[is_plausible]], self.truth(sensor)[is_plausible])

    def score(self, model: SensorModel) -> float:
        """The geometric mean of the sensors' relative errors."""
        errors = [self.relative_error(model, name) for name in self.source.sensors]
        return float(np.exp(np.mean(np.log(np.add(errors, 1e-5)))))


def _with_decoy(rows: Rows, column: int, shift: float) -> Rows:
    """Where the shifted input is absent, the real one stays."""
    features, by = rows.features.clone(), round(shift * rows.present.shape[2])
    is_there = rows.present[:, :, :, column, None].roll(by, 2) > 0
    features[:, :, :, column] = features[:, :, :, column].roll(by, 2).where(is_there, features[:, :, :, column])
    return rows._replace(features=features)
