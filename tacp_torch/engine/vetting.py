"""Checks of the data and of users' own parts, whose slips would otherwise give wrong thresholds in silence."""

import torch
from torch import Tensor

from tacp_torch.engine.agreement import check_counts, check_fit, check_scale, check_ties, may_tie, rows_to_inspect
from tacp_torch.engine.evaluation import coverage_of, sizes_of
from tacp_torch.engine.method import Method
from tacp_torch.engine.records import Labelled
from tacp_torch.engine.thresholds import Thresholds
from tacp_torch.metrics.functional import squared_class_gap
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import constant
from tacp_torch.scores.rows import Rows
from tacp_torch.scores.tables import Table
from tacp_torch.support.warning import Troubles, warn

_TRIALS = 3
_CLEAR = 3.0  # a gap of fewer points is not worth a warning


def vet_data(thresholds: Thresholds, data: Labelled) -> None:
    """Warn if logits, labels and counts do not belong together, or if ties fill the sets of a trial's `thresholds`."""
    method, records = thresholds.method, data.records
    values, place = data.sampled(rows_to_inspect(data.num_classes))
    if check_fit(values, records.labels[place], method.are_probs, float((records.ranks == 1).float().mean())):
        check_scale(values, records.labels[place], method.are_probs, method.score)
    if (counts := method.class_counts()) is not None:
        check_counts(counts, records.labels)
    if may_tie(values):
        rows, limits = method.rows(values, records.u[place, None]), thresholds.limits.scores[0]
        admitted = thresholds.sets(rows)[0] & limits.isfinite()
        check_ties(values, method.are_probs, admitted, thresholds.scores(rows)[0] == limits)


def vet_tuning(method: Method, data: Labelled, mask: Tensor, settings: Tensor) -> None:
    """Warn if in most of a few trials, tuning left most of a clear gap open, or bought balance with huge sets."""
    stage, mask, settings = method.grid.stages[-1], mask[:_TRIALS], settings[:_TRIALS]
    if stage.aim == "size":
        return
    both = torch.stack(
        [method.grid.changed(settings, stage.names, constant([stage.unadjusted] * len(settings), settings)), settings]
    )

    def beyond_noise(covered: Tensor, total: Tensor) -> Tensor:
        """The gap in points, or 0 if chance could explain it."""
        variance = method.alpha * (1 - method.alpha) / total
        if stage.aim == "head-tail":
            gap = (covered / total).diff()[..., 0].abs()
            return 100 * gap * (gap > 3 * variance.sum(-1).sqrt())
        square, seen = squared_class_gap(covered, total, method.alpha), total > 1
        noise = (2 * variance.where(seen, 0).square().sum(-1)).sqrt() / seen.sum(-1)
        return (100 * square.sqrt()).where(square > 4 * noise, 0)

    (before, after), limits = coverage_of(method, data, mask, both, stage.aim, beyond_noise, keep_limits=True)
    most = 0.75 if stage.aim == "class" else 0.5  # part of a class gap has nothing to do with frequency
    if ((before > _CLEAR) & (after > most * before)).float().mean() > 0.5:
        name, remedy = "head-tail gap", "Use the quantile `TailAware(class_counts)`, which covers head and tail exactly"
        if stage.aim == "class":
            name, remedy = (
                "gap between classes (CovGapRMS)",
                "Try PAS with `PartitionWise(frequency_bands(class_counts))`",
            )
        cause = f"Tuning left most of the {name} open: {before.nanmean():.1f} points became {after.nanmean():.1f}."
        other = "raise `size_budget`" if method.size_budget else "widen any grid that you gave"
        warn(cause, f"{remedy}, or {other}.", kind="open-gap")
    if method.size_budget is None and limits is not None:
        rows = max(1, len(data.sampled(rows_to_inspect(data.num_classes))[1]))
        before, after = sizes_of(method, data, torch.ones_like(mask), both, limits, rows) / rows
        if (after > 3 * before.clamp(min=1)).float().mean() > 0.5:
            found = f"about {after.mean():.1f} labels, for {before.mean():.1f} without it"
            cause = f"Tuning bought balance with large sets: {found}."
            warn(
                cause, "Bound them with `size_budget=2`, or give a larger budget if you accept them.", kind="large-sets"
            )


def vet_weights(method: Method, weights: Tensor, mask: Tensor, troubles: Troubles) -> None:
    """Note the trials in which a few heavy rows outweigh the rest."""
    weights, rows = weights / weights.amax().clamp(min=1e-300), mask.sum(-1)
    parts = (mask[part] * weights for part in chunks(len(mask), 16 * len(weights), mask))
    effective = torch.cat([own.sum(-1).square() / own.square().sum(-1) for own in parts]).nan_to_num(0)
    few = (effective < rows / 2) & (effective < (rows / 20).clamp(10 / method.alpha, 50 / method.alpha))

    def wording(count: int) -> tuple[str, str]:
        cause = f"The weights leave only {2**40 - count} effective calibration rows, so sets will vary much or be full."
        return (
            cause,
            "Add calibration rows that look like the new ones, or cap the weights, which loses exactness.",
        )

    troubles.note("few-effective-rows", few * (2**40 - effective.round().long()), wording)  # the fewest is the worst


def vet_score(method: Method, rows: Rows, settings: Tensor, table: Table, first_row: int) -> None:
    """`table`, of `rows` under `settings` `[B, 1, P]`, must have no NaN, and a row must score the same alone."""
    name, (count, classes) = type(method.score).__name__, rows.values.shape
    if table.undefined is not None and table.undefined.any():
        row = first_row + int(table.undefined.any(-1).reshape(-1, count).any(0).nonzero()[0])
        raise ValueError(
            f"{name} scores row {row} as NaN. Its `compute` must give a number for every label, also where a "
            "probability is 0."
        )
    if first_row:
        return
    together = table.values().reshape(-1, count, classes)[-1, -1]
    alone = method.table(method.rows(rows.values[-1:], rows.u[-1:]), settings[-1:]).values().flatten()
    scale = float(together.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(alone, together, rtol=1e-3, atol=1e-4 * scale):
        raise ValueError(
            f"{name} scores a row differently when it comes alone, which voids the guarantee. Its `compute` must "
            "work along the last dimension (`dim=-1`, not `dim=1`), and draw on nothing random but `rows.u`."
        )


def vet_penalty(method: Method, num_classes: int, like: Tensor) -> None:
    """The penalty must broadcast, and be finite at the best and the worst rank for every class and `k_r`."""
    assert method.penalty is not None
    name, labels = type(method.penalty).__name__, torch.arange(num_classes, device=like.device)[:, None]
    ranks = like.new_tensor([1, 1, num_classes] + [2] * (num_classes == 3))  # never K wide, like a row of classes
    ranks, k_r = ranks.repeat(num_classes, 1), like.new_tensor(method.grid.options["k_r"])[:, None, None]
    try:
        terms = method.penalty.compute(ranks, labels, torch.zeros_like(ranks), k_r)
        torch.broadcast_to(terms, (len(k_r), *ranks.shape))
    except NotImplementedError:
        raise
    except RuntimeError as error:
        raise ValueError(
            f"{name}.compute must work entry by entry on arguments that broadcast, but failed: {error}. "
            "Look up a value for each class as `weights[labels]`."
        ) from error
    if not terms.isfinite().all():
        raise ValueError(f"{name}.compute gives NaN or infinity. It must be finite at all ranks, up to `k_r` too.")
