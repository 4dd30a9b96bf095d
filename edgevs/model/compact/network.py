"""The default model: a transformer in which only the sensor's token attends, and carries a state through time.

Each input's window becomes a token. The sensor's token attends to those by its relevance, goes through perceptrons,
steps its state, and is read off. All that sees each input held within its training range, so it cannot explode.
What lies beyond that range moves the estimate along a straight line, so it does not flatten either.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgevs.model.base import MASKED, Estimates, Rows, SensorModel
from edgevs.model.compact.features import CompactScaler
from edgevs.model.compact.scan import scan
from edgevs.model.scaler import EXCESS
from edgevs.model.settings import TOKEN, Settings
from edgevs.model.wiring import Wiring

_VALUE_SIZE = 0.375  # of the entries of a value matrix. It is fixed, so that only relevance can amplify an input
_CONTENT = 0.5  # the most that a token's content adds to its score, so that it cannot steer attention past r
_SLOWEST = 0.2  # the share of a state that is always renewed within a horizon
_FARTHEST_BEYOND = 3.0  # standard deviations of an input, after which its line ends
_SPREAD_WIDTH = 16
_YOUTH_STEPS = (4, 32)  # time constants with which a state's youth fades
_LOG_SPREADS = (-9.0, 3.0)


class Own(NamedTuple):
    """The weights of each pass's sensor and inputs, shaped to go with tensors of (pass, row, ...)."""

    variates: Tensor  # (pass, 1, input, token)
    relevance: Tensor  # (pass, 1, input)
    shares: Tensor  # (pass, input, 1): of the relevance of all the sensor's inputs
    queries: Tensor  # (pass, head, token)
    values: Tensor  # (pass, input * token, width)
    prototype: Tensor  # (pass, 1, width)
    rates: Tensor  # (pass, 1, unit)
    readout: Tensor  # (pass, width + 1, 1)
    spread_readout: Tensor  # (pass, unit + 1, 1)
    input_spread: Tensor  # (pass, input * token, 1)
    lowest: Tensor  # (pass, 1, 1): of the estimate, but for what the slopes add
    highest: Tensor
    slopes_below: Tensor  # (pass, input, 1)
    slopes_above: Tensor

    def of_first_pass(self) -> "Own":
        """To go with tensors of (row, ...)."""
        return Own(*(weights[0] for weights in self))


class Seen(NamedTuple):
    """What a sensor takes from its inputs, each (pass, row, ...)."""

    token: Tensor
    lost: Tensor  # the share of relevance that is missing
    input_spread: Tensor  # what the inputs add to the log of the spread, whatever their relevance
    beyond: Tensor  # what inputs beyond their training range add to the estimate


class Step(NamedTuple):
    """How a token moves the state: a share `rate` of the way to `target`. With no past, the state is at `start`."""

    start: Tensor
    target: Tensor
    rate: Tensor

    def recurrence(self, carried: Tensor) -> tuple[Tensor, Tensor]:
        """`kept` and `added` of state = kept * before + added. `carried` is 0 where there is no state before."""
        return carried * (1 - self.rate), carried * (self.rate * self.target) + (1 - carried) * self.start


class Block(nn.Module):
    """A perceptron beside a shortcut. Gated, it can multiply, as physics so often does."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.into = nn.Linear(settings.width, settings.hidden)
        self.gate = nn.Linear(settings.width, settings.hidden) if settings.gated else None
        self.out = nn.Linear(settings.hidden, settings.width, bias=False)
        self.dropout = nn.Dropout(settings.dropout)

    def forward(self, token: Tensor) -> Tensor:
        hidden = self.into(token)
        hidden = hidden.relu() if self.gate is None else hidden * functional.hardtanh(self.gate(token))
        if self.training:
            return token + self.dropout(self.out(hidden))
        return plus_product(token, hidden, self.out.weight.T)


class Cell(nn.Module):
    """Leaky integrators whose rates follow the token. A state is a weighted mean of targets, so it cannot run away."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.start = nn.Linear(settings.width, settings.state)
        self.target = nn.Linear(settings.width, settings.state)
        self.rate = nn.Linear(settings.width, settings.state, bias=False)
        self.out = nn.Linear(settings.state, settings.width, bias=False)
        self.rate.weight.detach().mul_(0.3)
        self._slowest = _SLOWEST / settings.horizon  # training could not judge a longer memory

    def forward(self, token: Tensor, own_rates: Tensor) -> Step:
        rate = plus_product(own_rates, token, self.rate.weight.T).sigmoid() * (1 - self._slowest) + self._slowest
        return Step(self.start(token), self.target(token), rate)

    def recalled(self, token: Tensor, state: Tensor) -> Tensor:
        return plus_product(token, state, self.out.weight.T)


