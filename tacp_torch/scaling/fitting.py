"""The three steps by which `ClassScaling` finds its coefficients."""

import math

import torch
from torch import Tensor

from tacp_torch.ops.placement import may_read

_FLOOR = -60.0  # how far a scaled logit may lie below its row's largest
_OCTAVES = 20  # the scale is sought from 2⁻²⁰ to 2²⁰
_MOST_EVENING = 10.0  # the limit on e
_RIDGE = 2.5
_NEWTON_STEPS = 15  # a GPU takes them all, since a test of convergence would wait for it


def usable_rows(logits: Tensor, labels: Tensor) -> Tensor:
    """Bool `[N]`: the rows that have a softmax, and a label to which it gives a chance."""
    in_range = labels.clamp(0, logits.shape[-1] - 1)
    true_logits = logits.gather(-1, in_range[:, None])[:, 0]
    return (labels == in_range) & true_logits.isfinite() & logits.amax(-1).isfinite()


def _centre(gaps: Tensor, floor: Tensor | float, allowed: Tensor) -> Tensor:
    """`gaps` `[..., K]`, floored, less their mean over the `allowed` labels."""
    floored = torch.where(gaps < floor, floor, gaps)  # unlike a maximum, this keeps a NaN in every runtime
    return floored - _mean(floored, allowed, -1)


def _mean(values: Tensor, counted: Tensor, dim: int) -> Tensor:
    """The mean of the `counted` values along `dim`, which is kept. It is 0 where none is counted."""
    count = counted.to(values.dtype).sum(dim, keepdim=True)
    return torch.where(counted, values, 0).sum(dim, keepdim=True) / count.clamp(min=1)


def fit_coefficients(logits: Tensor, labels: Tensor, log_counts: Tensor) -> Tensor:
    """The three steps of `ClassScaling` on `logits` `[N, K]`, as coefficients `[3, K]`."""
    usable = usable_rows(logits, labels)[:, None]
    allowed = usable & (logits != -math.inf)
    gaps = torch.where(allowed, logits - logits.amax(-1, keepdim=True), 0)
    loss = _LogLoss(logits.where(usable, 0), labels, allowed)

    scale = _fit_scale(gaps, loss)
    c = _centre(scale * gaps, _FLOOR, allowed)
    slopes, offsets = _features(c, loss.log_probs(c), allowed, log_counts)
    w = _fit_weights(c, slopes, offsets, loss, _RIDGE)
    return torch.stack([(_FLOOR / scale).expand_as(log_counts), scale * (w @ slopes), w @ offsets])


class _LogLoss:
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


def _fit_scale(gaps: Tensor, loss: _LogLoss) -> Tensor:
    """The best power of 2, refined by Newton's method. Alone, that would crawl where the softmax is saturated."""
    losses = [loss((2.0**octave * gaps).clamp(min=_FLOOR)) for octave in range(-_OCTAVES, _OCTAVES + 1)]
    rough = 2.0 ** (torch.stack(losses).argmin() - _OCTAVES).to(gaps.dtype)
    ones = torch.ones_like(gaps[:1])
    factor = _fit_weights((rough * gaps).clamp(min=_FLOOR), ones, torch.zeros_like(ones), loss, ridge=0)
    return rough * factor[0].clamp(0.5, 2)  # it is negative for a model that is worse than chance


def _features(c: Tensor, log_probs: Tensor, allowed: Tensor, log_counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each of the six features is a slope times c, plus an offset. These are the slopes and offsets, `[6, K]` each.

    A class that is masked in every row has the average m, g and e.
    """
    seen = allowed.any(0)
    m = _mean(c, allowed, 0)[0]
    d = _mean((c - m).square(), allowed, 0)[0].sqrt()
    g = _mean(log_probs.exp(), allowed, 0)[0].log()
    g = g.where(seen, _mean(g, seen, 0))

    has_spread = allowed.sum(0) > 1
    mean_d = _mean(d, has_spread, 0)
    varies = mean_d > 1e-4  # below this, d is the rounding of equal rows
    e = torch.where(has_spread & varies, mean_d / d, 1).clamp(max=_MOST_EVENING)

    r = log_counts - _mean(log_counts, seen, 0)
    r = r / _mean(r.square(), seen, 0).sqrt().clamp(min=1e-2)  # equal counts give 0

    zero, one = torch.zeros_like(m), torch.ones_like(m)
    return torch.stack([one, zero, zero, zero, e, r]), torch.stack([zero, r, m, g, -m * e, -m * r])


def _fit_weights(c: Tensor, slopes: Tensor, offsets: Tensor, loss: _LogLoss, ridge: float) -> Tensor:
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
