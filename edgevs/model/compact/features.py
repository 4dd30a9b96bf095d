"""What the compact transformer reads of a window."""

import torch
from torch import Tensor

from edgevs.model.scaler import FARTHEST, Scaler
from edgevs.model.settings import Settings
from edgevs_runtime.ticks.history import AGE, PRESENT


class CompactScaler(Scaler):
    age_scale: Tensor  # 0 for a signal that was always fresh, as in a table: on a bus its age meets untrained weights
    edges: Tensor  # of the range that training saw

    def __init__(self, settings: Settings, variates: int) -> None:
        super().__init__(settings, variates)
        self.register_buffer("age_scale", torch.ones(variates, 1))
        self.register_buffer("edges", torch.tensor([-FARTHEST, FARTHEST]).repeat(variates, 1))
        levels = settings.patch + len(settings.spans)
        self.features = (2 * levels if settings.changes else levels) + 1

    def fit_age(self, signal: int, has_aged: bool) -> None:
        self.age_scale[signal] = float(has_aged)

    def forward(self, windows: Tensor, signals: Tensor) -> Tensor:
        """The levels are held at the edges. The last feature is how far beyond them the newest one is."""
        levels, edges, newest = self.levels(windows, signals), self.edges[signals], self.settings.patch - 1
        held = levels.maximum(edges[..., :1]).minimum(edges[..., 1:])
        pieces = [held]
        if self.settings.changes:
            changes = (levels[..., 1:] - levels[..., :-1]) / (2 * self.change_scale[signals])
            pieces += [changes.tanh(), windows[..., AGE:PRESENT] * self.age_scale[signals]]
        return torch.cat([*pieces, (levels - held)[..., newest : newest + 1]], -1)
