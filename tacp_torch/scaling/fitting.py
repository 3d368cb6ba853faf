"""The three steps by which `ClassScaling` finds its coefficients.

Every pass works the rows out anew from the logits, chunk by chunk, so that all it keeps is a few numbers for each row
and a few dozen for each class.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tacp_torch.ops.memory import chunks
from tacp_torch.scaling.newton import Chunk, Targets, fit_weights, softmax_and_loss

_FLOOR = -60.0  # how far a scaled logit may lie below its row's largest
_OCTAVES = 20  # the scale is sought from 2⁻²⁰ to 2²⁰
_MOST_EVENING = 10.0  # the limit on e
_RIDGE = 2.5
_TEMPORARIES = 12  # tensors of a chunk's size that are alive at once, with those left from the chunk before


def usable_rows(logits: Tensor, labels: Tensor) -> Tensor:
    """Bool `[N]`: the rows that have a softmax, and a label to which it gives a chance."""
    in_range = labels.clamp(0, logits.shape[-1] - 1)
    true_logits = logits.gather(-1, in_range[:, None])[:, 0]
    return (labels == in_range) & true_logits.isfinite() & logits.amax(-1).isfinite()


def fit_coefficients(logits: Tensor, labels: Tensor, log_counts: Tensor) -> Tensor:
    """The coefficients `[3, K]` for `logits` `[N, K]`, in the precision of `log_counts`."""
    rows = _FittingRows(logits, labels, log_counts.dtype)
    scale = _fit_scale(rows, log_counts)
    features = _features(rows, scale, log_counts)

    def with_offsets() -> Iterator[Chunk]:
        for c, _, targets in rows.centred(scale):
            yield Chunk([c, torch.ones_like(c[:, :1])], targets)

    unchanged = torch.eye(features.shape[1], dtype=features.dtype, device=features.device)[0]
    slope, offset = fit_weights(with_offsets, features, unchanged, _RIDGE) @ features
    return torch.stack([(_FLOOR / scale).expand_as(slope), scale * slope, offset])


class _FittingRows:
    """The rows in chunks that keep to the budget. A row that cannot be used is all 0, and counts for nothing."""

    def __init__(self, logits: Tensor, labels: Tensor, dtype: torch.dtype) -> None:
        self.logits, self.dtype = logits, dtype
        self.parts = chunks(len(logits), _TEMPORARIES * dtype.itemsize * logits.shape[-1], logits)
        self.usable = usable_rows(logits, labels)[:, None]

        self.labels = labels.clamp(0, logits.shape[-1] - 1)[:, None].repeat(1, 2)  # the true one, and the second choice
        self.counts = self.usable.to(dtype).repeat(1, 2)
        share = 1 / self.counts[:, 0].sum().clamp(min=1)
        for part in self.parts:
            values = self._values(part)
            second = values.scatter_(-1, values.argmax(-1, keepdim=True), -math.inf).max(-1)
            self.labels[part, 1] = second.indices
            self.counts[part, 1] *= share * second.values.isfinite()

    def _values(self, part: slice) -> Tensor:
        return self.logits[part].to(self.dtype).masked_fill(~self.usable[part], 0)

    def gaps(self) -> Iterator[tuple[Tensor, Targets]]:
        """The logits less their row's largest."""
        for part in self.parts:
            values = self._values(part)
            mask = values - values.clamp(min=torch.finfo(self.dtype).min)
            yield values.sub_(values.amax(-1, keepdim=True)), Targets(self.labels[part], self.counts[part], mask)

    def centred(self, scale: Tensor) -> Iterator[tuple[Tensor, Tensor, Targets]]:
        """c; and 1 for each of its entries that counts, else 0."""
        for gaps, targets in self.gaps():
            assert targets.mask is not None
            allowed = (targets.mask + targets.counts[:, :1]).clamp_(min=0)
            floored = gaps.mul_(scale).clamp_(min=_FLOOR)
            yield floored.sub_(_mean(floored, allowed)), allowed, targets


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    """The mean of the finite `values` where `counted` is 1, in the last dimension, which is kept. 0 if none is."""
    return (values * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp(min=1)


def _fit_scale(rows: _FittingRows, like: Tensor) -> Tensor:
    """The best power of 2, refined by Newton's method. Alone, that would crawl where the softmax is saturated."""
    scales = [2.0**octave for octave in range(-_OCTAVES, _OCTAVES + 1)]
    losses = like.new_zeros(len(scales))
    for gaps, targets in rows.gaps():
        for place, scale in enumerate(scales):
            losses[place].add_(softmax_and_loss((scale * gaps).clamp_(min=_FLOOR), targets)[1].sum())
    rough = 2.0 ** (losses.argmin() - _OCTAVES).to(like.dtype)

    def roughly_scaled() -> Iterator[Chunk]:
        for gaps, targets in rows.gaps():
            yield Chunk([gaps.mul_(rough).clamp_(min=_FLOOR)], targets)

    factor = fit_weights(roughly_scaled, torch.ones_like(like)[None, None], like.new_ones(1), ridge=0)
    return rough * factor[0].clamp(0.5, 2)  # it is negative for a model that is worse than chance


def _features(rows: _FittingRows, scale: Tensor, log_counts: Tensor) -> Tensor:
    """Each of the six features is a slope times c, plus an offset. These are the slopes and offsets, `[2, 6, K]`.

    A class that is masked in every row has the average m, g and e.
    """
    count, m, d, mean_probs = _by_class(rows, scale, log_counts)
    seen, has_spread = count > 0, count > 1
    g = mean_probs.where(seen, 1).log()
    g = g.where(seen, _mean(g, seen))

    mean_d = _mean(d, has_spread)
    varies = mean_d > 1e-4  # below this, d is the rounding of equal rows
    e = torch.where(has_spread & varies, mean_d / d, 1).clamp(max=_MOST_EVENING)

    r = log_counts - _mean(log_counts, seen)
    r = r / _mean(r.square(), seen).sqrt().clamp(min=1e-2)  # equal counts give 0

    zero, one = torch.zeros_like(m), torch.ones_like(m)
    slopes, offsets = [one, zero, zero, zero, e, r], [zero, r, m, g, -m * e, -m * r]
    return torch.stack(slopes + offsets).view(2, len(slopes), -1)


def _by_class(rows: _FittingRows, scale: Tensor, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`[K]` each: in how many rows a class counts, and over those the mean and deviation of c, and its probability."""
    count, total, squares, mass = (torch.zeros_like(like) for _ in range(4))
    for c, allowed, targets in rows.centred(scale):
        count += allowed.sum(0)
        total += (c * allowed).sum(0)
        mass += softmax_and_loss(c, targets)[0].mul_(allowed).sum(0)
    divisor = count.clamp(min=1)
    m = total / divisor
    for c, allowed, _ in rows.centred(scale):
        squares += c.sub_(m).square_().mul_(allowed).sum(0)
    return count, m, (squares / divisor).sqrt(), mass / divisor
