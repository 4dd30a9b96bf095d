"""The path of a sensor that rings: layers of resonators and integrators that step at every tick.

A resonator is a complex number that turns and fades by a fixed pole within the unit circle, and an integrator is a
weighted mean. Nothing feeds back across layers, so bounded inputs give bounded estimates. Far from the training range
each perceptron is a straight line, so the inputs need not be held at its edges.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgevs.model.base import MASKED, Estimates, Rows
from edgevs.model.compact.layers import LOG_SPREADS, Places, Tick, of_fixed_size, plus_product, steps_since
from edgevs.model.compact.scan import scan
from edgevs.model.scaler import EXCESS
from edgevs.model.settings import Settings

LAYERS = 3
_VALUE_SIZE = 0.6
_TUNED_EVERY, _SPECTRUM_POWER = 2, 0.5
_LEAST_FADE = 1e-4  # a tick, so that no rounding can take a pole out of the unit circle
_LONGEST_AT_FIRST = 100  # ticks: the time constant that the slowest units start with
_LARGEST_TOKEN = 4.0  # for the spread, which would otherwise grow exponentially beyond the training range
_YOUTH_TICKS, _OLDEST = (8, 64), 512


class Own(NamedTuple):
    """The weights of each pass's sensor and inputs, shaped to go with tensors of (step, pass, block, ...)."""

    relevance: Tensor  # (pass, 1, input)
    shares: Tensor  # (pass, 1, input)
    values: Tensor  # (pass, input, width)
    prototype: Tensor  # (pass, 1, width)
    poles: Tensor  # (pass, layer, 1, mode), complex
    rates: Tensor  # (pass, layer, 1, integrator)
    readout: Tensor  # (pass, 1, width + 1)
    spread_readout: Tensor  # (pass, 1, width + youth + 2)


