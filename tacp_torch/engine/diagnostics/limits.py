"""Promises that were kept on the calibration rows, though those rows cannot show that they can be."""

import math

import torch

from tacp_torch.engine.fitting.reach import Reach, name_of, reach_of
from tacp_torch.engine.guarantee import promises_of
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.ops.placement import constant
from tacp_torch.quantiles.confidence import confident_index
from tacp_torch.quantiles.promise import Promise, percent
from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.warning import ConformalWarning

_SURE = 0.95
_MISSING_ROWS = 20  # expected, where none came. A class with one training row gets about half its share of new ones.


def near_the_limit(calibration: Calibration) -> ConformalWarning | None:
    """So many rows are out of reach that α of all rows may be: BinomCDF(those rows; n, α) > 0.05.

    If they are, only lucky calibrations escape refusal, and those cover less than was promised.
    """
    method, kept = calibration.method, calibration.kept
    is_capped = method.max_size is not None and method.max_size < kept.num_classes
    for promise in promises_of(method):
        counts_unknown = kept.unknown is not None and promise.whose == "all rows"
        if (is_capped or counts_unknown) and promise.alpha < 1:
            finding = _doubt_of(promise, calibration, is_capped, counts_unknown)
            if finding is not None:
                return finding
    return None


def _doubt_of(
    promise: Promise, calibration: Calibration, is_capped: bool, counts_unknown: bool
) -> ConformalWarning | None:
    kept, group_ids = calibration.kept, calibration.group_ids
    reach, among = reach_of(promise, kept, calibration.settings.shape[1]), "in"
    if promise.whose == "mean of classes":
        reach, among = _reach_of_mean(promise, calibration), "effective rows of"
    in_doubt = reach.coverable < confident_index(reach.total, promise.alpha, _SURE, len(kept.labels))
    if not in_doubt.any():
        return None

    place = tuple(in_doubt.nonzero()[0].tolist())
    _, group, subset = place
    rows, out = int(reach.total[place]), int(reach.total[place] - reach.coverable[place])
    label = int((reach.subset_of_class == subset).nonzero()[0])
    name = name_of(calibration.method, promise, label, None if group_ids is None else int(group_ids[group]))
    reason, remedy = Message("are of unknown classes"), Message("Add calibration rows, or ask for less coverage.")
    if is_capped:
        reason = Message("are unknown or " if counts_unknown else "", "lie outside ", Argument("max_size"))
        remedy = Message("Add calibration rows, ask for less coverage, or raise ", Argument("max_size"), ".")
    cause = Message(
        f"The rows cannot show that {percent(1 - promise.alpha)} is within reach: {out} of the {rows} {among} {name} ",
        reason,
        ". If it is not, this calibration was lucky not to be refused, and covers less.",
    )
    affected = int(in_doubt.flatten(1).any(-1).sum())
    return ConformalWarning(cause, remedy, kind="near-the-limit", affected=affected, trials=len(in_doubt))


def _reach_of_mean(promise: Promise, calibration: Calibration) -> Reach:
    """Where each class weighs as its target does, as if by Kish's number of plain rows."""
    by_class = reach_of(promise._replace(whose="each class"), calibration.kept, calibration.settings.shape[1])
    shares = (by_class.total > 0).float()  # [T, R, K]
    target = getattr(calibration.method.quantile, "target", None)
    if target is not None:
        shares = shares * constant(target, shares, torch.float32)
    shares = shares / shares.sum(-1, keepdim=True)
    row_weights = shares / by_class.total.clamp(min=1)
    rows = (1 / (row_weights * shares).sum(-1, keepdim=True)).nan_to_num(0).round()
    out = (row_weights * (by_class.total - by_class.coverable)).sum(-1, keepdim=True).nan_to_num(0)
    return Reach((rows * (1 - out)).round().long(), rows.long(), torch.zeros_like(by_class.subset_of_class))


def missing_tail(calibration: Calibration, class_counts: tuple[float, ...]) -> ConformalWarning | None:
    """No row is of the rarest classes, where many were due, and yet those classes have thresholds."""
    kept = calibration.kept
    labels = kept.labels if kept.unknown is None else kept.labels[~kept.unknown]
    if not len(labels):
        return None
    counts = constant(class_counts, labels, torch.float32)
    rarer = counts < counts[labels].min()
    due = len(labels) * float(counts[rarer].sum() / counts.sum())
    if due < _MISSING_ROWS:
        return None
    thresholds = calibration.thresholds.values[0].expand(-1, len(counts))
    if (thresholds[:, rarer] == math.inf).all():  # they are in every set, which has a warning of its own
        return None
    return ConformalWarning(
        f"No calibration row is of the {int(rarer.sum())} rarest classes, where their training counts would give "
        f"about {due:.0f} rows.",
        "If they occur in use, they and the rows as a whole get less than is promised. Calibrate on a fair sample "
        "that includes them.",
        kind="missing-tail",
    )