class Network(SensorModel):
    scaler: CompactScaler
    scaler_type = CompactScaler
    plain_matrices = ("embed.weight", "spread_layer.weight", "values")
    sensor_tables = ("queries", "prototypes", "rates", "readouts", "spread_readouts")
    slopes: Tensor
    token_floor: Tensor
    youth_kept: Tensor

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        sensors, width = len(wiring.sensors), settings.width
        self.embed = nn.Linear(self.scaler.features - 1, TOKEN, bias=False)
        nn.init.orthogonal_(self.embed.weight)
        self.embed.weight.detach()[0] = torch.eye(self.embed.in_features)[settings.patch - 1]  # the newest value
        self.variate = nn.Parameter(torch.zeros(len(self.variates), TOKEN)) if settings.variate_embeddings else None
        self.values = nn.Parameter(0.125 * torch.randn(len(self.pairs) if settings.input_gains else 1, TOKEN * width))
        self.input_spread = nn.Parameter(torch.zeros(len(self.pairs), TOKEN))
        self.pair_tables = ("relevance", "slopes", "input_spread", *(["values"] if settings.input_gains else []))
        self.queries = nn.Parameter(torch.zeros(sensors, TOKEN * settings.heads))
        self.prototypes = nn.Parameter(0.3 * torch.randn(sensors, width))
        self.layers = nn.Sequential(*(Block(settings) for _ in range(settings.layers)))
        self.cell = Cell(settings) if settings.state else None
        time_constants = torch.logspace(0, math.log10(settings.horizon / 2), max(settings.state, 1))
        self.rates = nn.Parameter(-time_constants.log().repeat(sensors, 1))
        self.head = Block(settings)
        self.readouts = nn.Parameter(0.02 * torch.randn(sensors, width + 1))
        self.spread_layer = nn.Linear(width + len(_YOUTH_STEPS) + 1, _SPREAD_WIDTH)
        self.spread_readouts = nn.Parameter(torch.zeros(sensors, _SPREAD_WIDTH + 1))
        self.register_buffer("slopes", torch.zeros(len(self.pairs), 2))
        floor = torch.tensor([MASKED, 0.0]).repeat_interleave(TOKEN // 2)  # half of a token is rectified
        self.register_buffer("token_floor", floor, persistent=False)
        self.register_buffer("youth_kept", 1 - 1 / torch.tensor(_YOUTH_STEPS), persistent=False)

    def pass_of(self, sensor: str) -> list[str]:
        return [sensor]  # sensors that are together share a graph, but no token

    def estimate(self, rows: Rows, teacher: Tensor | None = None) -> Estimates:
        shape = rows.carries.shape
        own = self.own_weights(rows.signals, rows.sensors)
        seen = self.attend(rows.features.flatten(1, 2), rows.present.flatten(1, 2), own)
        token = seen.token
        state, youth = None, token.new_ones(*token.shape[:2], len(_YOUTH_STEPS))
        if self.cell is not None:
            if rows.carries.any():
                state, youth = self._through_time(self.cell(token, own.rates), rows.carries, rows.before)
            else:
                state = self.cell.start(token)
            token = self.cell.recalled(token, state)
        value, log_spread = self.read_off(token, youth, seen, own)
        states = None if state is None else state.view(*shape, -1)
        return Estimates(value.float().view(*shape, 1, 1, 1), log_spread.float().view(shape), states)

    def own_weights(self, signals: Tensor, sensors: Tensor) -> Own:
        """`signals` (pass, input) and `sensors` (pass, 1) hold variates."""
        numbers = sensors - self.first_sensor
        pairs = self.pair[numbers, signals]
        relevance = self._relevance_of(numbers[:, 0])
        variates = self.token_floor.new_zeros(*signals.shape, TOKEN) if self.variate is None else self.variate[signals]
        places = pairs if self.settings.input_gains else torch.zeros_like(pairs)
        values = functional.embedding(places, self.values)
        values = values * (_VALUE_SIZE * values.square().mean(-1, keepdim=True).rsqrt())
        return Own(
            variates=variates[:, None],
            relevance=relevance.gather(1, signals)[:, None],
            shares=relevance.detach().softmax(1).gather(1, signals)[..., None],
            queries=self.queries[numbers].view(len(pairs), -1, TOKEN),
            values=values.view(len(pairs), -1, self.settings.width),
            prototype=self.prototypes[numbers],
            rates=self.rates[numbers],
            readout=self.readouts[numbers].mT,
            spread_readout=self.spread_readouts[numbers].mT,
            input_spread=functional.embedding(pairs, self.input_spread).view(len(pairs), -1, 1),
            lowest=self.scaler.edges[sensors, :1],
            highest=self.scaler.edges[sensors, 1:],
            slopes_below=self.slopes[pairs, :1],
            slopes_above=self.slopes[pairs, 1:],
        )

    def _relevance_of(self, numbers: Tensor) -> Tensor:
        """(sensor, signal): the row of r rᵀ for each of these sensors' tokens."""
        inputs, own = self.pair[numbers, : self.first_sensor], self.pair[numbers, numbers + self.first_sensor]
        return (self.relevance[own] * functional.embedding(inputs, self.relevance)[..., 0]).where(inputs > 0, MASKED)

    def attend(self, features: Tensor, present: Tensor, own: Own) -> Seen:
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

    def _through_time(self, step: Step, carries: Tensor, before: Tensor | None) -> tuple[Tensor, Tensor]:
        """The state after each row, and its youth. A row that takes no state over is at its start."""

        def by_step(rows: Tensor) -> Tensor:
            return rows.float().view(-1, carries.shape[2], rows.shape[-1]).transpose(0, 1)

        def by_row(steps: Tensor) -> Tensor:
            return steps.transpose(0, 1).reshape(len(carries), -1, steps.shape[-1])

        kept, added = Step(*map(by_step, step)).recurrence(by_step(carries[..., None]))
        if before is not None:
            added = torch.cat([added[:1] + kept[:1] * before.flatten(0, 1), added[1:]])
        state = scan(kept, added)
        steps = torch.arange(carries.shape[2], device=carries.device)
        ages = steps - steps.where(~carries, -len(steps)).cummax(-1).values  # one from before is at least a crop old
        return by_row(state), (ages.flatten(1)[..., None] * self.youth_kept.log()).clamp(min=-30).exp()

    def read_off(self, token: Tensor, youth: Tensor, seen: Seen, own: Own) -> tuple[Tensor, Tensor]:
        """The estimate, and the log of its spread. Learning the spread leaves the estimate alone."""
        token = self.head(token)
        situation = self.spread_layer(torch.cat([token.detach(), youth, seen.lost], -1)).relu()
        log_spread = plus_product(seen.input_spread, situation, own.spread_readout[..., :-1, :]).clamp(*_LOG_SPREADS)
        value = plus_product(own.readout[..., -1:, :], token, own.readout[..., :-1, :])
        if not self.training:  # there it would stop the gradient of the worst errors
            value = value.maximum(own.lowest).minimum(own.highest)
        return value + seen.beyond, log_spread

    def penalty(self) -> Tensor:
        """The sum of the roots of a sensor's shares of attention: 1 if one input has all, more as they spread."""
        scores = self._relevance_of(torch.arange(len(self.pair), device=self.device))
        return (scores.log_softmax(1) / 2).exp().sum(1)


def plus_product(base: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """For one pass it is one node of the graph. In so small a graph, the cost is the number of nodes."""
    return base.addmm(rows, weights) if rows.ndim == 2 else base + rows @ weights


def _likeness(content: Tensor, queries: Tensor) -> Tensor:
    """(pass, row, input, head). For many passes, torch multiplies a wide matrix faster than a tall one."""
    if queries.ndim == 2:
        return content @ queries.T
    return (queries @ content.flatten(1, 2).mT).mT.reshape(*content.shape[:3], -1)
