"""The loss."""

import torch
from torch import Tensor, nn

from edgevs.model.scaled import Scaled
from edgevs.model.transformer import Transformer
from edgevs.training.batches import Batch

_KNEE = 0.5  # in standard deviations; beyond it, an error counts by its size and not by its square
_FLOOR = 0.002


class Objective(nn.Module):
    """`mse` is the paper's. `balanced` is robust to outliers, and weighs up the sensors that are already good,
    so that halving any sensor's error is worth about the same."""

    typical: Tensor

    def __init__(self, model: Transformer, teacher_forcing: bool, bf16: bool = False) -> None:
        super().__init__()
        self.model, self._teacher_forcing, self._bf16 = model, teacher_forcing, bf16
        settings = model.settings
        # Each sensor's recent loss, with all its inputs and with some taken away.
        self.register_buffer("typical", torch.ones(2 * len(model.wiring.sensors)))
        weights = torch.full(
            (settings.cycles, settings.patch), (1 - settings.newest_weight) / settings.cycles / settings.patch
        )
        weights[-1, -1] += settings.newest_weight
        self._tick_weights = weights.to(model.pair.device)

    def forward(self, scaled: Scaled, batches: list[Batch], count: float) -> tuple[Tensor, Tensor]:
        """The loss summed over these rows and divided by `count`, and the sums and counts for `observe`."""
        is_balanced = self.model.settings.loss == "balanced"
        balance = (self.typical + _FLOOR) ** (-0.5 * is_balanced)
        balance = balance / balance[::2].mean()
        total, sums = torch.zeros((), device=balance.device), torch.zeros(2, len(balance), device=balance.device)
        for batch in batches:
            features, present = scaled.gather(batch.rows, batch.columns, batch.kept)
            truths, sensors = scaled.truths[batch.rows[:, None], batch.sensors], scaled.sensors[batch.sensors]
            with torch.autocast(features.device.type, torch.bfloat16, enabled=self._bf16):
                estimates = self.model(
                    features, present, scaled.signals[batch.columns], sensors, truths if self._teacher_forcing else None
                )
            weights = self._tick_weights * ~truths.isnan() * present.amax(1)[:, None, None, None]
            squares = (torch.stack(estimates, 2) - truths.nan_to_num()).square()
            errors = 2 * _KNEE**2 * ((1 + squares / _KNEE**2).sqrt() - 1) if is_balanced else squares
            losses = (errors * weights).sum((2, 3))  # (row, sensor)
            places = 2 * (sensors - self.model.first_sensor) + batch.is_degraded[:, None]
            total = total + (losses * balance[places]).sum() / count
            sums.index_add_(1, places.flatten(), torch.stack([losses.detach(), weights.sum((2, 3))]).flatten(1))
        return total, sums

    def observe(self, sums: Tensor) -> None:
        self.typical.lerp_(sums[0] / sums[1].clamp(min=1e-9), 0.05 * sums[1].clamp(max=1))
