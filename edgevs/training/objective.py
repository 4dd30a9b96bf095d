"""The loss."""

import torch
from torch import Tensor, nn

from edgevs.model.base import Rows, SensorModel
from edgevs.model.scaled import Scaled
from edgevs.training.batches import Batch

_KNEE = 0.5  # in standard deviations; beyond it, an error counts by its size and not by its square
_FLOOR = 0.002
_REMEMBERED_STEPS = 20
_SPREAD_WEIGHT = 0.003  # small, so that it never makes the gradients be clipped; it has weights of its own
_WHOLE, _DEGRADED, _COLD = _KINDS = range(3)  # of rows: with all inputs, with some taken away, with no state yet


class Objective(nn.Module):
    """`mse` is the paper's. `balanced` is robust to outliers, and weighs up the sensors that are already good,
    so that halving any sensor's error is worth about the same."""

    typical: Tensor
    observed: Tensor
    remembers: Tensor

    def __init__(self, model: SensorModel, teacher_forcing: bool, sparsity: float = 0.0, bf16: bool = False) -> None:
        super().__init__()
        self.model, self._teacher_forcing, self._sparsity, self._bf16 = model, teacher_forcing, sparsity, bf16
        settings, wiring = model.settings, model.wiring
        self.register_buffer("typical", torch.ones(len(wiring.sensors), len(_KINDS)))  # each sensor's recent loss
        self.register_buffer("observed", torch.zeros_like(self.typical))  # in how many steps
        remembers = torch.tensor([sensor in wiring.remembering for sensor in wiring.sensors])
        self.register_buffer("remembers", remembers, persistent=False)
        self._states: Tensor | None = None  # at the end of the last step's blocks
        even_share = (1 - settings.newest_weight) / (settings.cycles_in_window * settings.patch)
        weights = torch.full((settings.cycles_in_window, settings.patch), even_share)
        weights[-1, -1] += settings.newest_weight
        self._tick_weights = weights.to(model.device)

    @property
    def usual_loss(self) -> float:
        return float(self.typical[:, _WHOLE].mean())

    def forward(self, scaled: Scaled, batches: list[Batch], count: float) -> tuple[Tensor, Tensor]:
        """The loss summed over these rows and divided by `count`, and the sums and counts for `observe`."""
        balance = (self.typical + _FLOOR) ** (-0.5 if self.model.settings.loss == "balanced" else 0)
        balance = (balance / balance[:, _WHOLE].mean()).flatten()
        total, sums = balance.new_zeros(()), balance.new_zeros(2, len(balance))
        if self._sparsity:
            usual = self.typical[:, _WHOLE] * balance[_WHOLE :: len(_KINDS)]
            total = self._sparsity * (usual * self.model.penalty()).mean()
        for batch in batches:
            rows = batch.rows(scaled)
            rows = rows._replace(before=self._states if rows.carries[..., 0].any() else None)
            truths = scaled.truths[batch.at[..., None], batch.targets[:, None, None]]
            losses, weights, spread_loss = self._losses(rows, truths)
            places = self._places(batch, rows)
            total = total + ((losses * balance[places]).sum() + _SPREAD_WEIGHT * spread_loss) / count
            sums.index_add_(1, places.flatten(), torch.stack([losses.detach(), weights]).flatten(1))
        return total, sums

    def _losses(self, rows: Rows, truths: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """Losses and their weights, each (pass, block, step, sensor), and the sum of the spreads' losses."""
        with torch.autocast(truths.device.type, torch.bfloat16, enabled=self._bf16):
            estimates = self.model.estimate(rows, truths if self._teacher_forcing else None)
        if estimates.states is not None:
            self._states = estimates.states[:, :, -1].detach()
        cycles, ticks = estimates.values.shape[-2:]
        truths, has_input = truths[..., -cycles:, -ticks:], rows.present.amax(-1)
        weights = self._tick_weights[-cycles:, -ticks:] * ~truths.isnan() * has_input[..., None, None, None]
        errors = estimates.values - truths.nan_to_num()
        costs = errors.square()
        if self.model.settings.loss == "balanced":
            costs = 2 * _KNEE**2 * ((1 + costs / _KNEE**2).sqrt() - 1)
        spread_loss: Tensor | float = 0.0
        if (log_spreads := estimates.log_spreads) is not None:  # the likelihood of a Laplace distribution
            sizes = errors.detach()[..., 0, -1, -1].abs()
            spread_loss = ((sizes / log_spreads.exp() + log_spreads) * weights[..., 0, -1, -1]).sum()
        return (costs * weights).sum((-2, -1)), weights.sum((-2, -1)), spread_loss

    def _places(self, batch: Batch, rows: Rows) -> Tensor:
        """(pass, block, step, sensor): where each loss belongs in `typical`, flattened."""
        sensors = (batch.sensors - self.model.first_sensor)[:, None, None]
        is_cold = self.remembers[sensors] & ~rows.carries[..., None]
        kinds = torch.where(batch.is_degraded[..., None], _DEGRADED, torch.where(is_cold, _COLD, _WHOLE))
        return sensors * len(_KINDS) + kinds

    def observe(self, sums: Tensor) -> None:
        losses, counts = sums.view(2, *self.typical.shape)
        weights = counts.clamp(max=1)
        self.observed += weights
        self.typical.lerp_(losses / counts.clamp(min=1e-9), weights / self.observed.clamp(1, _REMEMBERED_STEPS))
