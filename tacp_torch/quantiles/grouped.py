"""The conformal quantile over all rows, within groups of classes, or within each class.

Among n rows it is the ⌈(n + 1)(1 − α)⌉-th smallest score, and +∞ if there are too few.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tacp_torch.ops.counting import count_flags
from tacp_torch.quantiles.base import Quantile
from tacp_torch.quantiles.promise import Promise
from tacp_torch.quantiles.thresholder import Traits
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.support.arguments import check_class_order, number
from tacp_torch.support.messages import COST_OF_MERGING

Groups = Sequence[int] | Sequence[bool] | Tensor | np.ndarray
"""Each class's group, bool or integer `[K]`."""


def as_class_groups(groups: Groups) -> np.ndarray:
    check_class_order("groups", groups, may_skip=True)
    array = np.array(groups.tolist() if hasattr(groups, "tolist") else groups)
    if array.ndim != 1 or len(array) < 2 or array.dtype.kind not in "biu":
        raise ValueError(
            f"`groups` must be bool or integer [K], one for each class, but is {array.dtype} "
            f"{list(array.shape)}. For head and tail pass `head_classes(class_counts)`."
        )
    return array


class Standard(Quantile):
    """One threshold for all classes: split conformal prediction.

    Guarantee: marginal coverage of at least 1 − α, and at most 1 − α + 1/(n + 1) if scores do not tie.

    >>> from tacp_torch import ConformalPredictor, TopK
    >>> logits, labels = -torch.arange(20.0).expand(20, 20), torch.arange(20)  # ranks 1 to 20
    >>> ConformalPredictor(TopK(), None, Standard()).calibrate(logits, labels, u=0.0).thresholds[0]
    tensor(19.)
    """

    def compute(self, rows: TrueScores, alpha: float) -> Tensor:
        note_few_rows(rows, alpha)
        return rows.quantile(alpha)

    def _traits(self, alpha: float) -> Traits:
        promise = Promise("all rows", alpha, "marginal coverage is at least {}, with no promise for any one class")
        return Traits((promise,), is_plain=True, takes_confidence=True)


class GroupedQuantile(Quantile):
    """A quantile that makes a promise for each group of classes."""

    group_index: Tensor

    def __init__(self, groups: Groups) -> None:
        super().__init__()
        array = as_class_groups(groups)
        names, index = np.unique(array, return_inverse=True)
        self.num_classes, self.num_groups = len(array), len(names)
        self._constant("group_index", torch.tensor(index.tolist()))
        if array.dtype == bool:
            self._constant("head", torch.tensor(array.tolist()))

    def _within_groups(self, rows: TrueScores, alpha: float, level: str | None = None) -> Tensor:
        """`[..., T, groups]`: the conformal quantile of each group's rows. `level` is as for `warn_if_short`."""
        ordered = rows.ordered(self.group_index.to(rows.labels.device)[rows.labels], self.num_groups)
        cause = "{count} of the groups had fewer than {needed}, so their classes are in every set."
        remedy = f"Add calibration rows of those classes. {COST_OF_MERGING}"
        rows.warn_if_short("small-groups", ordered.counts, alpha, cause, remedy, level)
        return rows.conformal(ordered, alpha)

    def _by_class(self, by_group: Tensor) -> Tensor:
        return by_group.index_select(-1, self.group_index.to(by_group.device))

    def _to_each_group(self, alpha: float) -> Promise:
        claim = f"coverage is at least {{}} in each of the {self.num_groups} groups of classes"
        return Promise("each band", alpha, claim, self.group_index, self.num_groups)


class PartitionWise(GroupedQuantile):
    """One threshold for each group of classes.

    Guarantee: coverage of at least 1 − α among the examples of each group.

    Args:
        groups: Each class's group, bool or integer `[K]`. Bool is taken as the head, as `head_classes` gives it.

    >>> PartitionWise([True, False, False]).head
    tensor([ True, False, False])
    """

    def compute(self, rows: TrueScores, alpha: float) -> Tensor:
        return self._by_class(self._within_groups(rows, alpha))

    def _traits(self, alpha: float) -> Traits:
        return Traits((self._to_each_group(alpha),), is_plain=True, takes_confidence=True)


class Classwise(Quantile):
    """One threshold for each class (Vovk, 2012).

    Guarantee: coverage of at least 1 − α for every class. A class with fewer than ⌈1/α⌉ − 1 rows is in every
    set, so on a long tail the sets are large.

    >>> from tacp_torch import LAC, ConformalPredictor
    >>> predictor = ConformalPredictor(LAC(), None, Classwise(), validate_args=False)
    >>> predictor.calibrate(torch.zeros(10, 2), torch.tensor([0] * 9 + [1])).thresholds
    tensor([0.5000,    inf])
    """

    def compute(self, rows: TrueScores, alpha: float) -> Tensor:
        ordered = rows.ordered(rows.labels, rows.num_classes)
        cause = "{count} of the classes had fewer than {needed}, so they are in every set."
        remedy = "Add calibration rows, or use PAS or InterpQ for smaller sets."
        rows.warn_if_short("small-classes", ordered.counts, alpha, cause, remedy)
        return rows.conformal(ordered, alpha)

    def _traits(self, alpha: float) -> Traits:
        promise = Promise("each class", alpha, "coverage is at least {} for every class")
        return Traits((promise,), is_plain=True, takes_confidence=True)


class InterpQ(Quantile):
    """tau · classwise + (1 − tau) · standard threshold (Ding, Fermanian and Salmon, arXiv 2507.06867).

    An infinite classwise threshold is first replaced by the score's upper bound. Scores crowd near that bound,
    so useful values of `tau` are close to 1, such as 0.9 to 0.999. Called on scores alone, it knows no bound.

    Guarantee: marginal coverage of at least 1 − 2α.

    >>> from tacp_torch import LAC, ConformalPredictor
    >>> predictor = ConformalPredictor(LAC(), None, InterpQ(0.8))
    >>> predictor.calibrate(torch.zeros(10, 2), torch.tensor([0] * 9 + [1])).thresholds
    tensor([0.5000, 0.9000])
    """

    def __init__(self, tau: float) -> None:
        super().__init__()
        self.tau = number("tau", tau, 0, 1)

    def compute(self, rows: TrueScores, alpha: float) -> Tensor:
        note_few_rows(rows, alpha)
        standard = rows.quantile(alpha)
        own = rows.conformal(rows.ordered(rows.labels, rows.num_classes), alpha)
        if rows.bound is not None:  # a user's bound may be too low
            own = torch.where(own == math.inf, torch.maximum(rows.bound(), standard), own)
        if self.tau in (0, 1):
            return own if self.tau else standard.expand_as(own)
        # The guarantee needs at least the smaller of the two, which rounding could lose.
        return torch.maximum(self.tau * own + (1 - self.tau) * standard, torch.minimum(own, standard))

    def _traits(self, alpha: float) -> Traits:
        claim = "marginal coverage is at least {}, which is 1 - 2 alpha"
        return Traits((Promise("known classes", min(2 * alpha, 1), claim),))


def note_few_rows(rows: TrueScores, alpha: float) -> None:
    cause = "Fewer than {needed} set the threshold, so every set is full."
    remedy = "Add calibration rows (holdout tuning takes half of them) or raise alpha."
    rows.warn_if_short("few-rows", count_flags(rows.mask)[..., None], alpha, cause, remedy)
