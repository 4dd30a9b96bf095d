import torch

from edgevs.training import optimizer


def test_adamw_agrees_with_torchs():
    torch.manual_seed(0)
    start = torch.randn(12, 7)
    ours, theirs = torch.nn.Parameter(start.clone()), torch.nn.Parameter(start.clone())
    own = optimizer.Optimizer([optimizer.Learner(ours, decay=0.15)])
    peer = torch.optim.AdamW([theirs], 0.01, optimizer.BETAS, weight_decay=0.15)
    for number in range(1, 6):
        ours.grad = theirs.grad = torch.randn(12, 7)
        own.step(0.01, number)
        peer.step()
    assert (ours - theirs).norm() < 1e-4 * (ours - start).norm()


def test_soap_solves_a_badly_conditioned_fit_that_adamw_cannot_in_as_many_steps():
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(10, 10)).Q * torch.logspace(0, -2.5, 10)
    inputs, wanted, losses = torch.randn(200, 10) @ mixing.T, torch.randn(10, 6), []
    for by_soap in (False, True):
        weights = torch.nn.Parameter(torch.zeros(10, 6))
        own = optimizer.Optimizer([optimizer.Learner(weights, by_soap=by_soap)])
        for number in range(1, 301):
            loss = (inputs @ (weights - wanted)).square().mean()
            (weights.grad,) = torch.autograd.grad(loss, weights)
            own.step(0.05 * (1 - number / 301), number)
        losses.append(float(loss.detach()))
    assert losses[1] < 0.1 * losses[0]
