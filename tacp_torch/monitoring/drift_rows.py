"""Which of an audit's rows are compared with the calibration rows, and what that leaves out."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tacp_torch.metrics.bands import bands_of
from tacp_torch.metrics.row_summary import MOST_CELLS, RowSummary, summarise_rows
from tacp_torch.monitoring.drift import DriftCheck, check_drift
from tacp_torch.monitoring.observing import Looks, Observed
from tacp_torch.monitoring.omissions import Omission, counted
from tacp_torch.predictor import ConformalPredictor

_RISK_OF_DOUBT = 0.05  # of taking unlabelled rows for another kind than the labelled ones, which raises no alarm


def drift_of(
    predictor: ConformalPredictor, rows: Observed, class_names: Sequence[str], may_be_padding: bool, risk: float
) -> tuple[list[DriftCheck], list[Omission]]:
    """The checks, of which chance alone flags any with at most that `risk`; and what they leave out."""
    before = predictor.calibration.row_summary
    if rows.looks is None:
        return [], [Omission("drift", "Drift was not tested, since it shows in the logits and not in the sets.")]
    if before is None:
        return [], [_why_not(predictor)]
    looks = rows.looks
    omissions: list[Omission] = []
    if rows.ignored:
        looks, omissions = _with_unlabelled(predictor, rows, class_names, before, may_be_padding)

    now, labelled = _summary(looks, None, before), None
    if rows.labels is not None:
        labelled = _summary(rows.looks, rows.labels, before)
    if rows.cut is not None:
        most_below = _summary(looks._replace(measures=looks.least_measures), None, before).below
        now = now._replace(below=_nearest_to(before, now, most_below))
        omissions.append(Omission("any drift in confidence and spread that the cut may hide"))
    if alone := int(now.predicted[before.predicted.sum(1).cpu() == 0].sum()):
        omissions.append(Omission(f"drift in {counted(alone)}, of groups that the summary of calibration lacks"))
    if predictor.calibration.notes.of_youngest:
        youngest = counted(int(before.predicted.sum()), "calibration row")
        omissions.append(Omission("", f"Drift is measured from only {youngest}, the youngest of those that are kept."))
    expects_shift = predictor.needs_weights or getattr(predictor.quantile, "target", None) is not None
    if expects_shift:
        note = "Drift was not tested, since the predictor's weights or target say that new rows will differ."
        omissions = [Omission("drift", note)]
    bands = bands_of(predictor, rows.sizes)
    checks = check_drift(before, now, labelled, class_names, bands, risk=None if expects_shift else risk)
    if rows.cut is not None:  # the shares of the two measures are bounds, which say something only in a finding
        checks = [check for check in checks[:2] if check.meaning] + checks[2:]
    return checks, omissions


def _nearest_to(before: RowSummary, now: RowSummary, most_below: Tensor) -> Tensor:
    """Counts of rows under each edge, from `now.below` to `most_below`, that are as like calibration's as can be."""
    growth = now.predicted.sum(1) / before.predicted.sum(1).cpu().clamp(min=1)
    expected = (before.below.cpu() * growth[:, None, None]).round().to(now.below.dtype)
    nearest = torch.where(now.below.sum(0) > expected.sum(0), now.below, expected)
    return torch.where(most_below.sum(0) < expected.sum(0), most_below, nearest)


def _why_not(predictor: ConformalPredictor) -> Omission:
    if predictor.thresholds.numel() > MOST_CELLS:
        cause = "the predictor has too many groups and classes to keep a summary."
    else:
        cause = (
            "the predictor has no summary of its calibration rows. Releases before 0.3 kept none, and a `state_dict` "
            "loses it when its tensors are put in another dict. Calibrate again and save the predictor to get one."
        )
    return Omission("drift", f"Drift was not tested, since {cause}")


def _with_unlabelled(
    predictor: ConformalPredictor, rows: Observed, class_names: Sequence[str], before: RowSummary, may_be_padding: bool
) -> tuple[Looks, list[Omission]]:
    """The labelled rows, and the others that are requests.

    Calibration left its padding out, so padding would look like drift. Rows that may be padding therefore count only
    if they look like the labelled ones.
    """
    assert rows.looks is not None
    looks, omissions = rows.looks, []
    if rows.unlabelled is not None:
        summaries = _summary(rows.looks, None, before), _summary(rows.unlabelled, None, before)
        checks = check_drift(*summaries, None, class_names, bands_of(predictor, rows.sizes), risk=_RISK_OF_DOUBT)
        differ = any(check.meaning for check in checks)
        if not (differ and may_be_padding):
            looks = Looks._make(torch.cat(both) for both in zip(rows.looks, rows.unlabelled, strict=True))
            note = f"Drift was tested on {len(looks.groups):,} rows, with or without a label."
            omissions.append(Omission("", note))
        if differ:
            omissions.append(Omission("", _doubt(may_be_padding)))
    if left_out := rows.ignored + len(rows.sizes) - len(looks.groups):
        omissions.append(Omission(f"drift in {counted(left_out)} without a label, taken for padding"))
    return looks, omissions


def _doubt(may_be_padding: bool) -> str:
    text = "The rows without a label look unlike the others. "
    if may_be_padding:
        return text + (
            "If they are no padding, the labelled rows may be no random sample, and their coverage not that of all "
            "rows. An audit without `labels` tests all of them for drift."
        )
    return text + "So the labelled rows may be no random sample, and their coverage not that of all rows."


def _summary(looks: Looks, labels: Tensor | None, before: RowSummary) -> RowSummary:
    """The rows' counts, at the edges of `before`."""
    if labels is None:
        labels = looks.top_class
    groups, classes = before.predicted.shape
    edges = before.edges.cpu()
    return summarise_rows(looks.measures, looks.top_class, labels, looks.groups, (groups, classes), edges=edges)
