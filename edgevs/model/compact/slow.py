"""The path of most sensors: attention over the inputs' windows, perceptrons, and a state that steps once a stride.

All of it sees each input held within its training range, so it cannot explode. What lies beyond that range moves the
estimate along a straight line, so it does not flatten either.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgevs.model.base import MASKED, Estimates, Rows
from edgevs.model.compact.cell import TRACES, Cell, Recall, State
from edgevs.model.compact.layers import LOG_SPREADS, SPREAD_WIDTH, Block, Places, Tick, of_fixed_size, plus_product
from edgevs.model.scaler import EXCESS
from edgevs.model.settings import TOKEN, Settings

_VALUE_SIZE = 0.375  # of the entries of a value matrix
_CONTENT = 0.5  # the most that a token's content adds to its score, so that it cannot steer attention past r
_FARTHEST_BEYOND = 3.0  # standard deviations of an input, after which its line ends
_TRIES = 3  # at a correction, as on the vehicle


class Own(NamedTuple):
    """The weights of each pass's sensor and inputs, shaped to go with tensors of (pass, row, ...)."""

    variates: Tensor  # (pass, 1, input, token)
    relevance: Tensor  # (pass, 1, input)
    shares: Tensor  # (pass, input, 1)
    queries: Tensor  # (pass, head, token)
    values: Tensor  # (pass, input * token, width)
    prototype: Tensor  # (pass, 1, width)
    rates: Tensor  # (pass, 1, unit)
    told_rates: Tensor  # (pass, 1, unit): what a recent correction adds to them
    gains: Tensor  # (pass, 2, unit): how a correction moves the state, and what youth adds to that
    readout: Tensor  # (pass, width + 1, 1)
    spread_readout: Tensor  # (pass, spread unit + 1, 1)
    input_spread: Tensor  # (pass, input * token, 1)
    told_spread: Tensor  # (pass, trace, spread unit)
    lowest: Tensor  # (pass, 1, 1)
    highest: Tensor
    slopes_below: Tensor  # (pass, input, 1)
    slopes_above: Tensor


class Seen(NamedTuple):
    """What a sensor takes from its inputs, each (pass, row, ...)."""

    token: Tensor
    lost: Tensor  # the share of relevance that is missing
    input_spread: Tensor  # what the inputs add to the log of the spread, whatever their relevance
    beyond: Tensor  # what inputs beyond their training range add to the estimate


