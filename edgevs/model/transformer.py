"""The full transformer of Götz et al., "A Scalable Multi-Task Model for Virtual Sensors".

All tokens attend to each other, over several cycles. Each row of a batch is a pass of its own.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgevs.model.base import MASKED, Amount, Estimates, Exported, Regimen, Rows, SensorModel, ServedPass
from edgevs.model.scaler import FARTHEST, Scaler
from edgevs.model.settings import Settings
from edgevs.model.wiring import Wiring
from edgevs_runtime.ticks.history import AGE, PRESENT

LARGEST_BIAS_MATRIX = 60_000
_CELLS_AT_ONCE = 300_000  # tokens times width
_FEWEST_STEPS, _USUAL_STEPS, _STEPS_PER_SENSOR, _PASSES_OVER_DATA = 600, 3500, 90, 8


class Bias(NamedTuple):
    """What is added to the attention scores: the product of `query` and `key`, and a mask on missing keys."""

    query: Tensor  # (batch, query token, rank)
    key: Tensor  # (batch, key token, rank)
    mask: Tensor  # (batch, key token)
    is_matrix: bool = False  # however large, as the paper has it


def attend(query: Tensor, key: Tensor, value: Tensor, bias: Bias) -> Tensor:
    """softmax(Q Kᵀ / √d + B) V, each being (batch, head, token, width)."""
    query = query * query.shape[-1] ** -0.5
    if bias.is_matrix:
        matrix = bias.query @ bias.key.mT + bias.mask[:, None]
        return (query @ key.mT).add_(matrix[:, None]).softmax(-1) @ value
    if query.shape[2] * key.shape[2] <= LARGEST_BIAS_MATRIX:
        matrix = (bias.query[:, None, :, None] * bias.key[:, None, None]).sum(-1) + bias.mask[:, None, None]
        return (query @ key.transpose(2, 3) + matrix).softmax(-1) @ value
    # B has a low rank, so it can ride along as more width, and fused attention builds no tokens-by-tokens matrix.
    heads, width = value.shape[1], value.shape[-1]
    asking, asked = functional.pad(bias.query, (0, 1), value=1.0), torch.cat([bias.key, bias.mask[..., None]], -1)
    query, key, value = (
        torch.cat([part, extra[:, None].expand(-1, heads, -1, -1).to(part.dtype)], -1)
        for part, extra in ((query, asking), (key, asked), (value, torch.zeros_like(asked)))
    )
    return functional.scaled_dot_product_attention(query, key, value, scale=1.0)[..., :width]


class Perceptron(nn.Module):
    """With ReLU, as in the paper; or gated, so that it can multiply, as physics so often does."""

    def __init__(self, settings: Settings, outputs: int) -> None:
        super().__init__()
        self.into, self.out = nn.Linear(settings.width, settings.hidden), nn.Linear(settings.hidden, outputs)
        self.gate = nn.Linear(settings.width, settings.hidden) if settings.gated else None

    def forward(self, tokens: Tensor) -> Tensor:
        hidden = self.into(tokens)
        return self.out(hidden.relu() if self.gate is None else hidden * functional.silu(self.gate(tokens)))


class Past(NamedTuple):
    """A layer's keys and values of the cycles so far, each (batch, head, token, width)."""

    keys: Tensor
    values: Tensor


class Layer(nn.Module):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        width, self.heads = settings.width, settings.heads
        self.attention_norm = nn.LayerNorm(width)
        self.mlp_norm = nn.LayerNorm(width)
        self.query = nn.Linear(width, width)
        self.key = nn.Linear(width, width, bias=False)
        self.value = nn.Linear(width, width, bias=False)
        self.merge = nn.Linear(width, width)
        self.mlp = Perceptron(settings, width)
        self.dropout = nn.Dropout(settings.dropout)

    def forward(self, tokens: Tensor, asking: int, bias: Bias, past: Past | None) -> tuple[Tensor, Past]:
        """The first `asking` of a cycle's `tokens` (batch, token, width) go on. They see all of them, and the past."""
        normed = self.attention_norm(tokens)
        keys, values = self.by_head(self.key(normed)), self.by_head(self.value(normed))
        if past is not None:
            keys, values = torch.cat([past.keys, keys], 2), torch.cat([past.values, values], 2)
        query = self.by_head(self.query(normed[:, :asking]))
        attended = attend(query, keys, values, bias._replace(query=bias.query[:, :asking]))
        tokens = tokens[:, :asking] + self.dropout(self.merge(attended.transpose(1, 2).flatten(2)))
        return tokens + self.dropout(self.mlp(self.mlp_norm(tokens))), Past(keys, values)

    def by_head(self, tokens: Tensor) -> Tensor:
        return tokens.unflatten(-1, (self.heads, -1)).transpose(1, 2)


