"""The usual virtual sensor of the literature, as a peer: an LSTM that reads every tick and keeps its state.

Its first state follows from the first inputs, its forget gates start at time constants of up to 1,000 ticks, and it
learns from crops that start anywhere, so it finds its state without knowing the past.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from edgevs.data.examples import ExampleSource
from edgevs.data.splitting import Split, Stretch, joined
from edgevs.studies.series import at_every_tick, plausible_truths
from edgevs_runtime.ticks.history import PRESENT, Window

_UNITS, _SLOWEST = 48, 1000
_TICKS_IN_A_CROP, _CROPS_IN_THE_DATA = (32, 2048), 100
_CROPS, _CROPS_IF_SHORT, _SHORT = 8, 16, 512  # in a step
_RATE, _DECAY, _EVALUATIONS = 0.01, 0.05, 8
_FINAL_STEPS, _FINAL_PACE = 0.3, 0.3
_FARTHEST = 6.0  # in standard deviations
_LONGEST_RUN, _MOST_TICKS = 100_000, 2_000_000


class Lstm(nn.Module):
    def __init__(self, inputs: int, sensors: int) -> None:
        super().__init__()
        self.start = nn.Linear(inputs, 2 * _UNITS)
        self.lstm = nn.LSTM(inputs, _UNITS, batch_first=True)
        self.head = nn.Linear(_UNITS, sensors)
        slowness = torch.logspace(0, math.log10(_SLOWEST), _UNITS).log()
        self.lstm.get_parameter("bias_ih_l0").detach()[: 2 * _UNITS] = torch.cat([-slowness, slowness])

    def forward(self, series: Tensor) -> Tensor:
        """(crop, tick, input) -> (crop, tick, sensor)."""
        hidden, cell = self.start(series[None, :, 0]).chunk(2, -1)
        return self.head(self.lstm(series, (hidden.tanh(), cell.contiguous()))[0])


class _Run(NamedTuple):
    """Normalised, with a row for each tick."""

    inputs: Tensor
    truths: Tensor


@dataclass(frozen=True)
class _Unit:
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Unit":
        known = np.ma.masked_invalid(values.astype(float))
        deviation = known.std(axis=0).filled(1)
        return cls(known.mean(axis=0).filled(0), np.where(deviation > 0, deviation, 1))


class LstmPeer:
    """One LSTM from all signals of `source` to all its sensors. It learns from so many `ticks` in all."""

    def __init__(self, source: ExampleSource, split: Split, ticks: int, seed: int, final_fit: bool = False) -> None:
        self._window, self._random = Window(1, (), source.window.coast), np.random.default_rng(seed)
        training, validation = (self._read_some(source, part) for part in (split.training, split.validation))
        values, truths = (np.concatenate(part) for part in zip(*training, strict=True))
        self._inputs, self._sensors = _Unit.of(values), _Unit.of(truths)
        self._has_gaps = np.isnan(values).mean(axis=0) > 0.01
        learnt, held = ([self._normalised(*run) for run in part] for part in (training, validation))
        torch.manual_seed(seed)
        self._model = Lstm(learnt[0].inputs.shape[1], len(source.sensors))
        self.parameters = sum(weights.numel() for weights in self._model.parameters())
        self._crop = int(np.clip(len(values) // _CROPS_IN_THE_DATA, *_TICKS_IN_A_CROP))
        self._crops = _CROPS_IF_SHORT if self._crop < _SHORT else _CROPS
        self.steps = max(_EVALUATIONS, ticks // (self._crop * self._crops))
        self._fit(learnt, held, self.steps, _RATE)
        if final_fit:
            self._fit(learnt + held, [], math.ceil(_FINAL_STEPS * self.steps), _FINAL_PACE * _RATE)

    @torch.no_grad()
    def estimate(self, source: ExampleSource, stretch: Stretch) -> np.ndarray:
        """(tick, sensor), from a cold start."""
        estimates = self._model(self._normalised(*self._read(source, stretch)).inputs[None])[0].numpy()
        return estimates * self._sensors.deviation + self._sensors.mean

    def _read_some(self, source: ExampleSource, stretches: Sequence[Stretch]) -> list[tuple[np.ndarray, np.ndarray]]:
        pieces = [piece for stretch in joined(stretches) for piece in stretch.cut(_LONGEST_RUN)]
        picks = source.some_with_truths(pieces, self._random, _MOST_TICKS)
        return [self._read(source, pick.stretch) for pick in picks]

    def _read(self, source: ExampleSource, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        """Values and truths, NaN where there is none."""
        examples = at_every_tick(replace(source, window=self._window), stretch)
        values = np.where(examples.windows[..., PRESENT] > 0, examples.windows[..., 0], np.nan)
        return values, plausible_truths(source, examples)

    def _normalised(self, values: np.ndarray, truths: np.ndarray) -> _Run:
        levels = ((values - self._inputs.mean) / self._inputs.deviation).clip(-_FARTHEST, _FARTHEST)
        inputs = np.column_stack([np.nan_to_num(levels), np.isnan(values[:, self._has_gaps])])
        truths = (truths - self._sensors.mean) / self._sensors.deviation
        return _Run(torch.from_numpy(inputs).float(), torch.from_numpy(truths).float())

    def _fit(self, learnt: list[_Run], held: list[_Run], steps: int, rate: float) -> None:
        """It ends at its best on the `held` runs."""
        model, best, least_error = self._model, self._model, math.inf
        optimizer = torch.optim.AdamW(model.parameters(), rate, weight_decay=_DECAY)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, total_steps=steps + 1, pct_start=0.15)
        for step in range(1, steps + 1):
            crops = self._draw_crops(learnt)
            errors = (model(crops.inputs) - crops.truths.nan_to_num()) * ~crops.truths.isnan()
            losses = nn.functional.smooth_l1_loss(errors, torch.zeros_like(errors), reduction="none").mean((0, 1))
            optimizer.zero_grad()
            (losses + 1e-3).sqrt().mean().backward()  # the root weighs up sensors that are already good, as ours does
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            is_judged = held and (steps - step) % (steps // _EVALUATIONS) == 0
            if is_judged and (error := self._error(held)) < least_error:
                best, least_error = copy.deepcopy(model), error
        self._model = best

    def _draw_crops(self, runs: list[_Run]) -> _Run:
        """One that passes its run's end is padded, with no truth."""
        lengths, crops = np.array([len(run.inputs) for run in runs]), []
        for number in self._random.choice(len(runs), self._crops, p=lengths / lengths.sum()):
            start = max(0, self._random.integers(-self._crop // 4, max(1, lengths[number] - self._crop // 2)))
            crops.append(_Run(*(part[start : start + self._crop] for part in runs[number])))
        inputs, truths = zip(*crops, strict=True)
        pad = nn.utils.rnn.pad_sequence
        return _Run(pad(list(inputs), batch_first=True), pad(list(truths), batch_first=True, padding_value=math.nan))

    @torch.no_grad()
    def _error(self, runs: list[_Run]) -> float:
        errors = torch.cat([self._model(run.inputs[None])[0] - run.truths for run in runs])
        return float((errors.square().nanmean(0) + 1e-6).log().nanmean())
