"""Findings about tuning, in most of the first few trials: a clear gap left open, or balance bought with huge sets."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.evaluation import gaps_of, sizes_of
from tacp_torch.engine.fitting.sample import rows_to_inspect
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.metrics.functional import squared_class_gap
from tacp_torch.ops.placement import constant
from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.warning import ConformalWarning

_TRIALS = 3
_CLEAR = 3.0  # a gap of fewer points is not worth a warning


def findings_in_tuning(
    calibration: Calibration, data: CalibrationScores, mask: Tensor
) -> Iterator[ConformalWarning | None]:
    """The last stage's choice is compared with the unadjusted score, on the tuning rows of the largest group."""
    method, kept = calibration.method, calibration.kept
    if not method.grid.stages or method.grid.stages[-1].aim == "size":
        return
    stage, group, mask = method.grid.stages[-1], kept.largest_group(), mask[:_TRIALS]
    if method.tuning == "holdout":
        mask = mask & ~kept.used[:_TRIALS]
    if data.unknown is not None:
        mask = mask & ~data.unknown
    if kept.groups is not None:
        members = (kept.groups == group).nonzero()[:, 0]
        data, mask = data.select_with_sample(members), mask[:, members]

    tuned = calibration.settings[:_TRIALS, group]
    unadjusted = method.grid.changed(tuned, stage.names, constant([stage.unadjusted] * len(tuned), tuned))
    both = torch.stack([unadjusted, tuned])
    gap = partial(_gap_beyond_noise, method.alpha, stage.aim)
    (before, after), thresholds = gaps_of(method, data, mask, both, stage.aim, gap, keep_thresholds=True)
    yield _open_gap(method, stage.aim, before, after)
    if method.size_budget is None and thresholds is not None:
        rows = max(1, len(data.sampled(rows_to_inspect(data.num_classes))[1]))
        yield _large_sets(*sizes_of(method, data, torch.ones_like(mask), both, thresholds, rows) / rows)


def _gap_beyond_noise(alpha: float, aim: str, covered: Tensor, total: Tensor) -> Tensor:
    """The gap in points, or 0 if chance could explain it."""
    variance = alpha * (1 - alpha) / total
    if aim == "head-tail":
        gap = (covered / total).diff()[..., 0].abs()
        return 100 * gap * (gap > 3 * variance.sum(-1).sqrt())
    square, seen = squared_class_gap(covered, total, alpha), total > 1
    noise = (2 * variance.where(seen, 0).square().sum(-1)).sqrt() / seen.sum(-1)
    return (100 * square.sqrt()).where(square > 4 * noise, 0)


def _open_gap(method: Method, aim: str, before: Tensor, after: Tensor) -> ConformalWarning | None:
    most = 0.75 if aim == "class" else 0.5  # part of a class gap has nothing to do with frequency
    if not _in_most((before > _CLEAR) & (after > most * before)):
        return None
    name, remedy = "head-tail gap", "Use the quantile `TailAware(class_counts)`, which covers head and tail exactly"
    if aim == "class":
        name, remedy = "gap between classes (CovGapRMS)", "Try `tacp_torch.for_long_tail(class_counts)`"
    cause = f"Tuning left most of the {name} open: {before.nanmean():.1f} points became {after.nanmean():.1f}."
    other = Message("raise ", Argument("size_budget")) if method.size_budget else "widen any grid that you gave"
    return ConformalWarning(cause, Message(remedy, ", or ", other, "."), kind="open-gap")


def _large_sets(before: Tensor, after: Tensor) -> ConformalWarning | None:
    if not _in_most(after > 3 * before.clamp(min=1)):
        return None
    found = f"about {after.mean():.1f} labels, for {before.mean():.1f} without it"
    remedy = Message("Bound them with ", Argument("size_budget", 2), ", or give a larger budget if you accept them.")
    return ConformalWarning(f"Tuning bought balance with large sets: {found}.", remedy, kind="large-sets")


def _in_most(trials: Tensor) -> bool:
    return bool(trials.float().mean() > 0.5)