def time_embedding(cycles: int, width: int) -> Tensor:
    angles = torch.arange(cycles)[:, None] * 10_000 ** -(torch.arange(0, width, 2) / width)
    return torch.stack([angles.sin(), angles.cos()], -1).flatten(1)


def _of_pairs(table: Tensor, pairs: Tensor) -> Tensor:
    """(batch, variate, sensor) -> (batch, variate, width): the mean over those sensors that read the variate."""
    if pairs.shape[2] == 1:
        return functional.embedding(pairs[..., 0], table)
    reads = (pairs > 0).float()[..., None]
    return (functional.embedding(pairs, table) * reads).sum(2) / reads.sum(2).clamp(min=1)


def _table(rows: int, width: int, size: float) -> nn.Parameter:
    return nn.Parameter(size * torch.randn(rows, width))


class FullScaler(Scaler):
    def __init__(self, settings: Settings, variates: int) -> None:
        super().__init__(settings, variates)
        levels = settings.patch + len(settings.spans)
        self.features = 2 * levels + 1 if settings.changes else levels

    def forward(self, windows: Tensor, signals: Tensor) -> Tensor:
        levels = self.levels(windows, signals).clamp(-FARTHEST, FARTHEST)
        kinds = [[levels]]
        if self.settings.changes:
            changes = 0.5 * ((levels[..., 1:] - levels[..., :-1]) / self.change_scale[signals]).asinh()
            kinds.append([torch.zeros_like(levels[..., :1]), changes, windows[..., AGE:PRESENT]])
        if self.settings.cycles_in_window == 1:
            return torch.cat([piece for kind in kinds for piece in kind], -1)
        return torch.cat([self._by_cycle(torch.cat(kind, -1)) for kind in kinds], -1).flatten(-2)

    def _by_cycle(self, features: Tensor) -> Tensor:
        """(..., feature) -> (..., cycle, feature). The long means and the age go with the newest patch."""
        cycles, patch = self.settings.cycles, self.settings.patch
        patches = features[..., : cycles * patch].unflatten(-1, (cycles, patch))
        extras = features[..., None, cycles * patch :]
        padded = torch.cat([torch.zeros_like(extras)] * (cycles - 1) + [extras], -2)
        return torch.cat([patches, padded], -1)


