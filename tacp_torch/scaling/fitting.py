"""The three steps by which `ClassScaling` finds its coefficients."""

import math

import torch
from torch import Tensor

from tacp_torch.scaling.newton import LogLoss, fit_weights

_FLOOR = -60.0  # how far a scaled logit may lie below its row's largest
_OCTAVES = 20  # the scale is sought from 2⁻²⁰ to 2²⁰
_MOST_EVENING = 10.0  # the limit on e
_RIDGE = 2.5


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
    loss = LogLoss(logits.where(usable, 0), labels, allowed)

    scale = _fit_scale(gaps, loss)
    c = _centre(scale * gaps, _FLOOR, allowed)
    slopes, offsets = _features(c, loss.log_probs(c), allowed, log_counts)
    w = fit_weights(c, slopes, offsets, loss, _RIDGE)
    return torch.stack([(_FLOOR / scale).expand_as(log_counts), scale * (w @ slopes), w @ offsets])


def _fit_scale(gaps: Tensor, loss: LogLoss) -> Tensor:
    """The best power of 2, refined by Newton's method. Alone, that would crawl where the softmax is saturated."""
    losses = [loss((2.0**octave * gaps).clamp(min=_FLOOR)) for octave in range(-_OCTAVES, _OCTAVES + 1)]
    rough = 2.0 ** (torch.stack(losses).argmin() - _OCTAVES).to(gaps.dtype)
    ones = torch.ones_like(gaps[:1])
    factor = fit_weights((rough * gaps).clamp(min=_FLOOR), ones, torch.zeros_like(ones), loss, ridge=0)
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
