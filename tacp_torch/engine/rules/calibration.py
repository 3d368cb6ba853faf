"""What a fit gives: the tuned values and the thresholds, and the rule that they make."""

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.cutoff import cutoff_for
from tacp_torch.engine.rules.definition import Definition, define
from tacp_torch.engine.rules.dense import Dense, Kernel
from tacp_torch.engine.rules.floor import floor_for
from tacp_torch.engine.rules.kept_scores import KeptScores, OrderedScores
from tacp_torch.engine.rules.rule import Rule
from tacp_torch.engine.rules.wrappers import ByGroup, NeverEmpty, OnLogarithms, Scaled, Unchecked, Weighted, locate
from tacp_torch.quantiles.true_scores import Thresholds


class Calibration:
    """T trials of a `method`, each calibrated within R groups of rows. One split without groups has T = R = 1.

    Args:
        settings: `[T or 1, R, P]`, the tunable values.
        thresholds: `[T, R, K or 1]`. With weights, they are for a row of the mean weight.
        kept: For p-values and other alphas.
        scaling: The coefficients of a `ClassScaling`.
        group_ids: `[R]`, rising.
        weighted: If rows have weights, the kept scores in order.

    Attributes:
        kernel: The quickest that fits the method.
        rule: The kernel, and whatever tells rows apart. It takes rows that have been through any scaling.
    """

    def __init__(
        self,
        method: Method,
        settings: Tensor,
        thresholds: Thresholds,
        kept: KeptScores,
        scaling: Tensor | None,
        group_ids: Tensor | None,
        weighted: OrderedScores | None,
    ) -> None:
        self.method, self.settings, self.thresholds, self.kept = method, settings, thresholds, kept
        self.scaling, self.group_ids, self.weighted = scaling, group_ids, weighted
        definition = define(method, settings, thresholds)
        if weighted is None:
            self.kernel = floor_for(definition) or kernel_for_scores(definition)
        else:
            self.kernel = kernel_for_scores(definition, weighted.cell_of_class)
        self.rule = self._by_row(self.kernel)

    def fresh_rule(self) -> Rule:
        """`rule`, with no value that was worked out from the thresholds before."""
        return self._by_row(self.kernel.with_definition(define(self.method, self.settings, self.thresholds)))

    def served(self, *, allow_empty: bool, checked: bool, rule: Rule | None = None) -> Rule:
        """The whole rule, from a model's outputs to sets. A given `rule` stands in for its own."""
        if rule is None:
            rule = self.rule
        if not allow_empty:
            rule = NeverEmpty(rule, self.method.max_size)
        if self.scaling is not None:
            rule = Scaled(rule, self.scaling.to(self.settings))
        if not checked:
            rule = Unchecked(rule)
        if self.scaling is not None and self.method.are_probs:
            rule = OnLogarithms(rule)
        return rule

    def unseen(self, groups: Tensor | None) -> Tensor | None:
        """Bool `[n, 1]`: the rows whose `groups` `[n]` had no calibration rows. None if there are no groups."""
        return None if self.group_ids is None else locate(self.group_ids, groups)[1]

    def to(self, device: torch.device) -> "Calibration":
        """With what builds the sets on `device`. A graph cannot move the predictor itself."""
        scaling, group_ids = (None if each is None else each.to(device) for each in (self.scaling, self.group_ids))
        weighted = None if self.weighted is None else self.weighted.to(device)
        thresholds = self.thresholds.map(lambda part: part.to(device))
        return Calibration(self.method, self.settings.to(device), thresholds, self.kept, scaling, group_ids, weighted)

    def _by_row(self, kernel: Kernel) -> Kernel | Weighted | ByGroup:
        rule = kernel if self.weighted is None else Weighted(kernel, self.weighted)
        return rule if self.group_ids is None else ByGroup(rule, self.group_ids)


def kernel_for_scores(definition: Definition, subset_of_class: Tensor | None = None) -> Kernel:
    """The quickest kernel that works from every label's score, which trials and tuning compute once and share."""
    return cutoff_for(definition, subset_of_class) or Dense(definition)
