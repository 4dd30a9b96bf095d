"""Physical units to numbers near 1."""

import torch
from torch import Tensor, nn

from edgevs.model.settings import Settings
from edgevs_runtime.ticks.history import AGE

FARTHEST = 12.0  # in standard deviations
EXCESS = -1  # the compact transformer's last feature


class Scaler(nn.Module):
    """Each variate's center and scale. A small change can matter much, so changes have scales of their own.

    An architecture's `forward(windows, signals)` makes (..., signal, the features of each cycle in turn), levels first.
    """

    center: Tensor
    scale: Tensor
    change_scale: Tensor
    features: int  # of one cycle

    def __init__(self, settings: Settings, variates: int) -> None:
        super().__init__()
        self.settings = settings
        self.register_buffer("center", torch.zeros(variates, 1))
        self.register_buffer("scale", torch.ones(variates, 1))
        self.register_buffer("change_scale", torch.ones(variates, settings.window.features - 3))

    def levels(self, windows: Tensor, signals: Tensor) -> Tensor:
        return (windows[..., :AGE] - self.center[signals]) / self.scale[signals]

    def fit_age(self, signal: int, has_aged: bool) -> None:
        """Whether training ever saw it older than a tick."""