class Transformer(SensorModel):
    scaler_type = FullScaler
    regimen = Regimen(frozen_pace=12.0)  # with the shared weights frozen, a new sensor's own must travel further
    pair_tables = ("relevance", "input_bias", "input_gain")
    time: Tensor
    has_bias_matrix = False  # only the comparison of speeds sets it

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        width, hidden, pairs = settings.width, settings.hidden, len(self.pairs)
        self.register_buffer("time", time_embedding(settings.cycles, width), persistent=False)
        self.embed_in = nn.Linear(self.scaler.features, hidden)
        self.embed_out = nn.Linear(hidden, width)
        self.variate = _table(len(self.variates), width, 0.3) if settings.variate_embeddings else None
        self.input_bias = _table(pairs, hidden, 0.0) if settings.input_gains else None
        self.input_gain = _table(pairs, width, 0.3) if settings.input_gains else None
        self.layers = nn.ModuleList(Layer(settings) for _ in range(settings.layers))
        self.head = Perceptron(settings, settings.patch)
        self.head.out.weight.detach().mul_(0.1)

    def estimate(self, rows: Rows, teacher: Tensor | None = None) -> Estimates:
        shape = rows.carries.shape
        signals, sensors = (each.repeat_interleave(shape[1] * shape[2], 0) for each in (rows.signals, rows.sensors))
        teacher = None if teacher is None else teacher.flatten(0, 2)
        cycles = self(rows.features.flatten(0, 2), rows.present.flatten(0, 2), signals, sensors, teacher)
        return Estimates(torch.stack(cycles, 2).unflatten(0, shape))

    def forward(
        self, features: Tensor, present: Tensor, signals: Tensor, sensors: Tensor, teacher: Tensor | None = None
    ) -> list[Tensor]:
        """Normalised estimates (batch, sensor, patch), for each cycle.

        `features` are the scaler's, and `present` (batch, signal) is 0 for a signal to be left out. `signals` and
        `sensors` hold variates. With feedback, a sensor's token carries its estimate from the cycle before, or the
        truth where `teacher` (batch, sensor, cycle, patch) is not NaN.
        """
        settings, variates, count = self.settings, torch.cat([sensors, signals], 1), sensors.shape[1]
        pairs, relevance = self._pairs_of(variates, sensors)
        mask = torch.cat([torch.zeros(sensors.shape, device=present.device), (1 - present) * MASKED], 1)
        own = torch.zeros(*sensors.shape, settings.width, device=features.device)  # the empty prototypes
        pasts: list[Past | None] = [None] * len(self.layers)
        estimates: list[Tensor] = []
        for cycle, patches in enumerate(features.chunk(settings.cycles, -1) if settings.cycles > 1 else [features]):
            if settings.feedback and estimates:
                fed = estimates[-1]
                if teacher is not None:
                    fed = torch.where(teacher[:, :, cycle - 1].isnan(), fed.detach(), teacher[:, :, cycle - 1])
                own = self._embed(functional.pad(fed, (0, self.scaler.features - settings.patch)), pairs[:, :count])
            tokens = torch.cat([own, self._embed(patches, pairs[:, count:])], 1) + self._position(variates, cycle)
            # The mean of r rᵀ over the pass's sensors, for the keys of all cycles so far.
            bias = Bias(relevance / count, relevance.repeat(1, cycle + 1, 1), mask.repeat(1, cycle + 1))
            for number, layer in enumerate(self.layers):
                asking = count if layer is self.layers[-1] else variates.shape[1]  # only sensors are read off
                tokens, pasts[number] = layer(tokens, asking, bias, pasts[number])
            estimates.append(self.head(tokens).float())
        return estimates

    def _pairs_of(self, variates: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
        """The pairs and their relevance, each (batch, variate, sensor)."""
        pairs = self.pair[(sensors - self.first_sensor)[:, None], variates[:, :, None]]
        return pairs, functional.embedding(pairs, self.relevance, padding_idx=0)[..., 0]

    def _position(self, variates: Tensor, cycle: int) -> Tensor:
        if self.variate is None:
            return self.time[cycle]
        return self.time[cycle] + functional.embedding(variates, self.variate)

    def _embed(self, patches: Tensor, pairs: Tensor) -> Tensor:
        """(batch, variate, feature) -> (batch, variate, width)."""
        if self.input_bias is None or self.input_gain is None:
            return self.embed_out(self.embed_in(patches).relu())
        hidden = self.embed_in(patches) + _of_pairs(self.input_bias, pairs)
        newest = patches[..., self.settings.patch - 1 : self.settings.patch]
        return self.embed_out(hidden.relu()) + newest * _of_pairs(self.input_gain, pairs)

    @classmethod
    def usual_steps(cls, settings: Settings, amount: Amount) -> int:
        most = max(_USUAL_STEPS, _STEPS_PER_SENSOR * amount.sensors) * max(1.0, math.sqrt(amount.ticks / 100_000))
        return int(np.clip(_PASSES_OVER_DATA * amount.ticks * amount.sensors / settings.batch, _FEWEST_STEPS, most))

    @classmethod
    def numbers_in_row(cls, settings: Settings, inputs: int) -> int:
        return (inputs + 1) * settings.cycles_in_window * max(settings.width, settings.hidden)

    def affordable_rows(self, usual: int) -> int:
        return usual * 16 // max(32, self.settings.width * self.settings.layers)

    def estimate_held_out(self, rows: Rows) -> Estimates:
        """The rows are independent, so it can take a few at a time."""
        size = max(8, _CELLS_AT_ONCE // (rows.signals.shape[1] * self.settings.cycles * self.settings.width))
        tensors = (tensor.split(size, 2) for tensor in (rows.features, rows.present, rows.carries))
        parts = [rows._replace(features=f, present=p, carries=c) for f, p, c in zip(*tensors, strict=True)]
        return Estimates(torch.cat([self.estimate(part).values for part in parts], 2))

    def served(self, sensors: Mapping[str, Exported], inputs: list[str], kept: list[str], ticks: int) -> ServedPass:
        return Pass(self.pruned(sensors, inputs), list(sensors), inputs, ticks).eval()


def newest_ticks(patches: Tensor, ticks: int, scaler: Scaler, sensors: Tensor) -> Tensor:
    """Normalised (batch, sensor, patch) -> (batch, each sensor's last `ticks`), in physical units."""
    if ticks == 1:
        return patches[..., -1] * scaler.scale[sensors, 0] + scaler.center[sensors, 0]
    return (patches[..., -ticks:] * scaler.scale[sensors] + scaler.center[sensors]).flatten(1)


class Pass(ServedPass):
    """One pass, from windows in physical units to estimates in physical units: what an exported graph computes."""

    signals: Tensor
    sensors: Tensor

    def __init__(self, model: Transformer, sensors: list[str], inputs: list[str], ticks: int = 1) -> None:
        super().__init__()
        self.model, self._ticks = model, ticks
        self.register_buffer("signals", model.indices("signal", inputs)[None])
        self.register_buffer("sensors", model.indices("sensor", sensors)[None])

    def forward(self, windows: Tensor) -> Tensor:
        """(batch, input, window feature) -> (batch, sensor)."""
        signals, sensors, scaler = self.signals, self.sensors, self.model.scaler
        if len(windows) > 1:
            signals, sensors = signals.expand(len(windows), -1), sensors.expand(len(windows), -1)
        estimates = self.model(scaler(windows, signals), windows[..., PRESENT], signals, sensors)
        return newest_ticks(estimates[-1], self._ticks, scaler, sensors)
