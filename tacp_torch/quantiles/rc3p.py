"""Rank-calibrated class-conditional conformal prediction."""

import torch
from torch import Tensor

from tacp_torch.arguments import exact, number
from tacp_torch.kernels import count_by, take
from tacp_torch.quantiles.base import Cut, Quantile, Scored, percent
from tacp_torch.quantiles.order import OrderStatistics, divide_up, rows_needed


class RC3P(Quantile):
    """A threshold and a worst admitted rank for each class (Shi et al., 2024).

    With Err_y(k) the share of class y's calibration rows that rank worse than k, and k⁰ the least k with
    Err_y(k) < α, the class is admitted up to rank k = ⌈(1 − relax) · k⁰ + relax · K⌉, under its classwise
    threshold at α − Err_y(k). A class without rows gets +∞ and K.

    Guarantee: none in finite samples, not even a marginal one, since Err is estimated. On a long tail it
    under-covers.

    Args:
        relax: 0 is the authors' variant II, anything above it their variant I, and 1 is `Classwise`.

    >>> from tacp_torch import LAC, ConformalPredictor
    >>> predictor = ConformalPredictor(LAC(), None, RC3P(), validate_args=False)
    >>> predictor.calibrate(torch.tensor([[3.0, 2.0, 1.0]] * 2), torch.tensor([0, 1])).max_ranks
    tensor([1, 2, 3])
    """

    _exact = False

    def __init__(self, *, relax: float = 0.0) -> None:
        super().__init__()
        self.relax = number("relax", relax, 0, 1)

    def _fit(self, data: Scored, alpha: float) -> tuple[Cut, Tensor]:
        classes, (p, q) = data.num_classes, exact(alpha).as_integer_ratio()
        by_rank = OrderStatistics(data.ranks, data.mask, data.labels, classes)
        n = by_rank.counts
        tightest = by_rank.kth(n + 1 - divide_up(n * p, q)).clamp_(max=classes).long()
        relax = exact(self.relax)
        max_ranks = tightest + divide_up((classes - tightest) * relax.numerator, relax.denominator)
        max_ranks = max_ranks.to(data.ranks.dtype)
        errors = count_by(data.mask & (data.ranks > take(max_ranks, data.labels)), data.labels, classes).long()

        # ⌈(n + 1)(1 − α + errors / n)⌉, with whole parts taken out first so that nothing overflows
        scaled, rows = (n + 1) * (q - p), n.clamp(min=1)
        index = scaled // q + errors + divide_up(scaled % q * rows + errors * q, q * rows)
        limits = OrderStatistics(data.scores, data.mask, data.labels, classes).kth(index)
        return Cut(limits, torch.broadcast_to(max_ranks, limits.shape)), (n < rows_needed(alpha)).sum(-1)

    def _warning(self, count: int, alpha: float, num_classes: int) -> str:
        return (
            f"{count} of the classes had fewer than the {rows_needed(alpha)} rows that alpha={alpha:g} needs, so "
            "rank alone admits them and RC3P may under-cover. Add calibration rows or raise `relax`."
        )

    def _promise(self, alpha: float) -> str:
        return (
            f"RC3P aims at {percent(1 - alpha)} for every class, but only approximately: it estimates rank "
            "errors, has no finite-sample guarantee, and on long tails under-covers even marginally"
        )
