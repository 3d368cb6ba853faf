"""What a quantile works from, and what it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.draws import Seed
from tacp_torch.quantiles.confidence import confident_index, confident_rows
from tacp_torch.quantiles.order import OrderStatistics, conformal_index, rows_needed
from tacp_torch.support.messages import Argument, Message, Text, filled
from tacp_torch.support.warning import Troubles

ENDLESS = 1e30
"""Stands for a λ of +∞, which a rank that goes free would turn into NaN."""


@dataclass(frozen=True)
class TrueScores:
    """What a quantile's `compute` works from: the true labels' scores on N calibration rows, in T trials.

    Attributes:
        scores: `[T, N]`. They are the published scores less the score's `offset`, and so must the thresholds be.
        labels: Int64 `[N]`.
        ranks: `[N]`, the true labels' ranks.
        mask: Bool `[T, N]`, the rows that a trial may use. The others may be its test rows.
        num_classes: K.
    """

    scores: Tensor  # built-in quantiles also take [..., 1, N], and then sort once for all trials
    labels: Tensor
    ranks: Tensor
    mask: Tensor
    num_classes: int
    seed: Seed = 0
    confidence: float | None = None
    bound: Callable[[], Tensor] | None = None  # gives [..., 1], which no score exceeds
    troubles: Troubles = field(default_factory=Troubles)
    unknown: Tensor | None = None  # bool [N]; such rows are in `mask` only if the promise is for all rows
    are_masses: bool = False  # each score is minus a sum of probabilities, or a multiple of that

    def quantile(self, alpha: float, *, groups: Tensor | None = None) -> Tensor:
        """The conformal quantile: each trial's ⌈(n + 1)(1 − α)⌉-th smallest score, or +∞ if it has too few rows.

        The result is `[T, 1]`. Given each class's group as `groups` `[K]`, bool or from 0 to K − 1, it is `[T, K]`:
        for each class, the quantile among the rows of its group.
        """
        if groups is None:
            return self.conformal(self.ordered(), alpha)
        groups = groups.to(self.labels.device, torch.long)
        return self.conformal(self.ordered(groups[self.labels], self.num_classes), alpha).index_select(-1, groups)

    def ordered(self, groups: Tensor | None = None, num_groups: int = 1) -> OrderStatistics:
        return OrderStatistics(self.scores, self.mask, groups, num_groups)

    def conformal(self, ordered: OrderStatistics, alpha: float) -> Tensor:
        return ordered.kth(self.index(ordered.counts, alpha))

    def index(self, n: Tensor, alpha: float) -> Tensor:
        """Which of `n` scores is the threshold, counted from 1."""
        if self.confidence is None:
            return conformal_index(n, alpha)
        return confident_index(n, alpha, self.confidence, len(self.labels))

    def warn_if_short(
        self, kind: str, counts: Tensor, alpha: float, cause: str, remedy: Text, level: Text | None = None
    ) -> None:
        """Note the groups whose `counts` `[..., T, M]` give no threshold. `cause` may name {count} and {needed}.

        `level` says what was asked for, if that was not `alpha` itself.
        """
        needed = rows_needed(alpha)
        if level is None:
            level = Message(Argument("alpha", alpha, f"{alpha:g}", quoted=False))
        if self.confidence is not None:
            confidence = Argument("confidence", self.confidence, f"{self.confidence:g}", quoted=False)
            needed, level = confident_rows(alpha, self.confidence), Message(level, " with ", confidence)
        words = Message(f"the {needed} rows that ", level, " needs")
        short = (counts < needed).sum(-1).flatten()[: len(self.mask)]
        self.troubles.note(kind, short, lambda count: (filled(cause, count=str(count), needed=words), remedy))


class Thresholds(NamedTuple):
    """Any quantile's result.

    Label y is in a set if score + lam[y] · max(rank − k_r, 0) ≤ values[y], and its rank is at most max_ranks[y].
    """

    values: Tensor  # [..., K], or [..., 1] if all classes share one
    max_ranks: Tensor | None = None
    lam: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Thresholds":
        max_ranks, lam = (None if part is None else change(part) for part in (self.max_ranks, self.lam))
        return Thresholds(change(self.values), max_ranks, lam)

    def at(self, index: Any) -> "Thresholds":
        """Index the leading dimensions."""
        return self.map(lambda part: part[index])

    @staticmethod
    def joined(pieces: Sequence["Thresholds"], dim: int = 0) -> "Thresholds":
        fields: list[Any] = list(zip(*pieces, strict=True))
        return Thresholds._make(None if parts[0] is None else torch.cat(parts, dim) for parts in fields)
