"""What a quantile is, and how to write one."""

from typing import Any

import torch
from torch import Tensor

from tacp_torch.ops.placement import may_read
from tacp_torch.quantiles.promise import in_words
from tacp_torch.quantiles.thresholder import Thresholder, Traits, UsersThresholder
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.support.arguments import miscoverage
from tacp_torch.support.inputs import as_mask, as_true_scores, check_labels
from tacp_torch.support.part import Part, has_own_formula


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
        return in_words(self._traits(alpha).promises)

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
        thresholder = thresholder_of(self, miscoverage(alpha))
        if ranks is None and thresholder.traits.needs_ranks:
            raise ValueError(f"{type(self).__name__} needs the true labels' ranks, from 1 to K. Pass `ranks=`.")
        scores, labels, ranks, classes = as_true_scores(scores, labels, ranks, num_classes, self.num_classes)
        if may_read(labels, may_wait=False):
            check_labels(labels, classes)
        given = torch.ones_like(labels, dtype=torch.bool) if mask is None else torch.as_tensor(mask)
        rows = TrueScores(scores[None], labels, ranks, as_mask("mask", given, labels.shape, labels.device), classes)
        result = thresholder.compute(rows)

        def shaped(part: Tensor) -> Tensor:
            return part.expand(len(rows.mask), classes).reshape(*given.shape[:-1], classes).clone()

        return shaped(result) if isinstance(result, Tensor) else type(result)(*map(shaped, result))

    def _traits(self, alpha: float) -> Traits:
        return Traits()


def thresholder_of(quantile: Quantile, alpha: float) -> Thresholder:
    kind = UsersThresholder if has_own_formula(quantile) else Thresholder
    return kind(quantile, alpha, quantile._traits(alpha))
