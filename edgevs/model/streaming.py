"""The full transformer as a stream: each reading is one cycle, on what the cycles before it left behind.

At the end of each patch, a cycle's keys, values and estimates are kept, and the oldest are dropped. A reading between
two such steps is a cycle on the newest ticks too, but keeps nothing. Training, validation and the exported graph all
go through `cycle`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from edgevs.model.base import MASKED, Estimates, Rows
from edgevs.model.scaler import FARTHEST
from edgevs.model.transformer import Bias, Layer, Past, Transformer

_CELLS_AT_ONCE = 20_000_000  # of the states of runs that go side by side


class Kept(NamedTuple):
    """All zeros is a cold start. The tokens are those of the oldest cycle first, and each cycle's sensors first."""

    present: Tensor  # (batch, token)
    estimates: Tensor  # (batch, sensor, patch), of the newest cycle
    layers: list[Past]


class Cast(NamedTuple):
    """What the cycles of a pass have in common."""

    sensors: int
    pairs: Tensor  # (batch, variate, sensor)
    relevance: Tensor  # (batch, variate, sensor)
    kept_relevance: Tensor  # (batch, token, sensor), with the tokens of the new cycle
    embeddings: Tensor  # (batch, variate, width)


class StreamingTransformer(Transformer):
    def estimate(self, rows: Rows, teacher: Tensor | None = None) -> Estimates:
        assert rows.phases is not None
        shape = rows.carries.shape
        cast = self.cast(*(each.repeat_interleave(shape[1], 0) for each in (rows.signals, rows.sensors)))
        features, present = rows.features.flatten(0, 1), rows.present.flatten(0, 1)
        carries, phases = rows.carries.flatten(0, 1), rows.phases.flatten(0, 1)
        truths = None if teacher is None else teacher.flatten(0, 1)[..., 0, :]
        kept, estimates = self.cold(*cast.pairs.shape), []
        for step in range(shape[2]):
            kept = kept._replace(present=kept.present * carries[:, step, None])
            estimate, stepped = self.cycle(cast, features[:, step], present[:, step], kept, phases[:, step, None])
            estimates.append(estimate)
            if truths is not None:
                told = torch.where(truths[:, step].isnan(), estimate.detach(), truths[:, step])
                stepped = stepped._replace(estimates=told)
            kept = _chosen(phases[:, step] == 1, stepped, kept)
        return Estimates(torch.stack(estimates, 1)[..., None, :].unflatten(0, shape[:2]))

    def cast(self, signals: Tensor, sensors: Tensor) -> Cast:
        """From the variates (batch, signal) and (batch, sensor)."""
        variates = torch.cat([sensors, signals], 1)
        pairs, relevance = self._pairs_of(variates, sensors)
        embeddings = self.time[None, :1] * 0 if self.variate is None else functional.embedding(variates, self.variate)
        return Cast(sensors.shape[1], pairs, relevance, relevance.repeat(1, self.settings.cycles, 1), embeddings)

    def cold(self, batch: int, variates: int, sensors: int) -> Kept:
        settings = self.settings
        tokens = (settings.cycles - 1) * variates
        nothing = self.time.new_zeros(batch, settings.heads, tokens, settings.width // settings.heads)
        present, estimates = nothing.new_zeros(batch, tokens), nothing.new_zeros(batch, sensors, settings.patch)
        return Kept(present, estimates, [Past(nothing, nothing)] * settings.layers)

    def cycle(self, cast: Cast, features: Tensor, present: Tensor, kept: Kept, phase: Tensor) -> tuple[Tensor, Kept]:
        """Normalised estimates (batch, sensor, patch), and what is kept if this is a step.

        `phase` (batch, 1) is the share of a patch that has gone by since the newest kept cycle.
        """
        count, variates = cast.sensors, cast.pairs.shape[1]
        # The age of each kept cycle, embedded. It changes at every tick, so it cannot be kept with the keys.
        younger, older = self.time[:-1].flip(0), self.time[1:].flip(0)
        ages = younger + phase[..., None] * (older - younger)  # (batch, cycle, width)
        signals = self._embed(features, cast.pairs[:, count:])
        tokens = torch.cat([self._sensor_tokens(cast, kept), signals], 1) + cast.embeddings + ages[:, -1:]
        seen = torch.cat([kept.present, present.new_ones(len(present), count), present], 1)
        bias = Bias(cast.relevance / count, cast.kept_relevance, (1 - seen) * MASKED, self.has_bias_matrix)
        layers = []
        for layer, past in zip(self.layers, kept.layers, strict=True):
            assert isinstance(layer, Layer)
            asking = count if layer is self.layers[-1] else variates
            tokens, whole = layer(tokens, asking, bias, _with_ages(past, layer, ages - self.time[0]))
            keys = torch.cat([past.keys[:, :, variates:], whole.keys[:, :, -variates:]], 2)
            layers.append(Past(keys, whole.values[:, :, variates:]))
        estimates = self.head(tokens).float()
        return estimates, Kept(seen[:, variates:], estimates, layers)

    def _sensor_tokens(self, cast: Cast, kept: Kept) -> Tensor:
        """The kept estimates, bounded since the loop never ends; after a cold start, the empty prototypes."""
        settings, count = self.settings, cast.sensors
        if not settings.feedback:
            return self.time.new_zeros(len(cast.pairs), count, settings.width)
        fed = functional.pad(kept.estimates.clamp(-FARTHEST, FARTHEST), (0, self.scaler.features - settings.patch))
        newest = kept.present.shape[1] - cast.pairs.shape[1]
        return self._embed(fed, cast.pairs[:, :count]) * kept.present[:, newest : newest + count, None]

    def estimate_runs(self, rows: Rows) -> Estimates:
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


def _with_ages(past: Past, layer: Layer, ages: Tensor) -> Past:
    shifts = layer.by_head(layer.key(ages))[:, :, :, None]  # (batch, head, cycle, 1, width)
    keys = past.keys.unflatten(2, (ages.shape[1], -1)) + shifts
    return Past(keys.flatten(2, 3), past.values)


def _chosen(is_step: Tensor, stepped: Kept, kept: Kept) -> Kept:
    if is_step.all() or not is_step.any():
        return stepped if is_step[0] else kept

    def either(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(is_step.view(-1, *[1] * (new.ndim - 1)), new, old)

    layers = [Past(*map(either, new, old)) for new, old in zip(stepped.layers, kept.layers, strict=True)]
    return Kept(either(stepped.present, kept.present), either(stepped.estimates, kept.estimates), layers)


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