class Layer(nn.Module):
    def __init__(self, width: int, modes: int, integrators: int) -> None:
        super().__init__()
        self.parts = [2 * modes, integrators, integrators, integrators]
        self.into = nn.Linear(width, sum(self.parts))
        self.recall = nn.Linear(2 * modes + integrators, width, bias=False)
        self.wide = nn.Linear(width, 2 * width)
        self.gate = nn.Linear(width, 2 * width)
        self.out = nn.Linear(2 * width, width)

    def recurrence(self, token: Tensor, rates: Tensor, carried: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What drives the resonators, and `kept` and `added` of the integrators = kept * before + added."""
        drive, target, gate, guess = self.into(token).split(self.parts, -1)
        rate = carried * (gate + rates).sigmoid()
        return drive, carried - rate, rate * target + (1 - carried) * (target + guess)

    def forward(self, token: Tensor, state: Tensor) -> Tensor:
        token = token + self.recall(state)
        return token + self.out(self.wide(token) * self.gate(token).tanh())


def _gains(poles: Tensor) -> tuple[Tensor, Tensor]:
    """Of a drive: one that makes the gain 1 at resonance, and one for a cold start, which is at rest under it."""
    usual = 1 - poles.abs()
    return usual.to(poles.dtype), usual / (1 - poles)


class FastPath(nn.Module):
    youth_kept: Tensor

    def __init__(self, settings: Settings, sensors: int, pairs: int) -> None:
        super().__init__()
        self._newest, modes = settings.patch - 1, settings.modes
        width = max(settings.width // 2, 2)
        integrators = max(width // 2, 1)
        self.values = nn.Parameter(_VALUE_SIZE * torch.randn(pairs, width))
        self.prototypes = nn.Parameter(0.3 * torch.randn(sensors, width))
        times = torch.linspace(0, math.log(_LONGEST_AT_FIRST), modes)
        self.log_times = nn.Parameter(times.repeat(sensors, LAYERS, 1))
        self.log_angles = nn.Parameter((3 * torch.rand(sensors, LAYERS, modes) - 0.5 - times).clamp(max=0.7))
        self.rates = nn.Parameter(
            -torch.linspace(0, math.log(_LONGEST_AT_FIRST), integrators).repeat(sensors, LAYERS, 1)
        )
        self.layers = nn.ModuleList(Layer(width, modes, integrators) for _ in range(LAYERS))
        self.readouts = nn.Parameter(0.05 * torch.randn(sensors, width + 1))
        self.spread_readouts = nn.Parameter(torch.zeros(sensors, width + len(_YOUTH_TICKS) + 2))
        self.register_buffer("youth_kept", 1 - 1 / torch.tensor(_YOUTH_TICKS), persistent=False)
        self.layer_sizes = [2 * modes, integrators] * LAYERS

    def tune_to(self, sensor: int, power: np.ndarray) -> None:
        """Every other resonator starts where the sensor's spectrum has its power, as wide as the gap to the next."""
        shares = np.cumsum(power**_SPECTRUM_POWER)
        angles = np.linspace(0, np.pi, len(power) + 1)[1:]
        for layer in range(LAYERS):
            tuned = [table.detach()[sensor, layer, 1::_TUNED_EVERY] for table in (self.log_angles, self.log_times)]
            marks = (np.arange(len(tuned[0]) + 1) + layer / LAYERS) / (len(tuned[0]) + 1)
            edges = np.interp(marks, shares / shares[-1], angles)
            widths = np.maximum(np.diff(edges), angles[0])
            tuned[0][:] = torch.from_numpy(np.log((edges[1:] + edges[:-1]) / 2))
            tuned[1][:] = torch.from_numpy(np.log(2 / widths))

    def own_weights(self, places: Places) -> Own:
        sensors = places.sensors[:, 0]
        fades = (-self.log_times[sensors]).exp() + _LEAST_FADE
        return Own(
            relevance=places.relevance[:, None],
            shares=places.shares[:, None],
            values=of_fixed_size(functional.embedding(places.pairs, self.values), _VALUE_SIZE),
            prototype=self.prototypes[places.sensors],
            poles=torch.polar((-fades).exp(), self.log_angles[sensors].exp())[:, :, None],
            rates=self.rates[sensors][:, :, None],
            readout=self.readouts[places.sensors],
            spread_readout=self.spread_readouts[places.sensors],
        )

    def over_time(self, rows: Rows, own: Own) -> Estimates:
        shape = rows.carries.shape
        carries, present = rows.carries.movedim(2, 0)[..., None], rows.present.movedim(2, 0)
        attended = self._attended(rows.features.movedim(2, 0), present, own)
        token = own.prototype + torch.einsum("spbi,piw->spbw", attended, own.values).contiguous()
        sizes, carried = [*self.layer_sizes, 1], carries.float()
        *before, age = (token.new_zeros(*shape[:2], sum(sizes)) if rows.before is None else rows.before).split(sizes, 2)
        states = []
        for number, layer in enumerate(self.layers):
            assert isinstance(layer, Layer)
            poles = own.poles[:, number]
            drive, kept, added = layer.recurrence(token, own.rates[:, number], carried)
            drive = _as_complex(drive.float()) * torch.where(carries, *_gains(poles))
            ringing = scan(poles * carried, drive, _as_complex(before[2 * number]))
            states += [
                torch.view_as_real(ringing).flatten(-2),
                scan(kept.float(), added.float(), before[2 * number + 1]),
            ]
            token = layer(token, torch.cat(states[-2:], -1))
        age = steps_since(~rows.carries, torch.arange(1.0, shape[2] + 1, device=token.device), age)
        youth = self.youth_kept ** age.clamp(max=_OLDEST).movedim(2, 0)[..., None]
        value, log_spread = (each.float().movedim(0, 2) for each in self._read_off(token, youth, present, own))
        last = torch.cat([*(state[-1].detach() for state in states), age[..., -1:]], 2)
        return Estimates(value[..., None, None], log_spread[..., 0], last=last)

    def _attended(self, features: Tensor, present: Tensor, own: Own) -> Tensor:
        """(..., input): each newest value, by its share of the attention."""
        newest = features[..., self._newest] + features[..., EXCESS]
        return newest * (own.relevance + MASKED * (1 - present)).softmax(-1)

    def _read_off(self, token: Tensor, youth: Tensor, present: Tensor, own: Own) -> tuple[Tensor, Tensor]:
        lost = 1 - (present * own.shares).sum(-1, keepdim=True)
        situation = torch.cat([token.detach().abs().clamp(max=_LARGEST_TOKEN), youth, lost], -1)
        return _weighted(token, own.readout), _weighted(situation, own.spread_readout).clamp(*LOG_SPREADS)


class FastTick(nn.Module):
    """`FastPath.over_time` for one row of one pass, in real numbers."""

    def __init__(self, path: FastPath, own: Own) -> None:
        super().__init__()
        self.path, self._own = path, Own(*(weights[0] for weights in own))
        self._sizes = [*path.layer_sizes, len(_YOUTH_TICKS), 1]
        self.state_size = sum(self._sizes)
        self._factors = [[_Factor.of(each) for each in (poles, *_gains(poles))] for poles in self._own.poles]

    def forward(self, features: Tensor, present: Tensor, last: Tensor, phase: Tensor) -> Tick:
        path, own = self.path, self._own
        *before, youth, started = last.split(self._sizes, 1)
        token, states = plus_product(own.prototype, path._attended(features, present, own), own.values), []
        for number, (layer, (pole, usual, at_rest)) in enumerate(zip(path.layers, self._factors, strict=True)):
            assert isinstance(layer, Layer)
            drive, kept, added = layer.recurrence(token, own.rates[number], started)
            warm = pole.times(before[2 * number]) + drive * usual.straight
            states += [started * warm + (1 - started) * at_rest.times(drive), kept * before[2 * number + 1] + added]
            token = layer(token, torch.cat(states[-2:], 1))
        youth = (1 - started + youth * path.youth_kept).maximum(path.youth_kept**_OLDEST)
        value, log_spread = path._read_off(token, youth, present, own)
        return Tick(value, log_spread, next_state=torch.cat([*states, youth, torch.ones(1, 1)], 1))


class _Factor(NamedTuple):
    """Complex numbers, to multiply those whose real and imaginary parts alternate along a row."""

    straight: Tensor
    crossed: Tensor
    partners: Tensor

    @staticmethod
    def of(numbers: Tensor) -> "_Factor":
        straight = numbers.real.repeat_interleave(2, -1)
        crossed = torch.stack([-numbers.imag, numbers.imag], -1).flatten(-2)
        return _Factor(straight, crossed, torch.arange(straight.shape[-1]) ^ 1)

    def times(self, row: Tensor) -> Tensor:
        return row * self.straight + row.index_select(1, self.partners) * self.crossed


def _as_complex(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)).contiguous())


def _weighted(rows: Tensor, weights: Tensor) -> Tensor:
    """The last weight is a bias."""
    return (rows * weights[..., :-1]).sum(-1, keepdim=True) + weights[..., -1:]