class SlowPath(nn.Module):
    token_floor: Tensor

    def __init__(self, settings: Settings, features: int, variates: int, sensors: int, pairs: int) -> None:
        super().__init__()
        self.settings, width, units = settings, settings.width, max(settings.state, 1)
        self.embed = nn.Linear(features - 1, TOKEN, bias=False)
        nn.init.orthogonal_(self.embed.weight)
        self.embed.weight.detach()[0] = torch.eye(self.embed.in_features)[settings.patch - 1]  # the newest value
        self.variate = nn.Parameter(torch.zeros(variates, TOKEN)) if settings.variate_embeddings else None
        self.values = nn.Parameter(0.125 * torch.randn(pairs if settings.input_gains else 1, TOKEN * width))
        self.input_spread = nn.Parameter(torch.zeros(pairs, TOKEN))
        self.queries = nn.Parameter(torch.zeros(sensors, TOKEN * settings.heads))
        self.prototypes = nn.Parameter(0.3 * torch.randn(sensors, width))
        self.layers = nn.Sequential(*(Block(settings) for _ in range(settings.layers)))
        self.cell = Cell(settings) if settings.state else None
        time_constants = torch.logspace(0, math.log10(settings.horizon / 2), units)
        self.rates = nn.Parameter(-time_constants.log().repeat(sensors, 1))
        self.head = Block(settings)
        self.readouts = nn.Parameter(0.02 * torch.randn(sensors, width + 1))
        self.spread_layer = nn.Linear(width + TRACES + 1, SPREAD_WIDTH)
        self.spread_readouts = nn.Parameter(torch.zeros(sensors, SPREAD_WIDTH + 1))
        self.told_gains = nn.Parameter(torch.zeros(sensors, 2, units))
        self.told_rates = nn.Parameter(torch.zeros(sensors, units))
        self.told_spread = nn.Parameter(torch.zeros(sensors, TRACES, SPREAD_WIDTH))
        floor = torch.tensor([MASKED, 0.0]).repeat_interleave(TOKEN // 2)  # half of a token is rectified
        self.register_buffer("token_floor", floor, persistent=False)

    def own_weights(self, places: Places) -> Own:
        sensors, signals, pairs, passes = places.sensors, places.signals, places.pairs, len(places.pairs)
        variates = self.token_floor.new_zeros(*signals.shape, TOKEN) if self.variate is None else self.variate[signals]
        values = functional.embedding(pairs if self.settings.input_gains else torch.zeros_like(pairs), self.values)
        return Own(
            variates=variates[:, None],
            relevance=places.relevance[:, None],
            shares=places.shares[..., None],
            queries=self.queries[sensors].view(passes, -1, TOKEN),
            values=of_fixed_size(values, _VALUE_SIZE).view(passes, -1, self.settings.width),
            prototype=self.prototypes[sensors],
            rates=self.rates[sensors],
            told_rates=self.told_rates[sensors],
            gains=self.told_gains[sensors[:, 0]],
            readout=self.readouts[sensors].mT,
            spread_readout=self.spread_readouts[sensors].mT,
            input_spread=functional.embedding(pairs, self.input_spread).view(passes, -1, 1),
            told_spread=self.told_spread[sensors[:, 0]],
            lowest=places.bounds[..., :1],
            highest=places.bounds[..., 1:],
            slopes_below=places.slopes[..., :1],
            slopes_above=places.slopes[..., 1:],
        )

    def over_time(self, rows: Rows, own: Own) -> Estimates:
        shape = rows.carries.shape
        seen = self._attend(rows.features.flatten(1, 2), rows.present.flatten(1, 2), own)
        recall, last = self._without_past(seen.token), None
        if self.cell is not None and (rows.carries.any() or rows.told is not None):

            def corrected(passes: Tensor, at: Tensor, units: Tensor, youth: Tensor, truths: Tensor) -> Tensor:
                gain = _gain(own.gains[passes], youth[:, None])[:, 0]
                token, wanted = seen.token[passes, at], truths - seen.beyond[passes, at]
                return self._correction(token, units, gain, own.readout[passes], wanted)

            recall, last = self.cell.over_time(seen.token, own.rates, own.told_rates, rows, corrected)
        value, log_spread = self._read_off(seen, recall, own)
        units = None if recall.units is None else recall.units.view(*shape, -1)
        told = None if recall.told is None else recall.told[..., -1].view(shape)
        return Estimates(value.float().view(*shape, 1, 1, 1), log_spread.float().view(shape), units, told, last)

    def tick(
        self, features: Tensor, present: Tensor, own: Own, last: State | None, phase: Tensor | None, waits: bool
    ) -> Tick:
        """As `over_time`, for one row of one pass. A state that `waits` only starts with a correction."""
        seen = self._attend(features, present, own)
        if self.cell is None or last is None or phase is None:
            return Tick(*self._read_off(seen, self._without_past(seen.token), own))
        recall, state = self.cell.tick(
            seen.token, own.rates, own.told_rates, last, phase, lambda y: _gain(own.gains, y)
        )
        if waits and last.is_pending is not None:
            state = state._replace(started=last.started.maximum(last.is_pending))
        told = None if recall.told is None else recall.told[:, -1:]
        return Tick(*self._read_off(seen, recall, own), recall.units, told, state.packed())

    def _attend(self, features: Tensor, present: Tensor, own: Own) -> Seen:
        """From (pass, row, input, feature) and (pass, row, input), or without the passes."""
        content = functional.linear(features, functional.pad(self.embed.weight, (0, 1)))  # it has no say of the excess
        tokens = (content + own.variates).clamp(min=self.token_floor)
        bias = (own.relevance + MASKED * (1 - present))[..., None]
        weights = (_CONTENT * _likeness(content, own.queries).tanh() + bias).softmax(-2)  # (pass, row, input, head)
        if self.settings.heads > 1:
            weights = weights.repeat_interleave(TOKEN // self.settings.heads, -1)
        token = plus_product(own.prototype, (tokens * weights).flatten(-2), own.values)
        excess = features[..., EXCESS].clamp(-_FARTHEST_BEYOND, _FARTHEST_BEYOND) * present
        beyond = plus_product(excess @ own.slopes_below, excess.relu(), own.slopes_above - own.slopes_below)
        input_spread = plus_product(
            own.spread_readout[..., -1:, :], (tokens.detach() * present[..., None]).flatten(-2), own.input_spread
        )
        lost = 1 - present @ own.shares
        return Seen(self.layers(token), lost, input_spread, beyond)

    def _without_past(self, token: Tensor) -> Recall:
        units = None if self.cell is None else self.cell.start(token)
        return Recall(units, youth=token.new_ones(*token.shape[:-1], TRACES), told=None)

    def _headed(self, token: Tensor, units: Tensor | None) -> Tensor:
        if self.cell is not None and units is not None:
            token = plus_product(token, units, self.cell.out.weight.T)
        return self.head(token)

    def _correction(self, token: Tensor, units: Tensor, gain: Tensor, readout: Tensor, wanted: Tensor) -> Tensor:
        """(row, unit): the move along `gain` after which the estimate is as `wanted`. The last try has the gradient."""
        innovation, has_gradient = torch.zeros_like(wanted), torch.is_grad_enabled()
        for remaining in reversed(range(_TRIES)):
            with torch.set_grad_enabled(has_gradient and not remaining):
                headed = self._headed(token, units + gain * innovation)
                innovation = innovation + wanted - _value(headed[:, None], readout)[:, 0]
        return gain * innovation

    def _read_off(self, seen: Seen, recall: Recall, own: Own) -> tuple[Tensor, Tensor]:
        """The estimate, and the log of its spread. Learning the spread leaves the estimate alone."""
        token = self._headed(seen.token, recall.units)
        situation = self.spread_layer(torch.cat([token.detach(), recall.youth, seen.lost], -1))
        if recall.told is not None:
            situation = plus_product(situation, recall.told, own.told_spread)
        log_spread = plus_product(seen.input_spread, situation.relu(), own.spread_readout[..., :-1, :])
        value = _value(token, own.readout)
        if not self.training:  # there it would stop the gradient of the worst errors
            value = value.maximum(own.lowest).minimum(own.highest)
        return value + seen.beyond, log_spread.clamp(*LOG_SPREADS)


def _value(token: Tensor, readout: Tensor) -> Tensor:
    return plus_product(readout[..., -1:, :], token, readout[..., :-1, :])


def _gain(gains: Tensor, youth: Tensor) -> Tensor:
    return plus_product(gains[..., :1, :], youth[..., -1:], gains[..., 1:, :])


def _likeness(content: Tensor, queries: Tensor) -> Tensor:
    """(pass, row, input, head). For many passes, torch multiplies a wide matrix faster than a tall one."""
    if queries.ndim == 2:
        return content @ queries.T
    return (queries @ content.flatten(1, 2).mT).mT.reshape(*content.shape[:3], -1)
