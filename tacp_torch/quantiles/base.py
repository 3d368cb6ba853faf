"""What a quantile is, and how to write one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.draws import Seed
from tacp_torch.ops.placement import may_read
from tacp_torch.quantiles.confidence import confident_index, confident_rows
from tacp_torch.quantiles.order import OrderStatistics, conformal_index, rows_needed
from tacp_torch.support.arguments import miscoverage
from tacp_torch.support.inputs import as_mask, as_true_scores, check_labels
from tacp_torch.support.part import Part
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
    unknown: Tensor | None = None  # bool [N]; such rows are in `mask` only if the quantile `covers_unknown`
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

    def warn_if_short(self, kind: str, counts: Tensor, alpha: float, cause: str, remedy: str) -> None:
        """Note the groups whose `counts` `[..., T, M]` give no threshold. `cause` may name {count} and {needed}."""
        needed, level = rows_needed(alpha), f"alpha={alpha:g}"
        if self.confidence is not None:
            needed, level = confident_rows(alpha, self.confidence), f"{level} with confidence={self.confidence:g}"
        words = f"the {needed} rows that {level} needs"
        short = (counts < needed).sum(-1).flatten()[: len(self.mask)]
        self.troubles.note(kind, short, lambda count: (cause.format(count=count, needed=words), remedy))


class Thresholds(NamedTuple):
    """Any quantile's result.

    Label y is in a set if score + lam[y] · max(rank − k_r, 0) ≤ values[y], and its rank is at most max_ranks[y].
    """

    values: Tensor  # [..., K], or [..., 1] if all classes share one
    max_ranks: Tensor | None = None
    lam: Tensor | None = None

    @staticmethod
    def of(quantile: "Quantile", result: Any) -> "Thresholds":
        """From what the `compute` of `quantile` returned."""
        if isinstance(result, Tensor):
            return Thresholds(result)
        lam = result.lam.clamp(max=ENDLESS) if hasattr(result, "lam") else None
        if lam is not None and not hasattr(quantile, "k_r"):
            name = type(quantile).__name__
            raise TypeError(f"{name}.compute returns a `lam`, so set `self.k_r` to its last free rank.")
        return Thresholds(result[0], getattr(result, "max_ranks", None), lam)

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


class Quantile(Part):
    """The base of all quantiles, which turn calibration scores into thresholds. A subclass needs only `compute`.

    Attributes:
        head: Bool `[K]` if the quantile knows a head, else None.
        num_classes: The K that it was built for, if any.

    >>> class Cautious(Quantile):
    ...     def compute(self, rows, alpha):
    ...         return rows.quantile(alpha / 2)
    >>> Cautious()(torch.arange(1.0, 20.0), torch.arange(19) % 2, alpha=0.2)
    tensor([18., 18.])
    """

    head: Tensor | None
    num_classes: int | None = None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("head", None, persistent=False)

    def compute(self, rows: TrueScores, alpha: float) -> Any:
        """The thresholds: `[T, K]`, or `[T, 1]` if all classes share one. A label that scores at most its is in.

        Each trial's thresholds may depend only on the rows that `rows.mask` gives it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `compute(self, rows, alpha)`.")

    def guarantee(self, alpha: float) -> str | None:
        """What the thresholds promise on exchangeable rows, as a sentence without its full stop; by default nothing."""
        return None

    def forward(
        self,
        scores: Tensor,
        labels: Tensor,
        *,
        alpha: float,
        num_classes: int | None = None,
        mask: Tensor | None = None,
        ranks: Tensor | None = None,
    ) -> Any:
        """The thresholds `[K]` from the true labels' `scores` `[N]`, or `[T, K]` for a bool `mask` `[T, N]`.

        Args:
            num_classes: K. By default it is the quantile's own, or else the largest label + 1.
            ranks: `[N]`, the true labels' ranks, for the quantiles that use them. Those give a named tuple.
        """
        if ranks is None and self.needs_ranks:
            raise ValueError(f"{type(self).__name__} needs the true labels' ranks, from 1 to K. Pass `ranks=`.")
        scores, labels, ranks, classes = as_true_scores(scores, labels, ranks, num_classes, self.num_classes)
        if may_read(labels, may_wait=False):
            check_labels(labels, classes)
        given = torch.ones_like(labels, dtype=torch.bool) if mask is None else torch.as_tensor(mask)
        rows = TrueScores(scores[None], labels, ranks, as_mask("mask", given, labels.shape, labels.device), classes)
        result = self.evaluate(rows, miscoverage(alpha))

        def shaped(part: Tensor) -> Tensor:
            return part.expand(len(rows.mask), classes).reshape(*given.shape[:-1], classes).clone()

        return shaped(result) if isinstance(result, Tensor) else type(result)(*map(shaped, result))

    # The rest is for the engine.

    k_r: float  # the last free rank, if `compute` gives a `lam`
    needs_ranks = False
    is_exact = True  # the guarantee holds in finite samples
    covers_unknown = False  # the guarantee is for all rows, those of unknown classes included
    covers_each_band = False  # the guarantee is 1 − α in each group of its `group_index` [K]

    def evaluate(self, rows: TrueScores, alpha: float) -> Any:
        """`compute`, with a user's shielded from the leading dimensions, and checked."""
        if not self.is_users_own:
            return self.compute(rows, alpha)
        scores, mask = torch.broadcast_tensors(rows.scores, rows.mask)
        lead, trials, whole = scores.shape[:-1], math.prod(scores.shape[:-1]), rows.bound
        flat = {
            "scores": scores.flatten(0, -2),
            "mask": mask.flatten(0, -2),
            "labels": rows.labels,
            "ranks": rows.ranks,
        }
        bound = whole and (lambda: whole().expand(*lead, 1).flatten(0, -2))
        copies: dict[str, Any] = {name: value.clone() for name, value in flat.items()}  # it may write to them
        result = self.compute(replace(rows, bound=bound, **copies), alpha)

        def checked(part: Any) -> Tensor:
            if not isinstance(part, Tensor) or part.shape not in ((trials, 1), (trials, rows.num_classes)):
                found = list(part.shape) if isinstance(part, Tensor) else type(part).__name__
                raise ValueError(
                    f"{type(self).__name__}.compute must return thresholds of shape [T, 1] or [T, K], here "
                    f"[{trials}, 1] or [{trials}, {rows.num_classes}], but returned {found}."
                )
            part = part.detach().to(scores.dtype).expand(-1, rows.num_classes).unflatten(0, lead)
            return part.nan_to_num(math.inf, math.inf, -math.inf)

        return type(result)(*map(checked, result)) if hasattr(result, "_fields") else checked(result)

    def p_value_groups(self, num_classes: int, like: Tensor) -> tuple[Tensor, int] | None:
        """Each class's group and the number of groups, if conformal p-values exist within them."""
        return None

    def working_bytes(self, rows: int, num_classes: int) -> int:
        """The memory of `compute`, and of counting what it covers, for each setting and trial."""
        return (64 if self.is_users_own else 16) * rows + 96 * num_classes


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"
