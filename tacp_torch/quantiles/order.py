"""Order statistics for many trials and groups, from one sort."""

import math

import torch
from torch import Tensor

from tacp_torch.ops.counting import count_by
from tacp_torch.ops.sorting import argsort, order_by_group, sort_values, take
from tacp_torch.support.arguments import exact


def conformal_index(n: Tensor, alpha: float) -> Tensor:
    """⌈(n + 1)(1 − α)⌉, in integers.

    >>> conformal_index(torch.tensor([9, 20]), 0.7).tolist()
    [3, 7]
    """
    level = 1 - exact(alpha)
    return divide_up((n.long() + 1) * level.numerator, level.denominator)


def rows_needed(alpha: float) -> int:
    """The fewest rows that give a finite threshold, ⌈1/α⌉ − 1."""
    return math.ceil(1 / (exact(alpha) or alpha)) - 1


def largest_lam(scores: Tensor, terms: Tensor, threshold: Tensor) -> Tensor:
    """For each row, the largest λ ≥ 0 at which score + λ · term ≤ threshold still holds in floating point.

    That is (threshold − score) / term. It is +∞ for a row that pays no penalty, and −∞ for a row that is above the
    threshold even without one.

    >>> largest_lam(torch.tensor([1.0, 1.0, 4.0]), torch.tensor([2.0, 0.0, 2.0]), torch.tensor(3.0))
    tensor([1.0000,    inf,   -inf])
    """
    floats = torch.finfo(scores.dtype)
    room = threshold - scores
    lam = room / terms
    lam *= 1 - 4 * floats.eps  # the product and the sum will round too
    lam.nan_to_num_(math.inf, math.inf, -math.inf)  # 0 / 0 is a row on the threshold that pays nothing
    lam.masked_fill_(lam <= floats.tiny / floats.eps, 0)  # some devices round a product with so small a λ to 0
    return lam.masked_fill_(room < 0, -math.inf)


def divide_up(numerator: Tensor, denominator: Tensor | int) -> Tensor:
    return (numerator + denominator - 1) // denominator


class OrderStatistics:
    """The k-th smallest score among each trial's rows, in each of M groups.

    Rows are sorted by group and score once. A running count of each trial's mask over that order then says
    where its k-th row of a group lies.

    Args:
        scores: `[..., N]`.
        mask: Bool `[..., N]`, broadcast against `scores`.
        groups: `[N]`, from 0 to M − 1, or None for one group.

    Attributes:
        counts: `[..., M]`, the rows of each trial and group.
    """

    def __init__(self, scores: Tensor, mask: Tensor, groups: Tensor | None = None, num_groups: int = 1) -> None:
        self._running: Tensor | None = None
        if groups is None and scores.shape[-2:] == mask.shape[-2:]:
            self._sorted = sort_values(
                torch.maximum(scores, (0.5 - mask.to(scores.dtype)) * math.inf)
            )  # no shared order
            self.counts = mask.sum(-1, keepdim=True).expand(*self._sorted.shape[:-1], 1)
            return
        order = argsort(scores)
        if groups is not None:
            order = order_by_group(order, groups, num_groups)
        self._sorted = scores.gather(-1, order)
        self._running = take(mask, order).cumsum(-1, dtype=torch.int32)
        self.counts = (self._running[..., -1:] if groups is None else count_by(mask, groups, num_groups)).long()

    def kth(self, k: Tensor) -> Tensor:
        """`[..., M]` for `k` `[..., M]`, which counts from 1; +∞ where a group has fewer than k rows."""
        place = k - 1
        if self._running is not None:
            wanted = (self.counts.cumsum(-1) - self.counts + k).int().expand(*self._running.shape[:-1], -1)
            place = torch.searchsorted(self._running, wanted.contiguous())
        place = place.clamp_(0, self._sorted.shape[-1] - 1)
        return take(self._sorted, place).masked_fill_((k > self.counts) | (k < 1), math.inf)
