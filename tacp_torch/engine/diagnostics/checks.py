"""Looking over a calibration for what its user would not want to learn only in deployment."""

import torch
from torch import Tensor

from tacp_torch.engine.diagnostics.agreement import check_counts, check_fit, check_scale, check_ties, may_tie
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.evaluation import gaps_of, sizes_of
from tacp_torch.engine.fitting.sample import rows_to_inspect
from tacp_torch.engine.guarantee import promises_of
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration, kernel_for_scores
from tacp_torch.engine.rules.definition import define, penalised
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.engine.rules.rule import Batch
from tacp_torch.engine.rules.wrappers import NeverEmpty
from tacp_torch.metrics.functional import squared_class_gap
from tacp_torch.ops.counting import count_flags
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import constant
from tacp_torch.quantiles import TrueScores
from tacp_torch.quantiles.promise import covers_each_band
from tacp_torch.quantiles.true_scores import Thresholds
from tacp_torch.scores import Rows
from tacp_torch.support.warning import Troubles, warn

_TRIALS = 3
_CLEAR = 3.0  # a gap of fewer points is not worth a warning
_COSTLY = 5  # times the size of the sets under one threshold


def check_data(method: Method, calibration: Calibration, data: CalibrationScores) -> None:
    """Warn if logits, labels and counts do not belong together, or if the first trial's sets are needlessly large."""
    kept, known = calibration.kept, slice(None) if data.unknown is None else ~data.unknown
    if data.sample is None or not len(data.labels[known]):
        return
    values, place = data.sampled(rows_to_inspect(data.num_classes))
    if data.unknown is not None:
        values, place = values[~data.unknown[place]], place[~data.unknown[place]]
    top_1 = float((data.ranks[known] == 1).float().mean())
    if check_fit(values, data.labels[place], method.are_probs, top_1) and data.scaling is None:
        check_scale(values, data.labels[place], method.are_probs, method.score)
    if (counts := method.class_counts()) is not None:
        check_counts(counts, data.labels[known])
        _check_unseen_classes(counts, data.labels[known])

    group = 0 if kept.groups is None else int(kept.groups.bincount().argmax())
    index = slice(1), slice(group, group + 1)
    settings, thresholds = calibration.settings[index], calibration.thresholds.at(index)
    first = calibration.kernel.with_definition(define(method, settings, thresholds))
    rows, limits = method.rows(values, data.u[place, None], data.u.dtype, data.scaling), thresholds.values[0]
    if data.scaling is None and may_tie(values):
        scores = penalised(method, settings, *first.definition.all_labels(first.definition.scored(rows)))
        check_ties(values, method.are_probs, _sets(first, rows) & limits.isfinite(), scores == limits)
    if covers_each_band(promises_of(method)) and len(values) and limits.isfinite().all():
        used = kept.counted(method.thresholder)[:1] & (True if kept.groups is None else kept.groups == group)
        _check_cost_of_bands(method, first, rows, TrueScores(kept.scores[:1], kept.labels, kept.ranks, used, 0))


def _sets(kernel: Kernel, rows: Rows) -> Tensor:
    rule = kernel if kernel.definition.method.allow_empty else NeverEmpty(kernel)
    return rule.sets(Batch(rows.values, rows.are_probs, rows.draws)).reshape(rows.values.shape)


def _check_unseen_classes(class_counts: tuple[float, ...], labels: Tensor) -> None:
    unseen = constant(class_counts, labels, torch.float32)[labels] == 0
    if unseen.any():
        warn(
            f"{int(unseen.sum())} of the {len(labels)} rows are of classes with a training count of 0, such as class "
            f"{int(labels[unseen][0])}. The model has not learnt those, so covering them can take very large sets.",
            "Drop their columns, label their rows -1 and pass `unknown_index=-1`, which counts those rows as misses.",
            kind="unseen-classes",
        )


