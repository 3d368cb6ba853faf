"""Choosing each trial's setting from the grid, on its tuning rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.draws import Seed
from tacp_torch.kernels import argsort, count_by, on_host, take
from tacp_torch.memory import chunks
from tacp_torch.method import Method
from tacp_torch.metrics.functional import cov_gap, cov_gap_ht
from tacp_torch.quantiles import Standard
from tacp_torch.quantiles.base import Cut, Scored
from tacp_torch.quantiles.order import conformal_index
from tacp_torch.records import Records, Sample
from tacp_torch.sets import all_scores
from tacp_torch.sizes import count_sizes, served_sizes

_TIE = 2e-5  # gaps closer than this many points differ by float32's rounding alone


class Labelled(NamedTuple):
    """The rows that a calibration draws on."""

    records: Records  # in rising order of their ids
    num_classes: int
    sample: Sample | None
    seed: Seed


class Choice(NamedTuple):
    """All fields are `[T]`."""

    setting: Tensor  # a place in the grid
    undefined: Tensor  # the rows lacked a head or a tail, so the weakest setting was taken
    over_budget: Tensor  # no setting fitted the size budget


def choose(method: Method, data: Labelled, mask: Tensor) -> Choice:
    """The best setting for the rows of each `mask[t]`: the temperature by log loss, then the rest by their gap."""
    grid, like = method._grid, data.records.u
    temperature = _fit_temperature(data.records.losses, mask)
    allowed = grid.temperature_index(like)[:, None] == temperature  # [G, T]
    nowhere = torch.zeros_like(temperature, dtype=torch.bool)
    if grid.varying == ("temperature",):
        return Choice(temperature, nowhere, nowhere)

    tried = torch.arange(len(allowed), device=like.device)
    if on_host(allowed):  # skip the temperatures that no trial took
        tried = tried[allowed.any(-1)]
        allowed = allowed[tried]
    gaps, sizes = _evaluate(method, data, mask, tried)
    unadjusted = allowed & (tried >= grid.candidates)[:, None]
    allowed = allowed & ~unadjusted
    if method.size_budget is not None and sizes is not None:
        allowed &= sizes.float() <= (sizes * unadjusted).sum(0).float() * (method.size_budget * (1 + 2e-7))
    over_budget = ~allowed.any(0)
    allowed = torch.where(over_budget, unadjusted, allowed)

    undefined = gaps.isnan().any(0)
    gaps = gaps.nan_to_num(0).masked_fill(~allowed, math.inf)
    first_best = (gaps <= gaps.amin(0) + _TIE).int().argmax(0)
    return Choice(tried[first_best], undefined, over_budget)


def true_scores(method: Method, records: Records, chosen: Tensor) -> Tensor:
    """`[B, N]`: the true labels' penalised scores under the settings `chosen` `[B]` from the grid."""
    grid, by_setting = method._grid, records.scores.T
    scores = by_setting if len(by_setting) == 1 else by_setting[grid.score_index(records.u)[chosen]]
    settings = grid.values(records.u)[chosen]
    ranks, labels, u = records.ranks[None], records.labels[None], records.u[None]
    return method._penalised(scores[:, None], ranks, labels, u, settings)[:, 0].expand(len(chosen), -1)


def quantile_of(
    method: Method,
    scores: Tensor,
    settings: Tensor,
    labels: Tensor,
    ranks: Tensor,
    mask: Tensor,
    num_classes: int,
    seed: Seed,
) -> tuple[Cut, Tensor]:
    """The cut `[G, T, K or 1]`, and each trial's count for the quantile's warning.

    `scores` `[G, T or 1, N]` are the true labels', under `settings` `[G, T or 1, P]`.
    """
    bound = _score_bound(method, settings.flatten(0, 1), num_classes).reshape(*settings.shape[:2], 1)
    return method.quantile._fit(Scored(scores, labels, ranks, mask, num_classes, bound, seed), method.alpha)


def _score_bound(method: Method, settings: Tensor, num_classes: int) -> Tensor:
    """`[B]`: a value that no penalised score exceeds under `settings` `[B, P]`, in internal units."""
    one = settings.new_ones(1, 1)
    bound = one * (method.score.upper_bound(num_classes) - method.score.offset)
    labels = torch.arange(num_classes, device=settings.device)[None]
    bound = method._penalised(bound, one * num_classes, labels, one, settings).amax((-2, -1))
    return (bound + bound.abs() * 4 * torch.finfo(bound.dtype).eps).expand(len(settings))  # past any rounding


def _fit_temperature(losses: Tensor, mask: Tensor) -> Tensor:
    if not losses.shape[-1]:
        return torch.zeros(len(mask), dtype=torch.long, device=mask.device)
    parts = chunks(len(mask), losses.nbytes, losses)
    return torch.cat([(losses.T * mask[part, None]).sum(-1).argmin(-1) for part in parts])


