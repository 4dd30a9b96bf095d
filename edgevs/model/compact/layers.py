"""What the slow path and the fast one have in common."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgevs.model.settings import Settings

SPREAD_WIDTH = 16
LOG_SPREADS = (-9.0, 3.0)


class Places(NamedTuple):
    """Where the weights of each pass lie in their tables, and what the relevance makes of its inputs."""

    sensors: Tensor  # (pass, 1): numbers among the sensors
    signals: Tensor  # (pass, input): variates
    pairs: Tensor  # (pass, input)
    relevance: Tensor  # (pass, input)
    shares: Tensor  # (pass, input): of the relevance of all the sensor's inputs
    slopes: Tensor  # (pass, input, 2): below an input's training range, and above it
    bounds: Tensor  # (pass, 1, 2): of the estimate, but for what the slopes add


class Tick(NamedTuple):
    """What a path makes of one tick on the vehicle, each (1, ...) and in standard deviations."""

    value: Tensor
    log_spread: Tensor
    units: Tensor | None = None  # of a slow state, which novelty looks at
    told: Tensor | None = None  # 1 at a correction, and fading
    next_state: Tensor | None = None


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


def plus_product(base: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """For one pass it is one node of the graph. In so small a graph, the cost is the number of nodes."""
    return base.addmm(rows, weights) if rows.ndim == 2 else base + rows @ weights


def of_fixed_size(matrices: Tensor, size: float) -> Tensor:
    """So that only relevance can amplify an input."""
    return matrices * (size * matrices.square().mean(-1, keepdim=True).rsqrt())


def steps_since(events: Tensor, steps: Tensor, before: Tensor | float) -> Tensor:
    """(..., row). `steps` numbers the rows' steps from 1, and `before` (..., 1) is the age at step 0."""
    latest = torch.where(events, steps, -torch.inf).cummax(-1).values
    return torch.minimum(steps - latest, steps + before)
