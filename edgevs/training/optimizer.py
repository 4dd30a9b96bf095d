"""AdamW for tables and biases, and Muon for the hidden matrices.

torch.optim has both, and a test holds these equal to them. Its Muon works in bfloat16, which takes six times as long
on a processor without it, and making any of its optimizers imports the compiler, which takes over a second.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

BETAS, MOMENTUM = (0.9, 0.98), 0.9
MUON_SIZE = 0.3  # of an update's entries, on the scale on which Adam's are about 1


@dataclass(frozen=True)
class Learner:
    weights: Tensor
    pace: float = 1.0  # of the learning rate
    decay: float = 0.0
    by_muon: bool = False


def orthogonalised(matrix: Tensor) -> Tensor:
    """The same directions, with all singular values near 1, by five Newton-Schulz steps."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    wide = (matrix.T if is_tall else matrix) / (matrix.norm() + 1e-9)
    for _ in range(5):
        gram = wide @ wide.T
        wide = torch.addmm(wide, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), wide, beta=3.4445)
    return wide.T if is_tall else wide


class Optimizer(torch.nn.Module):
    """A module, so that its moments are saved and restored as a model's weights are."""

    def __init__(self, learners: list[Learner]) -> None:
        super().__init__()
        self._learners = learners
        for index, learner in enumerate(learners):
            self.register_buffer(
                f"moments{index}", learner.weights.new_zeros(2 - learner.by_muon, *learner.weights.shape)
            )

    @torch.no_grad()
    def step(self, rate: float, number: int) -> None:
        """`number` counts the steps from 1."""
        for learner, moments in zip(self._learners, self.buffers(), strict=True):
            weights, gradient, size = learner.weights, learner.weights.grad, rate * learner.pace
            assert gradient is not None
            if learner.decay:
                weights.mul_(1 - size * learner.decay)
            if learner.by_muon:
                ahead = gradient.lerp(moments[0].lerp_(gradient, 1 - MOMENTUM), MOMENTUM)
                weights.add_(orthogonalised(ahead), alpha=-size * MUON_SIZE * max(weights.shape) ** 0.5)
            else:
                mean, square = (
                    moments[0].lerp_(gradient, 1 - BETAS[0]),
                    moments[1].lerp_(gradient.square(), 1 - BETAS[1]),
                )
                spread = (square / (1 - BETAS[1] ** number)).sqrt_().add_(1e-8)
                weights.addcdiv_(mean, spread, value=-size / (1 - BETAS[0] ** number))
