"""What G candidate settings would do on each of T trials' tuning rows. `candidates` are `[G, T or 1, P]`."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores, row_chunks
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.counting import set_sizes
from tacp_torch.engine.rules.cutoff import with_bands
from tacp_torch.engine.rules.definition import excluded, penalised
from tacp_torch.ops.counting import count_by
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.sorting import highest, take
from tacp_torch.quantiles import TrueScores
from tacp_torch.quantiles.true_scores import Thresholds


def thresholds_of(method: Method, rows: TrueScores, settings: Tensor) -> Thresholds:
    """The quantile `[..., T, K or 1]` of `rows`, which were scored under `settings` `[..., T or 1, P]`."""

    def bound() -> Tensor:
        one, classes = settings.new_ones(1, 1), torch.arange(rows.num_classes, device=settings.device)
        top = one * (method.score.upper_bound(rows.num_classes) - method.score.offset)
        top = penalised(method, settings[..., None, :], top, one * rows.num_classes, classes, one).amax(-1)
        return top + top.abs() * 4 * torch.finfo(top.dtype).eps  # past any rounding

    are_masses = method.scorer.traits.is_mass and method.penalty is None
    rows = replace(rows, bound=bound, confidence=method.confidence, are_masses=are_masses)
    return method.thresholder.thresholds(rows)


def gaps_of(
    method: Method,
    data: CalibrationScores,
    mask: Tensor,
    candidates: Tensor,
    aim: str,
    gap: Callable[[Tensor, Tensor], Tensor],
    keep_thresholds: bool,
) -> tuple[Tensor, Thresholds | None]:
    """Each candidate's `gap` `[G, T]`, and its thresholds if asked.

    `gap` takes the covered rows `[G, T, M]` and all rows `[T, M]`: by class, or by tail and head, as the `aim` says.
    """
    labels, rows, shared = data.labels, mask.shape[1], candidates.shape[1] == 1
    groups, num_groups = labels, data.num_classes
    if aim != "class":
        in_head = method.tuned_head(labels)[labels] if aim == "head-tail" else torch.zeros_like(labels)
        groups, num_groups = in_head.long(), 2
    totals = torch.cat([count_by(mask[part], groups, num_groups) for part in chunks(len(mask), 16 * rows, mask)])
    from_top = shared and method.thresholder.is_standard
    cost = 3 * rows + 24 * num_groups if from_top else method.thresholder.working_bytes(rows, data.num_classes)
    cost += 0 if shared else 64 * rows
    trial_parts = chunks(len(mask), cost, mask)
    gaps, kept = mask.new_empty(len(candidates), len(mask), dtype=torch.float32), []  # pieces would fragment the heap
    for part in chunks(len(candidates), cost * trial_parts[0].stop + 40 * rows, mask):
        pieces = []
        for trials in trial_parts:
            settings, total = candidates[part] if shared else candidates[part, trials], totals[trials]
            scores = data.penalised(method, settings[:, :, None])
            true = TrueScores(scores, labels, data.ranks, mask[trials], data.num_classes, data.seed, method.confidence)
            if from_top:
                thresholds, missed = _standard_from_top(method, data, true, settings, total, groups)
            else:
                thresholds = thresholds_of(method, true, settings)
                calibration = Calibration(settings[:, :, None], thresholds.map(lambda part: part[:, :, None]))
                missed = count_by(data.missed(method, calibration) & true.mask, groups, num_groups)
            gaps[part, trials] = gap(total - missed, total)
            if keep_thresholds:
                pieces.append(thresholds)
        if keep_thresholds:
            kept.append(Thresholds.joined(pieces, 1))
    return gaps, Thresholds.joined(kept) if keep_thresholds else None


def _standard_from_top(
    method: Method, data: CalibrationScores, true: TrueScores, settings: Tensor, total: Tensor, groups: Tensor
) -> tuple[Thresholds, Tensor]:
    """Standard's thresholds, and the misses `[G, T, M]` under them. Only about αN rows lie above a threshold."""
    n, scores = total.sum(-1), true.scores[:, 0]
    from_top = (n + 1 - true.index(n, method.alpha)).int()[:, None]
    top, marks, running = highest(scores, true.mask, from_top, method.alpha, method.validate_args)
    place = torch.searchsorted(running, from_top.expand(len(scores), -1, -1).contiguous())[..., 0]
    thresholds = Thresholds(scores.gather(-1, top).gather(-1, place).masked_fill_(from_top.T < 1, math.inf)[..., None])
    at_top = (take(each.mT, top[:, None]) for each in data.true_labels(method, settings))
    out = excluded(method, Calibration(settings, thresholds), *at_top)
    return thresholds, count_by(marks & out, groups[top][:, None], total.shape[-1])


def sizes_of(
    method: Method, data: CalibrationScores, mask: Tensor, candidates: Tensor, thresholds: Thresholds, most_rows: int
) -> Tensor:
    """`[G, T]`: the labels in the sets of up to `most_rows` sampled rows, under `thresholds` `[G, T, K or 1]`."""
    values, place = data.sampled(most_rows)
    u, mask = data.u[place, None], mask[:, place]
    each = [Calibration(own[:, None], thresholds.at((g, slice(None), None))) for g, own in enumerate(candidates)]
    each = [with_bands(method, calibration, method.validate_args) for calibration in each]
    totals = torch.zeros(len(candidates), len(mask), dtype=torch.long, device=mask.device)
    for part in row_chunks(values, u) if len(values) else ():
        rows = method.rows(values[part], u[part], u.dtype, data.scaling)
        scored = method.scored(rows, candidates[:1, :1]) if len(method.grid.score_settings) == 1 else None
        totals += torch.stack([(set_sizes(method, one, rows, scored)[0] * mask[:, part]).sum(-1) for one in each])
    return totals
