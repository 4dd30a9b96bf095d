"""The full transformer as a stream: each reading is one cycle, on what the cycles before it left behind.

At the end of each patch, a cycle's keys, values and estimates are kept, and the oldest are dropped. A reading between
two such steps is a cycle on the newest ticks too, but keeps nothing. Training, validation and the exported graph all
go through `cycle`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from edgevs.model.base import MASKED, Estimates, Exported, Rows, ServedPass
from edgevs.model.scaler import FARTHEST
from edgevs.model.transformer import Bias, Layer, Past, Transformer, newest_ticks
from edgevs_runtime.bundle.manifest import Memory
from edgevs_runtime.ticks.history import PRESENT

_CELLS_AT_ONCE = 20_000_000  # of the states of runs that go side by side


class Cache(NamedTuple):
    """All zeros is a cold start. The tokens are those of the oldest cycle first, and each cycle's sensors first."""

    present: Tensor  # (batch, token)
    estimates: Tensor  # (batch, sensor, patch), of the newest cycle
    layers: list[Past]


class PassWeights(NamedTuple):
    """What the cycles of a pass have in common."""

    sensors: int
    pairs: Tensor  # (batch, variate, sensor)
    relevance: Tensor  # (batch, variate, sensor)
    kept_relevance: Tensor  # (batch, token, sensor), with the tokens of the new cycle
    embeddings: Tensor  # (batch, variate, width)


