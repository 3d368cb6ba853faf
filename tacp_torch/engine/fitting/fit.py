"""Split conformal calibration, for T trials at once: tune on some rows, and take the thresholds from the others."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tacp_torch.engine.combinations import check_weights
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.evaluation import thresholds_of
from tacp_torch.engine.fitting.reach import check_reach
from tacp_torch.engine.fitting.tuning import tune
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.kept_scores import KeptScores, OrderedScores
from tacp_torch.ops.draws import Stream, marks_of, subsample
from tacp_torch.ops.memory import chunks
from tacp_torch.quantiles import TrueScores
from tacp_torch.quantiles.true_scores import Thresholds
from tacp_torch.support.warning import Troubles


def fit(method: Method, data: CalibrationScores, mask: Tensor, troubles: Troubles) -> Calibration:
    """Calibrate on the rows of each `mask[t]`, within each group of rows if they have any.

    It warns of nothing. What went short is noted in `troubles`, which stay on the device.
    """
    if method.validate_args and method.penaliser is not None:
        method.penaliser.check(method.grid.options["k_r"], data.num_classes, data.u)
    if data.weights is not None:
        check_weights(method)
    group_ids, groups = None, None
    if data.groups is None:
        settings, used = _tuned(method, data, mask, troubles)
        settings = settings[:, None]
    else:
        group_ids, groups = data.groups.unique(return_inverse=True)
        settings, used = _tuned_by_group(method, data, mask, groups, troubles)

    scores = data.u.new_empty(len(mask) if method.grid.varying else 1, mask.shape[1])
    for trials in chunks(len(scores), 64 * mask.shape[1], mask):
        scores[trials] = data.penalised(method, settings[trials] if groups is None else settings[trials][:, groups])
    kept = KeptScores(
        scores, data.labels, data.ranks, used, data.num_classes, data.seed, data.weights, groups, data.unknown
    )
    return calibration_on(method, kept, settings, data.scaling, group_ids, troubles)


def fit_thresholds(method: Method, earlier: Calibration, troubles: Troubles) -> Calibration:
    """`earlier`, with its thresholds taken again at the alpha of `method`."""
    return calibration_on(method, earlier.kept, earlier.settings, earlier.scaling, earlier.group_ids, troubles)


def calibration_on(
    method: Method,
    kept: KeptScores,
    settings: Tensor,
    scaling: Tensor | None,
    group_ids: Tensor | None,
    troubles: Troubles,
) -> Calibration:
    """The quantile of the `kept` scores, in each trial and group of rows. `settings` are `[T, R, P]`."""
    counted, num_groups = kept.counted(method.thresholder), settings.shape[1]
    each = []
    for group, own in enumerate(members_of(kept.groups)):
        rows = TrueScores(kept.scores[:, own], kept.labels[own], kept.ranks[own], counted[:, own], kept.num_classes)
        rows = replace(rows, seed=kept.seed, troubles=troubles, unknown=_select(kept.unknown, own))
        each.append(_in_chunks(method, rows, settings[:, group]).map(lambda part: part[:, None]))
    thresholds, weighted = Thresholds.joined(each, 1), None
    if kept.weights is not None:  # each new row will take a quantile of its own
        weighted = OrderedScores.of(kept, method.thresholder, num_groups)
        places = torch.arange(num_groups, device=counted.device)
        thresholds = Thresholds(weighted.quantiles(method.alpha, kept.weights.mean().expand(num_groups), places))
    check_reach(method, kept, thresholds.values, group_ids)
    return Calibration(method, settings, thresholds, kept, scaling, group_ids, weighted)


def _in_chunks(method: Method, rows: TrueScores, settings: Tensor) -> Thresholds:
    """Tuned trials have scores of their own. Otherwise one sort serves a whole chunk, so large chunks are better."""
    (trials, count), tuned = rows.mask.shape, len(rows.scores) > 1
    cost = method.thresholder.working_bytes(count, rows.num_classes) + 64 * count * tuned
    pieces = []
    for part in chunks(trials, cost, rows.mask, cached=tuned):
        own = part if tuned else slice(1)
        pieces.append(
            thresholds_of(method, replace(rows, scores=rows.scores[own], mask=rows.mask[part]), settings[own])
        )
    return Thresholds.joined(pieces)


def _tuned(method: Method, data: CalibrationScores, mask: Tensor, troubles: Troubles) -> tuple[Tensor, Tensor]:
    """The settings `[T, P]`, and the rows `[T, N]` that are left to set the thresholds."""
    if not method.grid.varying:
        return method.grid.weakest(data.u).expand(len(mask), -1), mask
    tuning_rows, left = mask, mask
    if method.tuning == "holdout":
        tuning_rows = torch.empty_like(mask)
        for part in chunks(len(mask), 56 * mask.shape[1], mask):
            marks = marks_of(data.labels, data.ranks, mask[part], data.num_classes)
            tuning_rows[part] = subsample(mask[part], mask[part].sum(-1) // 2, data.seed, Stream.TUNING, marks)
        left = mask & ~tuning_rows
    if data.unknown is not None:
        tuning_rows = tuning_rows & ~data.unknown
    return tune(method, data, tuning_rows, troubles), left


def _tuned_by_group(
    method: Method, data: CalibrationScores, mask: Tensor, groups: Tensor, troubles: Troubles
) -> tuple[Tensor, Tensor]:
    settings, used = [], torch.empty_like(mask)
    for rows in _split_by(groups):
        found, used[:, rows] = _tuned(method, data.select_with_sample(rows), mask[:, rows], troubles)
        settings.append(found)
    return torch.stack(settings, 1), used


def members_of(groups: Tensor | None) -> Sequence[Tensor | slice]:
    """The rows of each of the `groups` `[N]`. Without any, all rows are one group."""
    return [slice(None)] if groups is None else _split_by(groups)


def _split_by(groups: Tensor) -> tuple[Tensor, ...]:
    """The rows of each group, in rising order. This waits for the device."""
    return groups.argsort(stable=True).split(groups.bincount().tolist())


def _select(values: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    return None if values is None else values[rows]