def _evaluate(method: Method, data: Labelled, mask: Tensor, tried: Tensor) -> tuple[Tensor, Tensor | None]:
    """`[G, T]`: the gap of each setting on each trial's rows and, under a budget, its total set size."""
    records, grid, penalty = data.records, method._grid, method.penalty
    head = penalty.head if penalty is not None and {"lam", "k_r"} & set(grid.varying) else None
    groups, num_groups = (records.labels, data.num_classes) if head is None else (head[records.labels].long(), 2)
    from_top, rows = on_host(mask) and type(method.quantile) is Standard, mask.shape[1]
    cost = 2 * rows + 24 * num_groups if from_top else method.quantile._bytes(rows, data.num_classes)
    trial_parts = chunks(len(mask), cost, mask)
    totals = mask.new_empty(len(mask), num_groups, dtype=torch.int32)
    for trials in chunks(len(mask), 16 * rows, mask):
        totals[trials] = count_by(mask[trials], groups, num_groups)
    gaps, cuts = mask.new_empty(len(tried), len(mask), dtype=torch.float32), []  # pieces would fragment the heap
    for part in chunks(len(tried), cost * trial_parts[0].stop + 40 * rows, mask):
        scores = true_scores(method, records, tried[part])
        order = argsort(scores) if from_top else None
        some_cuts = []
        for trials in trial_parts:
            total = totals[trials]
            if order is None:
                cut, covered = _cut_and_cover(method, data, scores, tried[part], mask[trials])
                covered = count_by(covered, groups, num_groups)
            else:
                cut, missed = _standard_from_top(scores, order, mask[trials], total, groups, method.alpha)
                covered = total - missed
            if head is None:
                gaps[part, trials] = cov_gap(covered, total, method.alpha)
            else:
                gaps[part, trials] = cov_gap_ht(covered, total, torch.arange(2, device=mask.device) == 1)
            if grid.has_unadjusted:
                some_cuts.append(cut)
        if some_cuts:
            cuts.append((tried[part], Cut.joined(some_cuts, 1)))
    return gaps, _total_sizes(method, data, mask, cuts) if cuts else None


def _cut_and_cover(method: Method, data: Labelled, scores: Tensor, tried: Tensor, mask: Tensor) -> tuple[Cut, Tensor]:
    """The quantile's cut for each setting and trial, and the rows `[G, T, N]` that it covers."""
    records, scores = data.records, scores[:, None]
    settings = method._grid.values(records.u)[tried, None]
    cut, _ = quantile_of(method, scores, settings, records.labels, records.ranks, mask, data.num_classes, data.seed)
    return cut, cut.covers(scores, records.labels, records.ranks) & mask


def _standard_from_top(
    scores: Tensor, order: Tensor, mask: Tensor, total: Tensor, groups: Tensor, alpha: float
) -> tuple[Cut, Tensor]:
    """Standard's cut and the misses `[G, T, M]` under it, from the highest scores alone. A CPU shortcut.

    About αN rows lie above a threshold, so the others need not be visited for each trial.
    """
    n, num_groups, rows = total.sum(-1), total.shape[-1], mask.shape[1]
    from_top = (n + 1 - conformal_index(n, alpha)).int()[:, None]
    depth = int(alpha * rows + 8 * math.sqrt(alpha * rows)) + 16
    while True:
        top = order[:, -depth:].flip(-1)
        marks = take(mask, top[:, None])  # [G, T, depth]
        running = marks.cumsum(-1, dtype=torch.int32)
        if depth >= rows or (running[..., -1:] >= from_top).all():
            break
        depth *= 2
    highest = scores.gather(-1, top)
    place = torch.searchsorted(running, from_top.expand(len(scores), -1, -1).contiguous())[..., 0]
    limits = highest.gather(-1, place).masked_fill_(from_top.T < 1, math.inf)[..., None]
    return Cut(limits), count_by(marks & (highest[:, None] > limits), groups[top][:, None], num_groups)


def _total_sizes(method: Method, data: Labelled, mask: Tensor, cuts: list[tuple[Tensor, Cut]]) -> Tensor:
    """`[G, T]`: the labels in the sets of the sampled tuning rows, all told."""
    assert data.sample is not None
    values, records = data.sample.values, data.records
    place = torch.searchsorted(records.ids, data.sample.ids)
    mask, u, settings = mask[:, place], records.u[place, None], method._grid.values(records.u)
    widest = max(len(chosen) for chosen, _ in cuts)
    totals = torch.zeros((), dtype=torch.long, device=mask.device)
    for part in chunks(len(values), widest * (6 * u.element_size() * data.num_classes + 24 * len(mask)), values):
        rows = method._rows(values[part], u[part])
        shared = method._table(rows, settings) if len(method._grid.score_settings) == 1 else None
        sums = []
        for chosen, cut in cuts:
            scores = all_scores(method, shared or method._table(rows, settings[chosen]), settings[chosen])
            sizes = count_sizes(scores, None if cut.max_ranks is None else rows.ranks, cut)
            sums.append((served_sizes(method, rows, sizes) * mask[:, part]).sum(-1))
        totals = totals + torch.cat(sums)
    return totals