class StreamingTransformer(Transformer):
    regimen = Transformer.regimen._replace(learns_between_steps=True)

    def estimate(self, rows: Rows, teacher: Tensor | None = None) -> Estimates:
        assert rows.phases is not None
        shape = rows.carries.shape
        own = self.pass_weights(*(each.repeat_interleave(shape[1], 0) for each in (rows.signals, rows.sensors)))
        features, present = rows.features.flatten(0, 1), rows.present.flatten(0, 1)
        carries, phases = rows.carries.flatten(0, 1), rows.phases.flatten(0, 1)
        truths = None if teacher is None else teacher.flatten(0, 1)[..., 0, :]
        kept, estimates = self.cold(*own.pairs.shape), []
        for step in range(shape[2]):
            kept = kept._replace(present=kept.present * carries[:, step, None])
            estimate, stepped = self.cycle(own, features[:, step], present[:, step], kept, phases[:, step, None])
            estimates.append(estimate)
            if truths is not None:
                told = torch.where(truths[:, step].isnan(), estimate.detach(), truths[:, step])
                stepped = stepped._replace(estimates=told)
            kept = _chosen(phases[:, step] == 1, stepped, kept)
        return Estimates(torch.stack(estimates, 1)[..., None, :].unflatten(0, shape[:2]))

    def pass_weights(self, signals: Tensor, sensors: Tensor) -> PassWeights:
        """From the variates (batch, signal) and (batch, sensor)."""
        variates = torch.cat([sensors, signals], 1)
        pairs, relevance = self._pairs_of(variates, sensors)
        embeddings = self.time[None, :1] * 0 if self.variate is None else functional.embedding(variates, self.variate)
        return PassWeights(sensors.shape[1], pairs, relevance, relevance.repeat(1, self.settings.cycles, 1), embeddings)

    def cold(self, batch: int, variates: int, sensors: int) -> Cache:
        settings = self.settings
        tokens = (settings.cycles - 1) * variates
        nothing = self.time.new_zeros(batch, settings.heads, tokens, settings.width // settings.heads)
        present, estimates = nothing.new_zeros(batch, tokens), nothing.new_zeros(batch, sensors, settings.patch)
        return Cache(present, estimates, [Past(nothing, nothing)] * settings.layers)

    def cycle(
        self, own: PassWeights, features: Tensor, present: Tensor, kept: Cache, phase: Tensor
    ) -> tuple[Tensor, Cache]:
        """Normalised estimates (batch, sensor, patch), and what is kept if this is a step.

        `phase` (batch, 1) is the share of a patch that has gone by since the newest kept cycle.
        """
        count, variates = own.sensors, own.pairs.shape[1]
        # The age of each kept cycle, embedded. It changes at every tick, so it cannot be kept with the keys.
        younger, older = self.time[:-1].flip(0), self.time[1:].flip(0)
        ages = younger + phase[..., None] * (older - younger)  # (batch, cycle, width)
        signals = self._embed(features, own.pairs[:, count:])
        tokens = torch.cat([self._sensor_tokens(own, kept), signals], 1) + own.embeddings + ages[:, -1:]
        seen = torch.cat([kept.present, present.new_ones(len(present), count), present], 1)
        bias = Bias(own.relevance / count, own.kept_relevance, (1 - seen) * MASKED, self.has_bias_matrix)
        layers = []
        for layer, past in zip(self.layers, kept.layers, strict=True):
            assert isinstance(layer, Layer)
            asking = count if layer is self.layers[-1] else variates
            tokens, whole = layer(tokens, asking, bias, _with_ages(past, layer, ages - self.time[0]))
            keys = torch.cat([past.keys[:, :, variates:], whole.keys[:, :, -variates:]], 2)
            layers.append(Past(keys, whole.values[:, :, variates:]))
        estimates = self.head(tokens).float()
        return estimates, Cache(seen[:, variates:], estimates, layers)

    def _sensor_tokens(self, own: PassWeights, kept: Cache) -> Tensor:
        """The kept estimates, bounded since the loop never ends; after a cold start, the empty prototypes."""
        settings, count = self.settings, own.sensors
        if not settings.feedback:
            return self.time.new_zeros(len(own.pairs), count, settings.width)
        fed = functional.pad(kept.estimates.clamp(-FARTHEST, FARTHEST), (0, self.scaler.features - settings.patch))
        newest = kept.present.shape[1] - own.pairs.shape[1]
        return self._embed(fed, own.pairs[:, :count]) * kept.present[:, newest : newest + count, None]

    def estimate_held_out(self, rows: Rows) -> Estimates:
        """As `estimate` for one long block, but quicker, since the runs in it go side by side."""
        assert rows.phases is not None
        lanes, is_real = _lanes(rows.carries[0, 0])
        settings, variates = self.settings, rows.signals.shape[1] + rows.sensors.shape[1]
        at_once = max(1, _CELLS_AT_ONCE // (2 * settings.layers * settings.cycles * variates * settings.width))
        values = []
        for some in lanes.split(at_once):
            features, present, carries, phases = (
                each[:, 0, some] for each in (rows.features, rows.present, rows.carries, rows.phases)
            )
            part = rows._replace(features=features, present=present, carries=carries, phases=phases)
            values.append(self.estimate(part).values)
        return Estimates(torch.cat(values, 1)[:, None, is_real])

    def served(self, sensors: Mapping[str, Exported], inputs: list[str], kept: list[str], ticks: int) -> ServedPass:
        return StreamedPass(self.pruned(sensors, inputs), list(sensors), inputs, kept, ticks).eval()

    def memory(self, sensor: str, size: int, warm_up: int, period: int) -> Memory:
        """After a missed step, the kept cycles would be older than they seem."""
        return Memory(size, self.settings.stride, warm_up, keeps=self.settings.stride - 1)


def _with_ages(past: Past, layer: Layer, ages: Tensor) -> Past:
    shifts = layer.by_head(layer.key(ages))[:, :, :, None]  # (batch, head, cycle, 1, width)
    keys = past.keys.unflatten(2, (ages.shape[1], -1)) + shifts
    return Past(keys.flatten(2, 3), past.values)


def _chosen(is_step: Tensor, stepped: Cache, kept: Cache) -> Cache:
    if is_step.all() or not is_step.any():
        return stepped if is_step[0] else kept

    def either(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(is_step.view(-1, *[1] * (new.ndim - 1)), new, old)

    layers = [Past(*map(either, new, old)) for new, old in zip(stepped.layers, kept.layers, strict=True)]
    return Cache(either(stepped.present, kept.present), either(stepped.estimates, kept.estimates), layers)


def _lanes(carries: Tensor) -> tuple[Tensor, Tensor]:
    """(lane, step): rows, in lanes as long as the longest run that each hold whole runs; and which are no padding."""
    count = len(carries)
    starts = [0, *(row for row in (~carries).nonzero()[:, 0].tolist() if row)]
    runs = list(zip(starts, [*starts[1:], count], strict=True))
    longest = max(stop - start for start, stop in runs)
    firsts = [0]
    for start, stop in runs:
        if stop - firsts[-1] > longest:
            firsts.append(start)
    bounds = torch.tensor([*firsts, count], device=carries.device)[:, None]
    rows = bounds[:-1] + torch.arange(longest, device=carries.device)
    return rows.minimum(bounds[1:] - 1), rows < bounds[1:]


class StreamedPass(ServedPass):
    """The state has room for the `kept_inputs`, which are those of level 0. A cheaper level reads only its own."""

    signals: Tensor
    sensors: Tensor

    def __init__(
        self,
        model: StreamingTransformer,
        sensors: list[str],
        inputs: list[str],
        kept_inputs: list[str] | None = None,
        ticks: int = 1,
    ) -> None:
        super().__init__()
        self.model, self._ticks = model, ticks
        self.register_buffer("signals", model.indices("signal", inputs)[None])
        self.register_buffer("sensors", model.indices("sensor", sensors)[None])
        with torch.no_grad():
            self._own = model.pass_weights(self.signals, self.sensors)
        kept_inputs = kept_inputs or inputs
        cold = _parts(model.cold(1, len(sensors) + len(kept_inputs), len(sensors)))
        self._shapes, self._sizes = [part.shape for part in cold], [part.numel() for part in cold]
        self.state_size = sum(self._sizes)
        self._own_tokens = self._back = None
        if kept_inputs != inputs:
            own = [*range(len(sensors)), *(len(sensors) + kept_inputs.index(name) for name in inputs)]
            tokens = torch.arange(cold[0].shape[1]).view(model.settings.cycles - 1, -1)
            self._own_tokens = tokens[:, own].flatten()
            # Only the self-check feeds such a level its own state, and never reads the places of the other inputs.
            self._back = torch.zeros(tokens.numel(), dtype=torch.long)
            self._back[self._own_tokens] = torch.arange(len(self._own_tokens))

    def forward(self, window: Tensor, state: Tensor, phase: Tensor) -> tuple[Tensor, Tensor]:
        scaler = self.model.scaler
        present, estimates, *layers = map(torch.reshape, state.split(self._sizes, 1), self._shapes)
        kept = _of_tokens(Cache(present, estimates, list(map(Past, layers[::2], layers[1::2]))), self._own_tokens)
        patches, stepped = self.model.cycle(self._own, scaler(window, self.signals), window[..., PRESENT], kept, phase)
        next_state = torch.cat([part.flatten(1) for part in _parts(_of_tokens(stepped, self._back))], 1)
        return newest_ticks(patches, self._ticks, scaler, self.sensors), next_state


def _parts(kept: Cache) -> list[Tensor]:
    return [kept.present, kept.estimates, *(part for past in kept.layers for part in past)]


def _of_tokens(kept: Cache, tokens: Tensor | None) -> Cache:
    if tokens is None:
        return kept
    layers = [Past(*(part.index_select(2, tokens) for part in past)) for past in kept.layers]
    return Cache(kept.present.index_select(1, tokens), kept.estimates, layers)
