"""Thresholds for single classes that borrow strength from their group."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tacp_torch.ops.placement import widest_float
from tacp_torch.ops.sorting import take
from tacp_torch.quantiles.grouped import GroupedQuantile, Groups
from tacp_torch.quantiles.thresholder import Traits
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.support.arguments import number

_CAP = 87.0  # float32 holds exp(−z) up to here


class PartialPooling(GroupedQuantile):
    """Between `PartitionWise` and `Classwise`: each class's threshold moves by its own rows, shrunk towards its group.

    The method is this library's. It works on z = −log(−s) for the internal scores s of LAC, PAS and APS, and on the
    score itself for any other, or under a penalty. Take a group of N rows whose z have the mean m, with n rows of
    class y, and with κ the `strength`:

    1. D = Σ (z − m) over the rows of y, and the class's shift is μ = D / (n + κ).
    2. Q is the conformal quantile of z − m − μ over the group's rows, each with the shift of its own class.
    3. With A = D + Q · (n + κ + 1), the threshold on z is m plus the largest of Q + μ, A / (n + κ − κ / (N + 1)) and
       A / (n + κ + (n + 1) / (N + 1)).

    That is at least the threshold of full conformal prediction, which would redo steps 1 and 2 with the new row.

    Guarantee: coverage of at least 1 − α in each group, in finite samples. It needs no tuning. It evens out classes
    that differ, and adds some noise where they are alike, or where α is far above the model's error rate.

    Args:
        groups: Each class's group, bool or integer `[K]`, as from `frequency_bands`.
        strength: How many of a class's own rows weigh as much as its group.

    >>> scores, labels = torch.tensor([1.0, 2.0, 3.0, 5.0, 6.0, 7.0]), torch.tensor([0, 0, 0, 1, 1, 1])
    >>> PartialPooling([0, 0], strength=3)(scores, labels, alpha=0.5).round(decimals=2)
    tensor([3.0900, 5.0800])
    """

    _file_format = 3

    def __init__(self, groups: Groups, *, strength: float = 8) -> None:
        super().__init__(groups)
        self.strength = number("strength", strength, ends="(]")

    def compute(self, rows: TrueScores, alpha: float) -> Tensor:
        kappa, labels, groups = self.strength, rows.labels, self.group_index.to(rows.labels.device)
        z = rows.scores.to(widest_float(rows.scores))
        if rows.are_masses:
            z = z.neg().log().neg().clamp(max=_CAP).where(z < math.inf, math.inf)
        # A row at +∞, outside `max_size`, has that residual whatever the others are, and takes no part in the means.
        counted = (rows.mask & z.isfinite()).to(z.dtype)
        n, total = (_sum_by(each, labels, rows.num_classes) for each in (counted, counted * z.nan_to_num(0, 0, 0)))
        size, group_total = (self._by_class(_sum_by(each, groups, self.num_groups)) for each in (n, total))
        m = group_total / size.clamp(min=1)
        d = total - n * m
        shift = d / (n + kappa)

        residuals = (z - take(m + shift, labels)).to(rows.scores.dtype)
        q = self._by_class(self._within_groups(replace(rows, scores=residuals), alpha)).to(z.dtype)
        q = q + torch.finfo(residuals.dtype).eps * q.abs()  # past the rounding of the residuals
        a = d + q * (n + kappa + 1)
        others = torch.maximum(a / (n + kappa - kappa / (size + 1)), a / (n + kappa + (n + 1) / (size + 1)))
        found = m + torch.maximum(q + shift, others)
        found = found + 1000 * torch.finfo(torch.float64).eps * (found.abs() + m.abs())  # and of the sums
        if rows.are_masses:  # no mass is above 0, so that threshold admits all that +∞ would, but for a `max_size`
            found = found.neg().exp().neg().masked_fill(found >= _CAP, 0).where(q < math.inf, math.inf)
        return found.nan_to_num(math.inf, math.inf, -math.inf).to(rows.scores.dtype)

    def _traits(self, alpha: float) -> Traits:
        return Traits((self._to_each_group(alpha),), row_bytes=80, class_bytes=200)


def _sum_by(values: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    return values.new_zeros(*values.shape[:-1], num_groups).scatter_add_(-1, groups.expand_as(values), values)
