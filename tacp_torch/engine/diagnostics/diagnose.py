"""Looking over a calibration for what its user would not want to learn only in deployment."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tacp_torch.engine.diagnostics.agreement import counts_out_of_order, misfit, too_small_scale
from tacp_torch.engine.diagnostics.limits import missing_tail, near_the_limit
from tacp_torch.engine.diagnostics.numbering import misnumbered
from tacp_torch.engine.diagnostics.sets import findings_in_sets
from tacp_torch.engine.diagnostics.spent_rows import spent_rows_calibrate
from tacp_torch.engine.diagnostics.tuning import findings_in_tuning
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.fit import members_of
from tacp_torch.engine.fitting.sample import rows_to_inspect, rows_to_keep
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import constant
from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.warning import ConformalWarning, Troubles


def diagnose(
    calibration: Calibration, data: CalibrationScores, mask: Tensor, troubles: Troubles
) -> list[ConformalWarning]:
    """All findings for a fit to the rows of `data` in each `mask[t]`, which noted these `troubles`."""
    findings: list[ConformalWarning | None] = []
    if data.sample is not None:
        findings += findings_in_tuning(calibration, data, mask)
        findings += findings_in_rows(calibration, data)
        findings.append(spent_rows_calibrate(data, mask, calibration.method.are_probs))
    return [finding for finding in findings if finding is not None] + shortages(calibration, troubles)


def shortages(calibration: Calibration, troubles: Troubles) -> list[ConformalWarning]:
    """The findings that need no logits: the `troubles` of the fit, and rows that weigh too much or are out of reach."""
    kept, thresholder = calibration.kept, calibration.method.thresholder
    if kept.weights is not None:
        for rows in members_of(kept.groups):
            _note_heavy_weights(kept.weights[rows], kept.counted(thresholder)[:, rows], thresholder.alpha, troubles)
    findings = troubles.findings(groups=None if calibration.group_ids is None else len(calibration.group_ids))
    doubt = near_the_limit(calibration)
    return findings if doubt is None else [*findings, doubt]


def findings_in_rows(calibration: Calibration, data: CalibrationScores) -> Iterator[ConformalWarning | None]:
    """Logits, labels and counts that do not belong together, and sets that are needlessly large."""
    method, labels, ranks = calibration.method, data.labels, data.ranks
    values, place = _known_sample(data, rows_to_inspect(data.num_classes))
    if data.unknown is not None:
        labels, ranks = labels[~data.unknown], ranks[~data.unknown]
    if not len(labels):
        return

    finding = misfit(values, data.labels[place], method.are_probs, top_1=float((ranks == 1).float().mean()))
    if finding is None:
        more, their_place = _known_sample(data, rows_to_keep(data.num_classes))
        finding = misnumbered(more, data.labels[their_place], method.are_probs)
    if finding is None and data.scaling is None:
        finding = too_small_scale(values, data.labels[place], method.are_probs, method.score)
    yield finding
    counts = method.class_counts()
    if counts is not None and len(counts) == data.num_classes:
        yield counts_out_of_order(counts, labels)
        yield _unseen_classes(counts, labels)
        yield missing_tail(calibration, counts)
    yield from findings_in_sets(calibration, values, data.u[place, None])


def _known_sample(data: CalibrationScores, limit: int) -> tuple[Tensor, Tensor]:
    """`data.sampled`, less the rows of unknown classes."""
    values, place = data.sampled(limit)
    if data.unknown is None:
        return values, place
    is_known = ~data.unknown[place]
    return values[is_known], place[is_known]


def _unseen_classes(class_counts: tuple[float, ...], labels: Tensor) -> ConformalWarning | None:
    unseen = constant(class_counts, labels, torch.float32)[labels] == 0
    if not unseen.any():
        return None
    return ConformalWarning(
        f"{int(unseen.sum())} of the {len(labels)} rows are of classes with a training count of 0, such as class "
        f"{int(labels[unseen][0])}. The model has not learnt those, so covering them can take very large sets.",
        Message(
            "Drop their columns, label their rows -1 and pass ",
            Argument("unknown_index", -1),
            ", which counts those rows as misses.",
        ),
        kind="unseen-classes",
    )


def _note_heavy_weights(weights: Tensor, mask: Tensor, alpha: float, troubles: Troubles) -> None:
    """Note the trials in which a few heavy rows outweigh the rest."""
    weights, rows = weights / weights.amax().clamp(min=1e-300), mask.sum(-1)
    parts = (mask[part] * weights for part in chunks(len(mask), 16 * len(weights), mask))
    effective = torch.cat([own.sum(-1).square() / own.square().sum(-1) for own in parts]).nan_to_num(0)
    few = (effective < rows / 2) & (effective < (rows / 20).clamp(10 / alpha, 50 / alpha))
    cause = "The weights leave only {} effective calibration rows, so sets will vary much or be full."
    remedy = "Add calibration rows that look like the new ones, or cap the weights, which loses exactness."
    counts = torch.where(few, effective.round().long().clamp(min=1), 0)
    troubles.note("few-effective-rows", counts, lambda count: (cause.format(count), remedy), worst=min)
