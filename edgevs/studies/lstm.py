"""The usual virtual sensor of the literature, as a peer: an LSTM that reads every tick and keeps its state.

Its first state follows from the first inputs, its forget gates start at time constants of up to 1,000 ticks, and it
learns from chains of crops that start anywhere, so it knows both a cold state and a mature one.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from edgevs.data.examples import ExampleSource
from edgevs.data.splitting import Split, Stretch, joined
from edgevs.studies.series import at_every_tick, plausible_truths
from edgevs_runtime.ticks.history import PRESENT, Window

_UNITS, _SLOWEST = 48, 1000
_TICKS_IN_A_CROP, _CROPS_IN_THE_DATA = (32, 1024), 200
_CROPS, _CROPS_IF_SHORT, _SHORT = 8, 16, 512  # in a step
_RATE, _DECAY, _EVALUATIONS = 0.01, 0.05, 8
_FINAL_STEPS, _FINAL_PACE = 0.3, 0.3
_RESTART_CHANCE = 0.15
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

    def first_state(self, series: Tensor) -> Tensor:
        """(2, 1, crop, unit): the hidden state and the cell."""
        hidden, cell = self.start(series[None, :, 0]).chunk(2, -1)
        return torch.stack([hidden.tanh(), cell])

    def forward(self, series: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(crop, tick, input) -> (crop, tick, sensor), and the last state."""
        outputs, last = self.lstm(series, tuple(self.first_state(series) if state is None else state))
        return self.head(outputs), torch.stack(last)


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
        estimates = self._model(self._normalised(*self._read(source, stretch)).inputs[None])[0][0].numpy()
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
        state = torch.zeros(2, 1, self._crops, _UNITS)
        for step, (crops, is_cold) in enumerate(islice(self._crops_of(learnt), steps), 1):
            state = torch.where(is_cold[:, None], model.first_state(crops.inputs), state.detach())
            estimates, state = model(crops.inputs, state)
            errors = (estimates - crops.truths.nan_to_num()) * ~crops.truths.isnan()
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

    def _crops_of(self, runs: list[_Run]) -> Iterator[tuple[_Run, Tensor]]:
        """Endlessly, with which of them start cold. Each other goes on where the last in its place ended."""
        lengths, random = np.array([len(run.inputs) for run in runs]), self._random
        numbers, starts = np.zeros((2, self._crops), int)
        is_cold = np.ones(self._crops, bool)
        pad = partial(nn.utils.rnn.pad_sequence, batch_first=True)
        while True:
            numbers[is_cold] = random.choice(len(runs), is_cold.sum(), p=lengths / lengths.sum())
            starts[is_cold] = random.integers(-self._crop // 2, lengths[numbers[is_cold]]).clip(min=0)
            places = [(runs[n], slice(start, start + self._crop)) for n, start in zip(numbers, starts, strict=True)]
            inputs = pad([run.inputs[ticks] for run, ticks in places])
            truths = pad([run.truths[ticks] for run, ticks in places], padding_value=math.nan)
            yield _Run(inputs, truths), torch.tensor(is_cold)
            starts += self._crop
            is_cold = (starts >= lengths[numbers]) | (random.random(self._crops) < _RESTART_CHANCE)

    @torch.no_grad()
    def _error(self, runs: list[_Run]) -> float:
        errors = torch.cat([self._model(run.inputs[None])[0][0] - run.truths for run in runs])
        return float((errors.square().nanmean(0) + 1e-6).log().nanmean())
