"""The definition of a set: score, add the penalty, compare. Every kernel calls `excludes`, or is tested against it.

Arguments broadcast: `scores`, `ranks` and `labels` as `[..., n, M]`, the draws `u` as `[..., n, 1]`, and thresholds
and settings with T trials in front. Scores are the published ones less their `offset`.
"""

from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.ops.counting import exceeds
from tacp_torch.ops.sorting import take
from tacp_torch.quantiles.true_scores import Thresholds
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored
from tacp_torch.scores.scorer import SLACK


def penalised(method: Method, settings: Tensor, scores: Tensor, ranks: Any, labels: Any, u: Any) -> Tensor:
    """`scores` plus the rank penalty: what a quantile is taken of."""
    if method.penaliser is None:
        return scores
    lam, k_r = method.grid.column(settings, "lam"), method.grid.column(settings, "k_r")
    return scores + method.penaliser.term(ranks, labels, u, lam, k_r)


def define(method: Method, settings: Tensor, thresholds: Thresholds) -> "Definition":
    """The sets of `method` under these tuned `settings` `[T or 1, R, P]` and `thresholds` `[T, R, K or 1]`.

    The comparison gets a hair of slack. A row that ties with a threshold in calibration then stays in its set in any
    batch, on any device and in any graph, however those round.
    """
    slack = SLACK[thresholds.values.dtype]
    if method.penaliser is not None or thresholds.lam is not None or not method.scorer.slack_is_a_share:
        return Definition(method, settings, thresholds, slack)
    raised = thresholds.values / (1 - slack * thresholds.values.sign())  # once, in place of lowering every score
    return Definition(method, settings, Thresholds(raised, thresholds.max_ranks), None)


class Definition:
    """Label y is out if its penalised score, less the `slack`, exceeds its limit; or if it ranks too low.

    Attributes:
        limits: The thresholds. The second dimension runs over R groups of rows, or over the n rows themselves.
        slack: The share by which scores are lowered, or None if the limits have been raised instead.
        uses_ranks: Whether a penalty or a limit depends on a label's rank.
        reads_ranks: Whether that or the slack does.
    """

    def __init__(self, method: Method, settings: Tensor, limits: Thresholds, slack: float | Tensor | None) -> None:
        self.method, self.settings, self.limits, self.slack = method, settings, limits, slack
        self.setting = method.grid.for_score(settings)
        self.uses_ranks = method.penaliser is not None or limits.lam is not None or limits.max_ranks is not None
        self.reads_ranks = self.uses_ranks or method.scorer.traits.rank_cost is not None
        if method.penaliser is not None:
            lam = method.grid.column(settings, "lam")
            self._lam = lam.sub(lam, alpha=2 * torch.finfo(lam.dtype).eps)  # the penalty's share of the slack
            self._k_r = method.grid.column(settings, "k_r")

    def excludes(self, scores: Tensor, ranks: Any, labels: Any, u: Any) -> Tensor:
        """Whether `labels` with these scores and ranks are out of the sets. A NaN is never out."""
        limits = self.limits
        scores = self.lowered(scores, ranks, labels, u)
        if limits.lam is not None:
            scores = scores + self.band_penalty(ranks)
        out = exceeds(scores, limits.values)
        return out if limits.max_ranks is None else out | exceeds(ranks, limits.max_ranks)

    def lowered(self, scores: Tensor, ranks: Any, labels: Any, u: Any) -> Tensor:
        """`penalised`, less the slack."""
        if self.slack is not None:
            scores = self.method.scorer.lowered(scores, ranks, self.setting, self.slack)
        if self.method.penaliser is not None:
            scores = scores + self.method.penaliser.term(ranks, labels, u, self._lam, self._k_r)
        return scores

    def band_penalty(self, ranks: Tensor) -> Tensor:
        """The penalty of a quantile that calibrates its own λ, as `TailAware` does."""
        k_r, lam = self.method.thresholder.k_r, self.limits.lam
        assert k_r is not None
        assert lam is not None
        return (ranks - k_r).clamp(min=0) * lam

    def scored(self, rows: Rows) -> Scored:
        """Every label's score before any penalty."""
        return self.method.scorer.evaluate(rows, self.setting, self.method.max_size)

    def all_labels(self, scored: Scored) -> tuple[Tensor, Any, Any, Any]:
        """The scores, ranks, labels and draws of all K labels. Those that nothing will read are None."""
        rows, scores = scored.rows, scored.by_label()
        if not self.reads_ranks:
            return scores, None, None, None
        return scores, rows.ranks, torch.arange(rows.num_classes, device=scores.device), rows.draws

    # Each of the rest gives the same definition for a part of its tensors.

    def with_tensors(self, settings: Tensor, limits: Thresholds) -> "Definition":
        return Definition(self.method, settings, limits, self.slack)

    def of_trials(self, trials: Tensor | slice) -> "Definition":
        settings = self.settings if len(self.settings) == 1 else self.settings[trials]
        return self.with_tensors(settings, self.limits.at(trials))

    def at_groups(self, places: Tensor) -> "Definition":
        """With n in place of R: for rows whose groups are at these `places` `[n]`."""
        return self.with_tensors(self.settings[:, places], self.limits.map(lambda part: part[:, places]))

    def for_labels(self, labels: Tensor) -> "Definition":
        """With M in place of K: for the `labels` `[..., n or 1, M]`."""
        if self.limits.values.shape[-1] == 1:
            return self
        return self.with_tensors(self.settings, self.limits.map(lambda part: take(part, labels)))
