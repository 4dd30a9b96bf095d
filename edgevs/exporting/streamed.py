"""One cycle of the streaming transformer as the vehicle runs it, with all that it keeps in one flat state."""

import torch
from torch import Tensor, nn

from edgevs.model.streaming import Kept, StreamingTransformer
from edgevs.model.transformer import Past, newest_ticks
from edgevs_runtime.ticks.history import PRESENT


class StreamedPass(nn.Module):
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
            self._cast = model.cast(self.signals, self.sensors)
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
        kept = _of_tokens(Kept(present, estimates, list(map(Past, layers[::2], layers[1::2]))), self._own_tokens)
        patches, stepped = self.model.cycle(self._cast, scaler(window, self.signals), window[..., PRESENT], kept, phase)
        next_state = torch.cat([part.flatten(1) for part in _parts(_of_tokens(stepped, self._back))], 1)
        return newest_ticks(patches, self._ticks, scaler, self.sensors), next_state


def _parts(kept: Kept) -> list[Tensor]:
    return [kept.present, kept.estimates, *(part for past in kept.layers for part in past)]


def _of_tokens(kept: Kept, tokens: Tensor | None) -> Kept:
    if tokens is None:
        return kept
    layers = [Past(*(part.index_select(2, tokens) for part in past)) for past in kept.layers]
    return Kept(kept.present.index_select(1, tokens), kept.estimates, layers)
