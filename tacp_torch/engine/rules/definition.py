"""The definition of a set: score, add the penalty, compare. Everything that decides a label comes down to `excluded`.

Its arguments broadcast: `scores`, `ranks` and `labels` as `[..., n, M]`, the draws `u` as `[..., n, 1]`, and the
calibration's thresholds and settings with T trials in front. Scores are the published ones less their `offset`.
"""

from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.ops.counting import exceeds
from tacp_torch.scores.scored import Scored, ScoredPlaces
from tacp_torch.scores.scorer import SLACK


def excluded(method: Method, calibration: Calibration, scores: Tensor, ranks: Any, labels: Any, u: Any) -> Tensor:
    """Whether `labels` with these scores and ranks are out of the sets. A NaN is never out."""
    thresholds = calibration.thresholds
    scores = penalised(method, calibration.settings, scores, ranks, labels, u, slack=True)
    if thresholds.lam is not None:
        scores = scores + band_penalty(method, thresholds.lam, ranks)
    out = exceeds(scores, thresholds.values)
    return out if thresholds.max_ranks is None else out | exceeds(ranks, thresholds.max_ranks)


def penalised(
    method: Method, settings: Tensor, scores: Tensor, ranks: Any, labels: Any, u: Any, *, slack: bool = False
) -> Tensor:
    """`scores` plus the rank penalty.

    With `slack`, both are lowered by a hair. A row that ties with a threshold in calibration then stays in its set in
    any batch, on any device and in any graph, however those round.
    """
    if slack:
        scores = method.scorer.lowered(scores, ranks, method.grid.for_score(settings), SLACK[scores.dtype])
    if method.penaliser is None:
        return scores
    lam, k_r = method.grid.column(settings, "lam"), method.grid.column(settings, "k_r")
    if slack:
        lam = lam.sub(lam, alpha=2 * torch.finfo(lam.dtype).eps)
    return scores + method.penaliser.term(ranks, labels, u, lam, k_r)


def band_penalty(method: Method, lam: Tensor, ranks: Tensor) -> Tensor:
    """The penalty of a quantile that calibrates its own λ, as `TailAware` does."""
    assert method.thresholder.k_r is not None
    return (ranks - method.thresholder.k_r).clamp(min=0) * lam


def all_labels(method: Method, calibration: Calibration, scored: Scored) -> tuple[Tensor, Any, Any, Any]:
    """The scores, ranks, labels and draws of all K labels. Those that nothing will read are None."""
    rows, scores = scored.rows, scored.by_label()
    if not uses_ranks(method, calibration) and not isinstance(scored, ScoredPlaces):
        return scores, None, None, None
    return scores, rows.ranks, torch.arange(rows.num_classes, device=scores.device), rows.draws


def uses_ranks(method: Method, calibration: Calibration) -> bool:
    thresholds = calibration.thresholds
    return method.penalty is not None or thresholds.lam is not None or thresholds.max_ranks is not None
