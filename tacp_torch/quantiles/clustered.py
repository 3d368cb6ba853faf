"""Clustered conformal prediction, with k-means run for all trials at once."""

import torch
from torch import Tensor

from tacp_torch.ops.draws import Stream, subsample
from tacp_torch.ops.placement import where_any
from tacp_torch.ops.sorting import take
from tacp_torch.quantiles.base import Quantile
from tacp_torch.quantiles.order import OrderStatistics, rows_needed
from tacp_torch.quantiles.promise import Promise
from tacp_torch.quantiles.thresholder import Traits
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.support.arguments import exact, integer, number
from tacp_torch.support.messages import Argument, Message

_DECILES = (5, 6, 7, 8, 9)
_ITERATIONS = 25


class Clustered(Quantile):
    """One threshold for each cluster of classes with similar scores (Ding et al., 2023).

    A random share of the rows describes each class by its score quantiles at 0.5 to 0.9, and k-means, weighting a
    class by the root of its count, groups them. The other rows set each cluster's threshold. A class with fewer
    than ⌈1/α⌉ − 1 describing rows is null, and takes the threshold of all those other rows together. If no more
    than `num_clusters` classes are left, all are null.

    Guarantee: coverage of at least 1 − α within each cluster. There is none for null classes, hence no marginal
    one, and on a long tail it under-covers.

    >>> from tacp_torch import APS, ConformalPredictor
    >>> predictor = ConformalPredictor(APS(), None, Clustered(num_clusters=2))
    >>> labels = torch.arange(2000) % 6
    >>> logits = torch.randn(2000, 6) + 2 * torch.eye(6)[labels]
    >>> len(predictor.calibrate(logits, labels).thresholds.unique())
    2
    """

    def __init__(self, *, num_clusters: int = 4, cluster_fraction: float = 0.8) -> None:
        super().__init__()
        self.num_clusters = integer("num_clusters", num_clusters, 1)
        self.cluster_fraction = number("cluster_fraction", cluster_fraction, 0, 1, ends="()")

    def compute(self, rows: TrueScores, alpha: float) -> Tensor:
        share, null = exact(self.cluster_fraction), self.num_clusters
        count = rows.mask.sum(-1) * share.numerator // share.denominator
        describing = subsample(rows.mask, count, rows.seed, Stream.CLUSTERING, rows.labels)
        by_class = OrderStatistics(rows.scores, describing, rows.labels, rows.num_classes)
        eligible = by_class.counts >= rows_needed(alpha)
        too_few = eligible.sum(-1, keepdim=True) <= self.num_clusters
        eligible = eligible & ~too_few

        points = torch.stack([_quantile(by_class, decile) for decile in _DECILES], -2)
        points = points.nan_to_num(0, 0, 0) * eligible[..., None, :]
        weights = (by_class.counts * eligible).to(points.dtype).sqrt()
        cluster = _k_means(points, weights, self.num_clusters).masked_fill_(~eligible, null)

        names = torch.arange(null + 1, device=cluster.device)[:, None]
        belongs = (take(cluster, rows.labels)[..., None, :] == names) | (names == null)
        ordered = OrderStatistics(rows.scores[..., None, :], belongs & (rows.mask & ~describing)[:, None])
        cause = Message(
            f"No more than {self.num_clusters} classes had the {rows_needed(alpha)} rows that clustering needs at ",
            Argument("alpha", alpha, f"{alpha:g}", quoted=False),
            ", so all classes are null and share one threshold.",
        )
        remedy = "Add calibration rows, or use Standard, which takes that threshold from all of them."
        rows.troubles.note("no-clusters", too_few, lambda _: (cause, remedy))
        counts = ordered.counts[..., 0].gather(-1, cluster).masked_fill(too_few, 2**62)
        short = "{count} of the classes fell in clusters with fewer than {needed}, so they are in every set."
        lower = Message("Lower ", Argument("cluster_fraction"), " or ", Argument("num_clusters"), ".")
        rows.warn_if_short("small-clusters", counts, alpha, short, lower)
        return rows.conformal(ordered, alpha)[..., 0].gather(-1, cluster)

    def _traits(self, alpha: float) -> Traits:
        claim = (
            "coverage is at least {} within each cluster, with no promise for the rare classes left out of the "
            "clusters and so no marginal one"
        )
        return Traits(
            (Promise("each cluster", alpha, claim),),
            takes_confidence=True,
            row_bytes=24 + 12 * self.num_clusters,
            class_bytes=160 + 60 * self.num_clusters,
        )


def _quantile(ordered: OrderStatistics, decile: int) -> Tensor:
    """The quantile at decile / 10, interpolated between neighbouring scores."""
    tenths = (ordered.counts - 1) * decile
    low, high = ordered.kth(tenths // 10 + 1), ordered.kth((tenths + 9) // 10 + 1)
    return low + (high - low) * ((tenths % 10).to(low.dtype) / 10)


def _k_means(points: Tensor, weights: Tensor, clusters: int) -> Tensor:
    """The cluster `[..., K]` of each of the `points` `[..., D, K]`.

    Lloyd's algorithm starts from points evenly spaced in the order of their sums. Quantiles of one distribution
    lie close to a line, so that start is good, and it needs no draws.
    """
    names = torch.arange(clusters, device=points.device)
    used = weights > 0
    order = points.sum(-2).masked_fill(~used, torch.inf).argsort(dim=-1, stable=True)
    first = take(order, (2 * names + 1) * used.sum(-1, keepdim=True) // (2 * clusters))
    centres = take(points, first[..., None, :]).mT[..., None]  # [..., clusters, D, 1]
    columns = where_any(used.flatten(0, -2))  # only the classes with some weight need to go round the loop
    points, weights = points[..., columns], weights[..., columns]
    points, weights = points[..., None, :, :], weights[..., None, :]
    for _ in range(_ITERATIONS):
        nearest = (points - centres).square().sum(-2).min(-2).indices
        pull = ((nearest[..., None, :] == names[:, None]) * weights)[..., None, :]
        total = pull.sum(-1, keepdim=True)
        centres = torch.where(total > 0, (pull * points).sum(-1, keepdim=True) / total, centres)
    found = torch.zeros_like(order)
    found[..., columns] = nearest
    return found
