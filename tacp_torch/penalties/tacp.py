"""The paper's two penalties."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tacp_torch.longtail import head_flags
from tacp_torch.penalties.base import Penalty
from tacp_torch.penalties.penaliser import Penaliser
from tacp_torch.penalties.search import BalancingSearch, Search
from tacp_torch.scores import Score
from tacp_torch.support.arguments import PerClass, Tunable, per_class
from tacp_torch.support.part import has_own_formula, is_built_in


class BalancedPenalty(Penalty):
    """A penalty whose λ can be solved for. That happens only if no grid is given, and the formula is ours."""

    _touches_tail = False

    def _search(self, score: Score) -> Search:
        paper = super()._search(score)
        if self.lam is not None or has_own_formula(self) or not is_built_in(type(self).default_lam):
            return paper
        has_head = self.head is not None
        return BalancingSearch(paper, frees_k_r=self.k_r is None, has_head=has_head, touches_tail=self._touches_tail)


class TACP(BalancedPenalty):
    """Tail-aware conformal prediction (Liu, Huang and Ong): lam · 1[y in head] · max(o − k_r + u, 0).

    Head labels that rank low leave the sets, the threshold rises to keep the marginal coverage, and tail labels
    gain by it. Tuning minimises the gap between head and tail coverage; nothing guarantees that it closes.

    Args:
        class_counts: The training set's counts or frequencies.
        eta: The head's share of the training set; see `head_classes`.
        randomized: Use the draw u, as the paper's Theorem 1 does. Otherwise u = 0.

    >>> TACP([60, 30, 10], lam=0.1, k_r=1)(torch.tensor([3, 1, 2]))
    tensor([0.2000, 0.0000, 0.0000])
    """

    head: Tensor

    def __init__(
        self,
        class_counts: PerClass,
        *,
        eta: float = 0.5,
        lam: Tunable = None,
        k_r: Tunable = None,
        randomized: bool = False,
    ) -> None:
        super().__init__(lam=lam, k_r=k_r, randomized=randomized)
        head = head_flags(class_counts, eta)
        self.class_counts = tuple(per_class("class_counts", class_counts).tolist())
        self.num_classes = len(head)
        self.eta = float(eta)
        self._constant("head", torch.tensor(head.tolist()))

    def compute(self, ranks: Tensor, labels: Tensor, u: Tensor, k_r: Tensor) -> Tensor:
        excess = ranks - k_r + u if self.randomized else ranks - k_r
        return excess.clamp_min_(0) * self.head.to(ranks.device, ranks.dtype)[labels]

    def _penaliser(self) -> Penaliser:
        return Penaliser(self, class_weights=self.head)


class SoftTACP(BalancedPenalty):
    """The paper's sTACP: lam · π_y · max(o − k_r, 0), with π_y the training frequency of class y.

    It needs no head, and tuning minimises CovGap. That costs set size, which a `size_budget` can bound.

    >>> SoftTACP([60, 30, 10], lam=1, k_r=1)(torch.tensor([3, 1, 2]))
    tensor([1.2000, 0.0000, 0.1000])
    """

    prior: Tensor
    _touches_tail = True

    def __init__(self, class_counts: PerClass, *, lam: Tunable = None, k_r: Tunable = None) -> None:
        super().__init__(lam=lam, k_r=k_r)
        counts = per_class("class_counts", class_counts)
        self.class_counts = tuple(counts.tolist())
        self.num_classes = len(counts)
        self._constant("prior", torch.tensor((counts / counts.sum()).tolist(), dtype=torch.float32))

    def compute(self, ranks: Tensor, labels: Tensor, u: Tensor, k_r: Tensor) -> Tensor:
        return (ranks - k_r).clamp_min_(0) * self.prior.to(ranks.device, ranks.dtype)[labels]

    def _penaliser(self) -> Penaliser:
        return Penaliser(self, class_weights=self.prior)

    def default_lam(self, score: Score) -> Sequence[float]:
        if score.scale == "probability":
            return (0.001, 0.01, 0.1, 0.2, 0.3, 0.5, 0.8, 1)
        return (1, 8, 10, 50, 100, 300, 500, 800)
