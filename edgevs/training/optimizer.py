"""AdamW for tables and biases, and SOAP for matrices: AdamW in the eigenbases of a matrix's gradient covariances.

SOAP is by Vyas and others (2024), and torch.optim lacks it. A test holds the AdamW equal to that of torch.optim, whose
optimizers import the compiler, which takes over a second.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

BETAS = 0.95, 0.97
_COVARIANCE_KEPT = 0.95
_STEPS_PER_BASIS = 10


@dataclass(frozen=True)
class Learner:
    weights: Tensor
    pace: float = 1.0  # of the learning rate
    decay: float = 0.0
    by_soap: bool = False


class _Adam(nn.Module):
    mean: Tensor
    square: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros_like(like))
        self.register_buffer("square", torch.zeros_like(like))

    def direction(self, gradient: Tensor, number: int) -> Tensor:
        self.mean.lerp_(gradient, 1 - BETAS[0])
        self.square.lerp_(gradient.square(), 1 - BETAS[1])
        spread = (self.square / (1 - BETAS[1] ** number)).sqrt_().add_(1e-8)
        return self.mean / spread.mul_(1 - BETAS[0] ** number)


class _Soap(_Adam):
    """Its moments are those of the rotated gradient."""

    rows: Tensor  # the covariance of the gradient's rows
    columns: Tensor
    left: Tensor  # the eigenvectors of `rows`
    right: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__(like)
        for covariance, basis, size in (("rows", "left", like.shape[-2]), ("columns", "right", like.shape[-1])):
            identity = torch.eye(size, device=like.device)
            self.register_buffer(covariance, torch.zeros_like(identity))
            self.register_buffer(basis, identity)

    def direction(self, gradient: Tensor, number: int) -> Tensor:
        self.rows.lerp_(gradient @ gradient.T, 1 - _COVARIANCE_KEPT)
        self.columns.lerp_(gradient.T @ gradient, 1 - _COVARIANCE_KEPT)
        if number % _STEPS_PER_BASIS == 1:
            self._renew_bases()
        rotated = super().direction(self.left.T @ gradient @ self.right, number)
        return self.left @ rotated @ self.right.T

    def _renew_bases(self) -> None:
        left, right = _eigenvectors(self.rows), _eigenvectors(self.columns)
        turn_left, turn_right = left.T @ self.left, self.right.T @ right
        self.mean.copy_(turn_left @ self.mean @ turn_right)
        self.square.copy_(turn_left.square() @ self.square @ turn_right.square())
        self.left.copy_(left)
        self.right.copy_(right)


def _eigenvectors(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.double()).eigenvectors.float()


class Optimizer(nn.Module):
    """A module, so that its moments are saved and restored as a model's weights are."""

    def __init__(self, learners: list[Learner]) -> None:
        super().__init__()
        self._learners = learners
        self._rules = [(_Soap if own.by_soap else _Adam)(own.weights.detach()) for own in learners]
        self.moments = nn.ModuleList(self._rules)

    @torch.no_grad()
    def step(self, rate: float, number: int) -> None:
        """`number` counts the steps from 1."""
        for learner, rule in zip(self._learners, self._rules, strict=True):
            weights, size = learner.weights, rate * learner.pace
            assert weights.grad is not None
            if learner.decay:
                weights.mul_(1 - size * learner.decay)
            weights.add_(rule.direction(weights.grad, number), alpha=-size)
