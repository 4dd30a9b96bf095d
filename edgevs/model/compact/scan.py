"""h[t] = kept[t] * h[t - 1] + added[t] for all t at once, in a logarithmic number of array operations."""

from typing import Any

import torch
from torch import Tensor


def scan(kept: Tensor, added: Tensor) -> Tensor:
    """Both are (step, ...). h is 0 before the first step."""
    return _Scan.apply(kept, added)


def _by_halving(kept: Tensor, added: Tensor) -> Tensor:
    """Two steps in a row are one step of the same form."""
    pairs = len(kept) // 2
    if not pairs:
        return added
    first, second = slice(0, 2 * pairs, 2), slice(1, 2 * pairs, 2)
    after_pairs = _by_halving(kept[first] * kept[second], added[second].addcmul(kept[second], added[first]))
    states = torch.empty_like(added)
    states[0] = added[0]
    states[1::2] = after_pairs
    states[2::2] = added[2::2].addcmul(kept[2::2], after_pairs[: (len(kept) - 1) // 2])
    return states


class _Scan(torch.autograd.Function):
    """The gradient is the same scan backwards in time, so none of the halvings has to be kept for it."""

    @staticmethod
    def forward(context: Any, kept: Tensor, added: Tensor) -> Tensor:
        states = _by_halving(kept, added)
        context.save_for_backward(kept, states)
        return states

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        kept, states = context.saved_tensors
        by_added = _by_halving(kept.roll(-1, 0).flip(0), gradient.flip(0)).flip(0)
        by_kept = by_added * states.roll(1, 0)
        by_kept[0] = 0
        return by_kept, by_added
