"""Rank-calibrated class-conditional conformal prediction."""

from typing import NamedTuple

from torch import Tensor

from tacp_torch.ops.counting import count_by
from tacp_torch.ops.sorting import take
from tacp_torch.quantiles.base import Quantile
from tacp_torch.quantiles.order import OrderStatistics, divide_up
from tacp_torch.quantiles.promise import Promise
from tacp_torch.quantiles.thresholder import Traits
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.support.arguments import exact, number
from tacp_torch.support.messages import Argument, Message


class RankedThresholds(NamedTuple):
    """Label y is in a set if it scores at most `thresholds[..., y]` and ranks no worse than `max_ranks[..., y]`."""

    thresholds: Tensor
    max_ranks: Tensor


class RC3P(Quantile):
    """A threshold and a worst admitted rank for each class (Shi et al., 2024).

    With Err_y(k) the share of class y's calibration rows that rank worse than k, and k⁰ the least k with
    Err_y(k) < α, the class is admitted up to rank k = ⌈(1 − relax) · k⁰ + relax · K⌉, under its classwise
    threshold at α − Err_y(k). A class without rows gets +∞ and K.

    Guarantee: none in finite samples, not even a marginal one, since Err is estimated. On a long tail it
    under-covers.

    Args:
        relax: 0 is the authors' variant II, anything above it their variant I, and 1 is `Classwise`.

    >>> import torch
    >>> from tacp_torch import LAC, ConformalPredictor
    >>> predictor = ConformalPredictor(LAC(), None, RC3P(), validate_args=False)
    >>> predictor.calibrate(torch.tensor([[3.0, 2.0, 1.0]] * 2), torch.tensor([0, 1])).max_ranks
    tensor([1, 2, 3])
    """

    def __init__(self, *, relax: float = 0.0) -> None:
        super().__init__()
        self.relax = number("relax", relax, 0, 1)

    def compute(self, rows: TrueScores, alpha: float) -> RankedThresholds:
        classes, (p, q) = rows.num_classes, exact(alpha).as_integer_ratio()
        by_rank = OrderStatistics(rows.ranks, rows.mask, rows.labels, classes)
        n = by_rank.counts
        tightest = by_rank.kth(n + 1 - divide_up(n * p, q)).clamp_(max=classes).long()
        relax = exact(self.relax)
        max_ranks = tightest + divide_up((classes - tightest) * relax.numerator, relax.denominator)
        max_ranks = max_ranks.to(rows.ranks.dtype)
        errors = count_by(rows.mask & (rows.ranks > take(max_ranks, rows.labels)), rows.labels, classes).long()

        # ⌈(n + 1)(1 − α + errors / n)⌉, with whole parts taken out first so that nothing overflows
        scaled, size = (n + 1) * (q - p), n.clamp(min=1)
        index = scaled // q + errors + divide_up(scaled % q * size + errors * q, q * size)
        limits = rows.ordered(rows.labels, classes).kth(index)
        cause = "{count} of the classes had fewer than {needed}, so rank alone admits them and RC3P may under-cover."
        remedy = Message("Add calibration rows or raise ", Argument("relax"), ".")
        rows.warn_if_short("rank-alone", n, alpha, cause, remedy)
        return RankedThresholds(limits, max_ranks.expand_as(limits))

    def _traits(self, alpha: float) -> Traits:
        claim = (
            "RC3P aims at {} for every class, but only approximately: it estimates rank errors, has no "
            "finite-sample guarantee, and on long tails under-covers even marginally"
        )
        return Traits((Promise("each class", alpha, claim, standing="aim"),), needs_ranks=True)
