"""Newton's method for a few weights on which the logits depend linearly."""

import math

import torch
from torch import Tensor

from tacp_torch.ops.placement import may_read

_NEWTON_STEPS = 15  # a GPU takes them all, since a test of convergence would wait for it


class LogLoss:
    """The summed log loss of the fitting rows, as a function of their new logits `[N, K]`."""

    def __init__(self, logits: Tensor, labels: Tensor, allowed: Tensor) -> None:
        classes = torch.arange(logits.shape[-1], device=logits.device)
        first = classes == logits.argmax(-1, keepdim=True)
        second = classes == logits.masked_fill(first, -math.inf).argmax(-1, keepdim=True)
        rows = allowed.any(-1).to(logits.dtype).sum().clamp(min=1)
        self.targets = allowed * (second / rows + (classes == labels[:, None]))  # [N, K], what each label counts
        self.masked = logits == -math.inf

    def log_probs(self, logits: Tensor) -> Tensor:
        return logits.masked_fill(self.masked, -math.inf).log_softmax(-1)

    def __call__(self, logits: Tensor) -> Tensor:
        return -(self.targets * self.log_probs(logits).masked_fill(self.masked, 0)).sum()


def fit_weights(c: Tensor, slopes: Tensor, offsets: Tensor, loss: LogLoss, ridge: float) -> Tensor:
    """The w `[F]` with the least loss of w · (`slopes` · c + `offsets`), plus `ridge` · |w − (1, 0, …)|²."""
    identity = torch.eye(len(slopes), dtype=c.dtype, device=c.device)
    start = identity[0]

    def logits_at(w: Tensor) -> Tensor:
        return torch.addcmul(w @ offsets, w @ slopes, c)

    w, least, reach = start, loss(logits_at(start)), c.new_ones(())
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = _derivatives(c, slopes, offsets, loss.log_probs(logits_at(w)).exp(), loss.targets)
        step = torch.linalg.solve_ex(hessian + 2 * ridge * identity, gradient + 2 * ridge * (w - start)).result
        tried = w - reach * step
        value = loss(logits_at(tried)) + ridge * (tried - start).square().sum()
        better = value <= least * (1 + 100 * torch.finfo(c.dtype).eps)  # false for the NaN of a singular Hessian
        w, least = tried.where(better, w), value.where(better, least)
        reach = torch.where(better, 2 * reach, reach / 4).clamp(max=1)
        if may_read(step, may_wait=False) and step.square().sum() < torch.finfo(c.dtype).eps:
            break
    return w


def _derivatives(c: Tensor, slopes: Tensor, offsets: Tensor, probs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The log loss's gradient `[F]` and Hessian `[F, F]` in w, without ever forming the features `[N, K, F]`."""
    weights = targets.sum(-1, keepdim=True)  # [N, 1]
    expected = weights * probs
    errors = expected - targets
    gradient = slopes @ (errors * c).sum(0) + offsets @ errors.sum(0)

    # The Hessian is the features' covariance under each row's probabilities, summed over the rows.
    means = (probs * c) @ slopes.T + probs @ offsets.T  # [N, F]
    expected_c = expected * c
    mixed = (slopes * expected_c.sum(0)) @ offsets.T
    squares = (slopes * (expected_c * c).sum(0)) @ slopes.T + (offsets * expected.sum(0)) @ offsets.T
    return gradient, squares + mixed + mixed.T - means.T @ (weights * means)