def _check_cost_of_bands(method: Method, first: Kernel, rows: Rows, true: TrueScores) -> None:
    plain = kernel_for_scores(
        define(method, first.definition.settings, Thresholds(true.quantile(method.alpha)[:, None]))
    )
    with_bands, without = (count_flags(_sets(own, rows)).float().mean() for own in (first, plain))
    if with_bands > _COSTLY * max(float(without), 2):
        floor = max(round(1 - method.alpha - 0.2, 2), 0.05)
        warn(
            f"Covering every band at {1 - method.alpha:.0%} takes about {with_bands:.0f} labels a set, where one "
            f"threshold for all classes takes {without:.1f}.",
            f"For smaller sets, promise the bands less with the quantile `CoverageFloor(groups, {floor})`. "
            "`tacp compare` finds the highest floor that fits a size budget.",
            kind="costly-bands",
        )


def check_tuning(method: Method, data: CalibrationScores, mask: Tensor, settings: Tensor) -> None:
    """Warn if in most of a few trials, tuning left most of a clear gap open, or bought balance with huge sets."""
    stage, mask, settings = method.grid.stages[-1], mask[:_TRIALS], settings[:_TRIALS]
    if stage.aim == "size":
        return
    unadjusted = method.grid.changed(settings, stage.names, constant([stage.unadjusted] * len(settings), settings))
    both = torch.stack([unadjusted, settings])

    def beyond_noise(covered: Tensor, total: Tensor) -> Tensor:
        """The gap in points, or 0 if chance could explain it."""
        variance = method.alpha * (1 - method.alpha) / total
        if stage.aim == "head-tail":
            gap = (covered / total).diff()[..., 0].abs()
            return 100 * gap * (gap > 3 * variance.sum(-1).sqrt())
        square, seen = squared_class_gap(covered, total, method.alpha), total > 1
        noise = (2 * variance.where(seen, 0).square().sum(-1)).sqrt() / seen.sum(-1)
        return (100 * square.sqrt()).where(square > 4 * noise, 0)

    (before, after), thresholds = gaps_of(method, data, mask, both, stage.aim, beyond_noise, keep_thresholds=True)
    most = 0.75 if stage.aim == "class" else 0.5  # part of a class gap has nothing to do with frequency
    if ((before > _CLEAR) & (after > most * before)).float().mean() > 0.5:
        name, remedy = "head-tail gap", "Use the quantile `TailAware(class_counts)`, which covers head and tail exactly"
        if stage.aim == "class":
            name, remedy = "gap between classes (CovGapRMS)", "Try `tacp_torch.for_long_tail(class_counts)`"
        cause = f"Tuning left most of the {name} open: {before.nanmean():.1f} points became {after.nanmean():.1f}."
        other = "raise `size_budget`" if method.size_budget else "widen any grid that you gave"
        warn(cause, f"{remedy}, or {other}.", kind="open-gap")
    if method.size_budget is None and thresholds is not None:
        rows = max(1, len(data.sampled(rows_to_inspect(data.num_classes))[1]))
        before, after = sizes_of(method, data, torch.ones_like(mask), both, thresholds, rows) / rows
        if (after > 3 * before.clamp(min=1)).float().mean() > 0.5:
            found = f"about {after.mean():.1f} labels, for {before.mean():.1f} without it"
            remedy = "Bound them with `size_budget=2`, or give a larger budget if you accept them."
            warn(f"Tuning bought balance with large sets: {found}.", remedy, kind="large-sets")


def note_heavy_weights(method: Method, weights: Tensor, mask: Tensor, troubles: Troubles) -> None:
    """Note the trials in which a few heavy rows outweigh the rest."""
    weights, rows = weights / weights.amax().clamp(min=1e-300), mask.sum(-1)
    parts = (mask[part] * weights for part in chunks(len(mask), 16 * len(weights), mask))
    effective = torch.cat([own.sum(-1).square() / own.square().sum(-1) for own in parts]).nan_to_num(0)
    few = (effective < rows / 2) & (effective < (rows / 20).clamp(10 / method.alpha, 50 / method.alpha))
    cause = "The weights leave only {} effective calibration rows, so sets will vary much or be full."
    remedy = "Add calibration rows that look like the new ones, or cap the weights, which loses exactness."
    counts = torch.where(few, effective.round().long().clamp(min=1), 0)
    troubles.note("few-effective-rows", counts, lambda count: (cause.format(count), remedy), worst=min)
