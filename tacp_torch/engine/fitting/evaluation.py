"""What G candidate settings would do on each of T trials' tuning rows. `candidates` are `[G, T or 1, P]`."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from tacp_torch.engine.counting import set_sizes
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores, row_chunks
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import kernel_for_scores
from tacp_torch.engine.rules.definition import define, penalised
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
    cells, num_cells = _cells_of(method, data, aim)
    rows, shared = mask.shape[1], candidates.shape[1] == 1  # `shared` candidates are the same in all trials
    totals = torch.cat([count_by(mask[part], cells, num_cells) for part in chunks(len(mask), 16 * rows, mask)])
    if shared and method.thresholder.is_standard:
        measure, cost = _standard_from_top, 3 * rows + 24 * num_cells
    else:
        measure, cost = _by_definition, method.thresholder.working_bytes(rows, data.num_classes)
    if not shared:
        cost += 64 * rows

    trial_parts = chunks(len(mask), cost, mask)
    gaps, kept = mask.new_empty(len(candidates), len(mask), dtype=torch.float32), []  # pieces would fragment the heap
    for part in chunks(len(candidates), cost * trial_parts[0].stop + 40 * rows, mask):
        pieces = []
        for trials in trial_parts:
            settings, total = candidates[part] if shared else candidates[part, trials], totals[trials]
            scores = data.penalised(method, settings[:, :, None])
            true = TrueScores(
                scores, data.labels, data.ranks, mask[trials], data.num_classes, data.seed, method.confidence
            )
            thresholds, missed = measure(method, data, true, settings, total, cells)
            gaps[part, trials] = gap(total - missed, total)
            if keep_thresholds:
                pieces.append(thresholds)
        if keep_thresholds:
            kept.append(Thresholds.joined(pieces, 1))
    return gaps, Thresholds.joined(kept) if keep_thresholds else None


def _cells_of(method: Method, data: CalibrationScores, aim: str) -> tuple[Tensor, int]:
    """`[N]`: in which of M cells each row is counted; and M."""
    if aim == "class":
        return data.labels, data.num_classes
    if aim == "head-tail":
        return method.tuned_head(data.labels)[data.labels].long(), 2
    return torch.zeros_like(data.labels), 2


def _by_definition(
    method: Method, data: CalibrationScores, true: TrueScores, settings: Tensor, total: Tensor, cells: Tensor
) -> tuple[Thresholds, Tensor]:
    """Any quantile's thresholds, and the misses `[G, T, M]` under them."""
    thresholds = thresholds_of(method, true, settings)
    definition = define(method, settings[:, :, None], thresholds.map(lambda part: part[:, :, None]))
    return thresholds, count_by(data.missed(definition) & true.mask, cells, total.shape[-1])


def _standard_from_top(
    method: Method, data: CalibrationScores, true: TrueScores, settings: Tensor, total: Tensor, cells: Tensor
) -> tuple[Thresholds, Tensor]:
    """Standard's thresholds, and the misses `[G, T, M]` under them. Only about αN rows lie above a threshold."""
    n, scores = total.sum(-1), true.scores[:, 0]
    from_top = (n + 1 - true.index(n, method.alpha)).int()[:, None]
    top, marks, running = highest(scores, true.mask, from_top, method.alpha)
    place = torch.searchsorted(running, from_top.expand(len(scores), -1, -1).contiguous())[..., 0]
    thresholds = Thresholds(scores.gather(-1, top).gather(-1, place).masked_fill_(from_top.T < 1, math.inf)[..., None])
    at_top = (take(each.mT, top[:, None]) for each in data.true_labels(method, settings))
    out = define(method, settings, thresholds).excludes(*at_top)
    return thresholds, count_by(marks & out, cells[top][:, None], total.shape[-1])


def sizes_of(
    method: Method, data: CalibrationScores, mask: Tensor, candidates: Tensor, thresholds: Thresholds, most_rows: int
) -> Tensor:
    """`[G, T]`: the labels in the sets of up to `most_rows` sampled rows, under `thresholds` `[G, T, K or 1]`."""
    values, place = data.sampled(most_rows)
    u, mask = data.u[place, None], mask[:, place]
    kernels = [
        kernel_for_scores(define(method, settings[:, None], thresholds.at((number, slice(None), None))))
        for number, settings in enumerate(candidates)
    ]
    totals = torch.zeros(len(candidates), len(mask), dtype=torch.long, device=mask.device)
    for part in row_chunks(values, u) if len(values) else ():
        rows = method.rows(values[part], u[part], u.dtype, data.scaling)
        scored = method.scored(rows, candidates[:1, :1]) if len(method.grid.score_settings) == 1 else None
        totals += torch.stack([(set_sizes(kernel, rows, scored)[0] * mask[:, part]).sum(-1) for kernel in kernels])
    return totals
