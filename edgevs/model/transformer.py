"""One transformer for all sensors, after Götz et al., "A Scalable Multi-Task Model for Virtual Sensors".

A *pass* estimates one sensor, or several together, from a set of signals. Each row of a batch is a pass of its own.
A *variate* is a signal or a sensor; signals are numbered first.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgevs.model.settings import Settings
from edgevs.model.wiring import Wiring
from edgevs_runtime.ticks.history import AGE, PRESENT

MASKED = -1e4  # finite in FP16
LARGEST_BIAS_MATRIX = 60_000
FARTHEST = 12.0  # in standard deviations


class Scaler(nn.Module):
    """Physical units to patches of numbers near 1, and estimates back."""

    center: Tensor
    scale: Tensor
    change_scale: Tensor

    def __init__(self, settings: Settings, variates: int) -> None:
        super().__init__()
        self.settings = settings
        self.register_buffer("center", torch.zeros(variates, 1))
        self.register_buffer("scale", torch.ones(variates, 1))
        self.register_buffer("change_scale", torch.ones(variates, settings.window.features - 3))
        extras = len(settings.spans)
        self.features = (2 * (settings.patch + extras) + 1) if settings.changes else settings.patch + extras

    def forward(self, windows: Tensor, signals: Tensor) -> Tensor:
        """(batch, signal, window feature) -> (batch, signal, the features of each cycle in turn)."""
        levels = ((windows[..., :AGE] - self.center[signals]) / self.scale[signals]).clamp(-FARTHEST, FARTHEST)
        cycles, patch = self.settings.cycles, self.settings.patch
        parts = [[levels]]
        if self.settings.changes:  # a small change can matter much, so changes have scales of their own
            changes = 0.5 * ((levels[..., 1:] - levels[..., :-1]) / self.change_scale[signals]).asinh()
            parts.append([torch.zeros_like(levels[..., :1]), changes, windows[..., AGE:PRESENT]])
        if cycles == 1:
            return torch.cat([piece for part in parts for piece in part], -1)
        tokens = []
        for whole in (torch.cat(part, -1) for part in parts):  # the long means and the age go with the newest patch
            extras = whole[:, :, None, cycles * patch :]
            tokens += [whole[..., : cycles * patch].unflatten(-1, (cycles, patch))]
            tokens += [torch.cat([torch.zeros_like(extras)] * (cycles - 1) + [extras], 2)]
        return torch.cat(tokens, -1).flatten(2)


class Bias(NamedTuple):
    """What is added to the attention scores: the product of `query` and `key`, and a mask on missing keys."""

    query: Tensor  # (batch, query token, rank)
    key: Tensor  # (batch, key token, rank)
    mask: Tensor  # (batch, key token)


def attend(query: Tensor, key: Tensor, value: Tensor, bias: Bias) -> Tensor:
    """softmax(Q Kᵀ / √d + B) V, each being (batch, head, token, width)."""
    query = query * query.shape[-1] ** -0.5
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


class Layer(nn.Module):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        width, self.heads = settings.width, settings.heads
        self.attention_norm, self.mlp_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.query, self.key, self.value, self.merge = (nn.Linear(width, width, b) for b in (True, False, False, True))
        self.mlp = Perceptron(settings, width)
        self.dropout = nn.Dropout(settings.dropout)

    def forward(self, asking: Tensor, tokens: Tensor, bias: Bias, past: list[Tensor]) -> Tensor:
        """`asking` (batch, token, width) are the first of one cycle's `tokens`, and only they go on.

        They see all of those, and the keys and values of earlier cycles in `past`, to which this cycle's are added.
        """
        normed = self.attention_norm(tokens)
        key, value = self._heads(self.key(normed)), self._heads(self.value(normed))
        past[:] = [torch.cat([past[0], key], 2), torch.cat([past[1], value], 2)] if past else [key, value]
        query = self._heads(self.query(normed if asking is tokens else self.attention_norm(asking)))
        attended = attend(query, past[0], past[1], bias._replace(query=bias.query[:, : asking.shape[1]]))
        asking = asking + self.dropout(self.merge(attended.transpose(1, 2).flatten(2)))
        return asking + self.dropout(self.mlp(self.mlp_norm(asking)))

    def _heads(self, tokens: Tensor) -> Tensor:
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


class Transformer(nn.Module):
    pair: Tensor
    time: Tensor

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__()
        self.settings, self.wiring = settings, wiring
        self.variates = [("signal", name) for name in wiring.signals] + [("sensor", name) for name in wiring.sensors]
        self.index = {variate: index for index, variate in enumerate(self.variates)}
        self.first_sensor = len(self.variates) - len(wiring.sensors)
        # Some weights have a row for each sensor with each of its inputs. Row 0 is for no such pair.
        self.pairs = [("", ("", ""))]
        for sensor, names in wiring.inputs.items():
            peers = wiring.sensors if settings.shared_pass else wiring.pass_of(sensor)
            self.pairs += [(sensor, ("signal", name)) for name in names] + [
                (sensor, ("sensor", name)) for name in peers
            ]
        pair = torch.zeros(len(wiring.sensors), len(self.variates), dtype=torch.long)
        rows = torch.tensor([(self.index["sensor", sensor], self.index[variate]) for sensor, variate in self.pairs[1:]])
        pair[rows[:, 0] - self.first_sensor, rows[:, 1]] = torch.arange(1, len(self.pairs))
        self.register_buffer("pair", pair, persistent=False)
        self.register_buffer("time", time_embedding(settings.cycles, settings.width), persistent=False)

        count, width, hidden = len(self.variates), settings.width, settings.hidden
        self.scaler = Scaler(settings, count)
        self.embed_in, self.embed_out = nn.Linear(self.scaler.features, hidden), nn.Linear(hidden, width)
        self.variate = nn.Parameter(0.3 * torch.randn(count, width * settings.variate_embeddings))
        self.input_bias = nn.Parameter(torch.zeros(len(self.pairs), hidden * settings.input_gains))
        self.input_gain = nn.Parameter(0.3 * torch.randn(len(self.pairs), width * settings.input_gains))
        self.relevance = nn.Parameter((torch.arange(len(self.pairs)) > 0).float()[:, None])
        self.layers = nn.ModuleList(Layer(settings) for _ in range(settings.layers))
        self.head = Perceptron(settings, settings.patch)
        with torch.no_grad():
            self.head.out.weight.mul_(0.1)

    def forward(
        self, features: Tensor, present: Tensor, signals: Tensor, sensors: Tensor, teacher: Tensor | None = None
    ) -> list[Tensor]:
        """Normalised estimates (batch, sensor, patch), for each cycle.

        `features` are the scaler's, and `present` (batch, signal) is 0 for a signal to be left out. `signals` and
        `sensors` hold variates. With feedback, a sensor's token carries its estimate from the cycle before, or the
        truth where `teacher` (batch, sensor, cycle, patch) is not NaN.
        """
        settings, variates, count = self.settings, torch.cat([sensors, signals], 1), sensors.shape[1]
        pairs = self.pair[(sensors - self.first_sensor)[:, None], variates[:, :, None]]  # (batch, variate, sensor)
        relevance = functional.embedding(pairs, self.relevance, padding_idx=0)[..., 0]
        mask = torch.cat([torch.zeros(sensors.shape, device=present.device), (1 - present) * MASKED], 1)
        bias = Bias(relevance / count, relevance, mask)  # the mean of r rᵀ over the pass's sensors
        prototypes = torch.zeros(*sensors.shape, settings.width, device=features.device)
        past: list[list[Tensor]] = [[] for _ in self.layers]
        estimates: list[Tensor] = []
        for cycle, patches in enumerate(features.chunk(settings.cycles, -1) if settings.cycles > 1 else [features]):
            own = prototypes
            if settings.feedback and estimates:
                fed = estimates[-1]
                if teacher is not None:
                    fed = torch.where(teacher[:, :, cycle - 1].isnan(), fed.detach(), teacher[:, :, cycle - 1])
                own = self._embed(functional.pad(fed, (0, self.scaler.features - settings.patch)), pairs[:, :count])
            own = own + self.position(sensors, cycle)
            tokens = torch.cat([own, self._embed(patches, pairs[:, count:]) + self.position(signals, cycle)], 1)
            seen = Bias(bias.query, bias.key.repeat(1, cycle + 1, 1), mask.repeat(1, cycle + 1)) if cycle else bias
            *inner, last = self.layers
            for layer, layer_past in zip(inner, past, strict=False):
                tokens = layer(tokens, tokens, seen, layer_past)
                own = tokens[:, :count]
            estimates.append(self.head(last(own, tokens, seen, past[-1])).float())  # only sensors are read off
        return estimates

    def position(self, variates: Tensor, cycle: int) -> Tensor:
        if not self.settings.variate_embeddings:
            return self.time[cycle]
        return self.time[cycle] + functional.embedding(variates, self.variate)

    def _embed(self, patches: Tensor, pairs: Tensor) -> Tensor:
        """(batch, variate, feature) -> (batch, variate, width)."""
        if not self.settings.input_gains:
            return self.embed_out(self.embed_in(patches).relu())
        hidden = self.embed_in(patches) + _of_pairs(self.input_bias, pairs)
        newest = patches[..., self.settings.patch - 1 : self.settings.patch]
        return self.embed_out(hidden.relu()) + newest * _of_pairs(self.input_gain, pairs)

    def indices(self, kind: str, names: list[str]) -> Tensor:
        return torch.tensor([self.index[kind, name] for name in names], device=self.pair.device)

    def attention_to_inputs(self, sensor: str) -> list[float]:
        """r rᵀ is the same for -r, so an input counts by what its bias from the sensor's token does to attention."""
        row, relevance = self.pair[self.index["sensor", sensor] - self.first_sensor], self.relevance.detach()[:, 0]
        inputs = relevance[row[self.indices("signal", self.wiring.inputs[sensor])]]
        return (relevance[row[self.index["sensor", sensor]]] * inputs).double().softmax(0).tolist()

    def rewired(self, wiring: Wiring) -> "Transformer":
        """A copy with other inputs or sensors."""
        model = Transformer(self.settings, wiring).to(self.pair.device)
        model.take_weights(self)
        return model.train(self.training)

    def take_weights(self, other: "Transformer") -> None:
        """The shared weights, and those of the variates and pairs that both have."""
        state = self.state_dict()
        for name, weights in other.state_dict().items():
            if rows := self.rows_of(name):
                theirs = {key: row for row, key in enumerate(other.rows_of(name))}
                kept = [row for row, key in enumerate(rows) if key in theirs]
                state[name][kept] = weights[[theirs[rows[row]] for row in kept]]
            else:
                state[name].copy_(weights)

    def rows_of(self, name: str) -> list:
        """What each row of a table of weights belongs to; empty for the weights that all share."""
        if name in ("relevance", "input_bias", "input_gain"):
            return self.pairs
        return self.variates if name.startswith(("variate", "scaler.")) else []


class Pass(nn.Module):
    """One pass, from windows in physical units to estimates in physical units: what an exported graph computes."""

    signals: Tensor
    sensors: Tensor

    def __init__(self, model: Transformer, sensors: list[str], inputs: list[str]) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("signals", model.indices("signal", inputs)[None])
        self.register_buffer("sensors", model.indices("sensor", sensors)[None])

    def forward(self, windows: Tensor) -> Tensor:
        """(batch, input, window feature) -> (batch, sensor)."""
        signals, sensors, scaler = self.signals, self.sensors, self.model.scaler
        if len(windows) > 1:
            signals, sensors = signals.expand(len(windows), -1), sensors.expand(len(windows), -1)
        estimates = self.model(scaler(windows, signals), windows[..., PRESENT], signals, sensors)
        return estimates[-1][..., -1] * scaler.scale[sensors, 0] + scaler.center[sensors, 0]
