"""Physical units to numbers near 1."""

import torch
from torch import Tensor, nn

from edgevs.model.settings import Settings
from edgevs_runtime.ticks.history import AGE, PRESENT

FARTHEST = 12.0  # in standard deviations
EXCESS = -1  # the compact transformer's last feature


class Scaler(nn.Module):
    """Each variate's center and scale, and the features of a window that follow from them."""

    center: Tensor
    scale: Tensor
    change_scale: Tensor
    age_scale: Tensor  # 0 for a signal that was always fresh, as in a table: on a bus its age meets untrained weights
    edges: Tensor  # of the range that training saw

    def __init__(self, settings: Settings, variates: int) -> None:
        super().__init__()
        self.settings = settings
        self.register_buffer("center", torch.zeros(variates, 1))
        self.register_buffer("scale", torch.ones(variates, 1))
        self.register_buffer("change_scale", torch.ones(variates, settings.window.features - 3))
        levels = settings.patch + len(settings.spans)
        self.features = 2 * levels + 1 if settings.changes else levels  # of one cycle
        if settings.is_compact:
            self.register_buffer("age_scale", torch.ones(variates, 1))
            self.register_buffer("edges", torch.tensor([-FARTHEST, FARTHEST]).repeat(variates, 1))
            self.features = (2 * levels if settings.changes else levels) + 1

    def forward(self, windows: Tensor, signals: Tensor) -> Tensor:
        """(..., signal, window feature) -> (..., signal, the features of each cycle in turn). Levels come first.

        A small change can matter much, so changes have scales of their own, and rare large ones are squashed.
        """
        levels = (windows[..., :AGE] - self.center[signals]) / self.scale[signals]
        if self.settings.is_compact:
            return self._compact(levels, windows[..., AGE:PRESENT], signals)
        levels = levels.clamp(-FARTHEST, FARTHEST)
        kinds = [[levels]]
        if self.settings.changes:
            changes = 0.5 * ((levels[..., 1:] - levels[..., :-1]) / self.change_scale[signals]).asinh()
            kinds.append([torch.zeros_like(levels[..., :1]), changes, windows[..., AGE:PRESENT]])
        if self.settings.cycles_in_window == 1:
            return torch.cat([piece for kind in kinds for piece in kind], -1)
        return torch.cat([self._by_cycle(torch.cat(kind, -1)) for kind in kinds], -1).flatten(-2)

    def _compact(self, levels: Tensor, ages: Tensor, signals: Tensor) -> Tensor:
        """The levels are held at the edges. The last feature is how far beyond them the newest one is."""
        edges, newest = self.edges[signals], self.settings.patch - 1
        held = levels.maximum(edges[..., :1]).minimum(edges[..., 1:])
        pieces = [held]
        if self.settings.changes:
            changes = (levels[..., 1:] - levels[..., :-1]) / (2 * self.change_scale[signals])
            pieces += [changes.tanh(), ages * self.age_scale[signals]]
        return torch.cat([*pieces, (levels - held)[..., newest : newest + 1]], -1)

    def _by_cycle(self, features: Tensor) -> Tensor:
        """(..., feature) -> (..., cycle, feature). The long means and the age go with the newest patch."""
        cycles, patch = self.settings.cycles, self.settings.patch
        patches = features[..., : cycles * patch].unflatten(-1, (cycles, patch))
        extras = features[..., None, cycles * patch :]
        padded = torch.cat([torch.zeros_like(extras)] * (cycles - 1) + [extras], -2)
        return torch.cat([patches, padded], -1)
