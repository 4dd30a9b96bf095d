"""h[t] = kept[t] * h[t - 1] + added[t] for all t at once, in a logarithmic number of array operations."""

from typing import Any

import torch
from torch import Tensor


def scan(kept: Tensor, added: Tensor, before: Tensor | None = None) -> Tensor:
    """Both are (step, ...), and may be complex. h is `before` or 0 before the first step."""
    return _Scan.apply(kept, added, torch.zeros_like(added[0]) if before is None else before)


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
    def forward(context: Any, kept: Tensor, added: Tensor, before: Tensor) -> Tensor:
        added = added.clone()
        added[0] += kept[0] * before
        states = _by_halving(kept, added)
        context.save_for_backward(kept, states, before)
        return states

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        kept, states, before = context.saved_tensors
        by_added = _by_halving(kept.roll(-1, 0).flip(0).conj_physical(), gradient.flip(0)).flip(0)
        earlier = torch.cat([before[None], states[:-1]])
        return by_added * earlier.conj(), by_added, None
