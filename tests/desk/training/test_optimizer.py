import pytest
import torch

from edgevs.training import optimizer


@pytest.mark.parametrize("by_muon", [False, True])
def test_the_optimizer_agrees_with_torchs(by_muon):
    torch.manual_seed(0)
    start = torch.randn(12, 7)
    ours, theirs = torch.nn.Parameter(start.clone()), torch.nn.Parameter(start.clone())
    own = optimizer.Optimizer([optimizer.Learner(ours, decay=0.15, by_muon=by_muon)])
    if by_muon:
        peer = torch.optim.Muon(
            [theirs], 0.01 * optimizer.MUON_SIZE / 0.2, 0.1, optimizer.MOMENTUM, adjust_lr_fn="match_rms_adamw"
        )
    else:
        peer = torch.optim.AdamW([theirs], 0.01, optimizer.BETAS, weight_decay=0.15)
    for number in range(1, 6):
        ours.grad = theirs.grad = torch.randn(12, 7)
        own.step(0.01, number)
        peer.step()
    assert (ours - theirs).norm() < (0.05 if by_muon else 1e-4) * (ours - start).norm()  # its Muon rounds to bfloat16
