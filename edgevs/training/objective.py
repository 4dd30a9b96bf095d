"""The loss."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from edgevs.model.base import Estimates, Rows, SensorModel
from edgevs.model.scaled import Scaled
from edgevs.training.batches import Batch

# Beyond the knee, an error counts by its size and not by its square. It is in usual errors, up to so many deviations.
_KNEE, _HIGHEST_KNEE = 3.0, 0.5
_FLOOR = 0.0005
_REMEMBERED_STEPS = 20
_SPREAD_WEIGHT = 0.003  # small, so that it never makes the gradients be clipped; it has weights of its own
_TAUGHT = 0.5  # the teachers' share of the target, in a row that has a truth
# Kinds of row: with all inputs, with some taken away, with no state yet, and in a crop that is told the truth.
_WHOLE, _DEGRADED, _COLD, _TOLD = _KINDS = range(4)


class Objective(nn.Module):
    """`mse` is the paper's. `balanced` is robust to outliers, and weighs up the sensors that are already good,
    so that halving any sensor's error is worth about the same.

    With `teachers`, the spread learns what they expect, plus their disagreement. If they are several, the estimate
    learns their mean as well as the truth, also for inputs that are somewhat off those that were recorded.
    """

    typical: Tensor
    observed: Tensor
    remembers: Tensor

    def __init__(
        self,
        model: SensorModel,
        teacher_forcing: bool,
        sparsity: float = 0.0,
        bf16: bool = False,
        teachers: Sequence[SensorModel] = (),
    ) -> None:
        super().__init__()
        self.model, self._teacher_forcing, self._sparsity, self._bf16 = model, teacher_forcing, sparsity, bf16
        self._teachers = tuple(teachers)
        settings, wiring = model.settings, model.wiring
        self.register_buffer("typical", torch.ones(len(wiring.sensors), len(_KINDS)))  # each sensor's recent loss
        self.register_buffer("observed", torch.zeros_like(self.typical))  # in how many steps
        remembers = torch.tensor([name in wiring.remembering and name not in wiring.waiting for name in wiring.sensors])
        self.register_buffer("remembers", remembers, persistent=False)
        self._last: dict[SensorModel, Tensor | None] = {}  # what each carried out of the last step's blocks
        even_share = (1 - settings.newest_weight) / (settings.cycles_in_window * settings.patch)
        weights = torch.full((settings.cycles_in_window, settings.patch), even_share)
        weights[-1, -1] += settings.newest_weight
        self._tick_weights = weights.to(model.device)

    @property
    def usual_loss(self) -> float:
        return float(self.typical[:, _WHOLE].mean())

    def forward(self, scaled: Scaled, batches: list[Batch], count: float) -> tuple[Tensor, Tensor]:
        """The loss summed over these rows and divided by `count`, and the sums and counts for `observe`."""
        balance = (self.typical + _FLOOR) ** (-1 if self.model.settings.loss == "balanced" else 0)
        balance = (balance / balance[:, _WHOLE].mean()).flatten()
        knees = (_KNEE * self.typical.sqrt()).clamp(1e-4, _HIGHEST_KNEE).flatten()
        total, sums = balance.new_zeros(()), balance.new_zeros(2, len(balance))
        if self._sparsity:
            usual = self.typical[:, _WHOLE] * balance[_WHOLE :: len(_KINDS)]
            total = self._sparsity * (usual * self.model.penalty()).mean()
        for batch in batches:
            truths = scaled.truths[batch.at[..., None], batch.targets[:, None, None]]
            truths = truths.where(batch.counts[..., None, None, None], torch.nan)
            rows = batch.rows(scaled)
            if batch.is_told.any():
                rows = rows._replace(told=truths[..., 0, -1, -1].where(batch.is_told, torch.nan))
            places = self._places(batch, rows)
            losses, weights, spread_loss = self._losses(batch, rows, truths, knees[places][..., None, None])
            total = total + ((losses * balance[places]).sum() + _SPREAD_WEIGHT * spread_loss) / count
            sums.index_add_(1, places.flatten(), torch.stack([losses.detach(), weights]).flatten(1))
        return total, sums

    def _estimate(self, model: SensorModel, rows: Rows, truths: Tensor) -> Estimates:
        rows = rows._replace(before=self._last.get(model) if rows.carries[..., 0].any() else None)
        with torch.autocast(truths.device.type, torch.bfloat16, enabled=self._bf16):
            estimates = model.estimate(rows, truths if self._teacher_forcing else None)
        self._last[model] = estimates.last
        return estimates

    def _losses(self, batch: Batch, rows: Rows, truths: Tensor, knees: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """Losses and their weights, each (pass, block, step, sensor), and the sum of the spreads' losses."""
        sizes = None
        if self._teachers and batch.asks_teachers:
            rows, truths, sizes = self._taught(batch, rows, truths)
        estimates = self._estimate(self.model, rows, truths)
        cycles, ticks = estimates.values.shape[-2:]
        truths, has_input = truths[..., -cycles:, -ticks:], rows.present.amax(-1)
        weights = self._tick_weights[-cycles:, -ticks:] * ~truths.isnan() * has_input[..., None, None, None]
        errors = estimates.values - truths.nan_to_num()
        costs = errors.square()
        if self.model.settings.loss == "balanced":
            costs = 2 * costs / ((1 + costs / knees**2).sqrt() + 1)
        spread_loss: Tensor | float = 0.0
        learns_spread = batch.asks_teachers or not self._teachers
        if learns_spread and (log_spreads := estimates.log_spreads) is not None:  # a Laplace distribution's likelihood
            sizes = errors.detach()[..., 0, -1, -1].abs() if sizes is None else sizes
            spread_loss = ((sizes / log_spreads.exp() + log_spreads) * weights[..., 0, -1, -1]).sum()
        weights = weights * batch.is_settled[..., None, None, None]
        return (costs * weights).sum((-2, -1)), weights.sum((-2, -1)), spread_loss

    @torch.no_grad()
    def _taught(self, batch: Batch, rows: Rows, truths: Tensor) -> tuple[Rows, Tensor, Tensor | None]:
        """The rows to learn from, their targets, and the errors to expect."""
        shares = torch.full_like(batch.offsets[:, :, :1], _TAUGHT if self._teachers[1:] else 0.0)  # (pass, block, 1)
        if self._teachers[1:]:
            is_perturbed = batch.offsets.any(-1, keepdim=True)
            gains, offsets = batch.gains[:, :, None, :, None], batch.offsets[:, :, None, :, None]
            rows = rows._replace(features=self.model.perturbed(rows.features, gains, offsets))
            shares = shares.where(~is_perturbed, 1.0)
        taught = [self._estimate(teacher, rows, truths) for teacher in self._teachers]
        if taught[0].log_spreads is None:
            return rows, truths, None
        values = torch.stack([each.values for each in taught])
        expected = torch.stack([each.log_spreads.exp() for each in taught if each.log_spreads is not None]).mean(0)
        disagreement = (values - values.mean(0)).abs().mean(0)[..., 0, -1, -1]
        return rows, truths.lerp(values.mean(0), shares[..., None, None, None]), expected.hypot(disagreement)

    def _places(self, batch: Batch, rows: Rows) -> Tensor:
        """(pass, block, step, sensor): where each loss belongs in `typical`, flattened."""
        sensors = (batch.sensors - self.model.first_sensor)[:, None, None]
        kinds = torch.where(self.remembers[sensors] & ~rows.carries[..., None], _COLD, _WHOLE)
        kinds = kinds.where(~batch.was_told[..., None], _TOLD).where(~batch.is_degraded[..., None], _DEGRADED)
        return sensors * len(_KINDS) + kinds

    def observe(self, sums: Tensor) -> None:
        losses, counts = sums.view(2, *self.typical.shape)
        weights = counts.clamp(max=1)
        self.observed += weights
        self.typical.lerp_(losses / counts.clamp(min=1e-9), weights / self.observed.clamp(1, _REMEMBERED_STEPS))
