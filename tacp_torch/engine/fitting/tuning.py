"""Choosing each trial's setting on its tuning rows: the temperature by log loss, then the rest by their aims."""

import math

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.evaluation import gaps_of, sizes_of
from tacp_torch.engine.fitting.sample import rows_for_sizes
from tacp_torch.engine.grid import Stage
from tacp_torch.engine.method import Method
from tacp_torch.metrics.functional import cov_gap, cov_gap_ht
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import alike, constant, may_read
from tacp_torch.penalties.search import BalancingSearch
from tacp_torch.quantiles import TrueScores
from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.warning import Troubles

_TIE = 2e-5  # gaps closer than this many points differ by float32's rounding alone
_LOSS_TIE = 1e-5  # and so do log losses that are closer than this share
_LEAST_LOSS = 1e-3  # on rows that are all right, the loss falls without end as the temperature does
_CLEAR_GAIN = {"loss": 0.01, "class": 1.0, "head-tail": 3.0, "size": 1.0}  # in nats, points and labels


def tune(method: Method, data: CalibrationScores, mask: Tensor, troubles: Troubles) -> Tensor:
    """`[T, P]`: the best setting for the rows of each `mask[t]`."""
    settings = method.grid.weakest(data.losses)  # [1, P] until trials differ
    if data.losses.shape[-1]:
        settings = _with_best_temperature(method, data.losses, mask, settings, troubles)
    for stage in method.grid.stages:
        settings = _after_stage(method, data, mask, settings, stage, troubles)
    return settings


def _with_best_temperature(method: Method, losses: Tensor, mask: Tensor, start: Tensor, troubles: Troubles) -> Tensor:
    """`[T, P]`: `start` `[1, P]`, with the temperature whose `losses` `[N, G]` are least on each trial's rows."""
    totals = torch.cat([(losses.T * mask[part, None]).sum(-1) for part in chunks(len(mask), losses.nbytes, losses)])
    means = (totals.T / mask.sum(-1).clamp(min=1)).clamp(min=_LEAST_LOSS)  # [G, T]
    candidates = method.grid.changed(start, ["temperature"], constant(method.grid.temperatures, losses)[:, None])
    _note_open_ends(method, ["temperature"], candidates[:, None], means, "loss", troubles)
    is_best = means <= means.amin(0) * (1 + _LOSS_TIE)
    return candidates[is_best.int().argmax(0)]


def _after_stage(
    method: Method, data: CalibrationScores, mask: Tensor, start: Tensor, stage: Stage, troubles: Troubles
) -> Tensor:
    """`[T, P]`: `start` `[T or 1, P]`, with each trial's best values for the names of `stage`."""
    settings = start.new_empty(len(mask), start.shape[1])
    for trials, shared_start in _by_start(start, mask):
        for part in chunks(len(trials), _bytes_per_trial(method, data, stage), mask, cached=False):
            some = trials[part]
            own_start = start[some] if shared_start is None else shared_start
            settings[some] = _choose(method, data, mask[some], own_start, stage, troubles)
    return settings


def _by_start(start: Tensor, mask: Tensor) -> list[tuple[Tensor, Tensor | None]]:
    """The trials that start from the same setting, and so share their candidates' scores; and that setting `[1, P]`.

    If the settings cannot be read, all trials go together, with None.
    """
    if len(start) == 1:
        return [(_all_of(mask), start)]
    if not may_read(start, may_wait=True):
        return [(_all_of(mask), None)]
    return [(trials, start[trials[:1]]) for trials in alike(start)]


def _bytes_per_trial(method: Method, data: CalibrationScores, stage: Stage) -> int:
    """For its mask, its counts by class, and each candidate's figures and any thresholds that are kept for sizes."""
    thresholds = data.num_classes if method.grid.needs_sizes and not method.thresholder.is_standard else 1
    candidates = len(stage.listed) + len(stage.solved)
    return len(data.labels) + 4 * data.num_classes + (32 + 16 * thresholds) * candidates


def _choose(
    method: Method, data: CalibrationScores, mask: Tensor, start: Tensor, stage: Stage, troubles: Troubles
) -> Tensor:
    """The first candidate that meets the aim best. `start` `[T or 1, P]` holds the values that are settled."""
    grid, budget = method.grid, method.size_budget if stage.is_budgeted else None

    def spelt_out(values: list[tuple[float, ...]]) -> Tensor:
        return grid.changed(start[None], stage.names, constant(values, start)[:, None])

    def gap(covered: Tensor, total: Tensor) -> Tensor:
        if stage.aim == "head-tail":
            return cov_gap_ht(covered, total, torch.arange(2, device=mask.device) == 1)
        return cov_gap(covered, total, method.alpha)

    listed, handicaps = stage.listed, stage.handicaps
    if budget is not None:  # what it is measured against comes first
        listed, handicaps = [stage.unadjusted, *listed], [1.0, *handicaps]
    batches = [spelt_out(listed)]  # each [G, T or 1, P]
    if stage.solved:
        batches.append(_with_balancing_lam(method, data, mask, spelt_out(stage.solved), stage.aim))
    gaps, sizes = [], []
    for batch in batches:
        found, thresholds = gaps_of(method, data, mask, batch, stage.aim, gap, bool(budget) or stage.aim == "size")
        gaps.append(found)
        if thresholds is not None:
            sizes.append(sizes_of(method, data, mask, batch, thresholds, rows_for_sizes(data.num_classes)).float())

    if stage.aim == "size":
        figures = torch.cat(sizes)
    else:
        figures = torch.cat(gaps) * constant(handicaps, gaps[0])[:, None]
        _note_no_gap(stage.aim, figures, troubles)
        figures = figures.nan_to_num(0)
    if budget is not None:
        figures = _within_budget(figures, torch.cat(sizes), budget, troubles)
    best = (figures <= figures.amin(0) + _TIE).int().argmax(0)
    candidates = torch.cat([batch.expand(-1, len(mask), -1) for batch in batches])
    if stage.aim == "size":
        figures = figures / mask[:, data.sampled(rows_for_sizes(data.num_classes))[1]].sum(-1)
    _note_open_ends(method, list(stage.names), candidates, figures, stage.aim, troubles)
    return candidates[best, _all_of(mask)]


def _with_balancing_lam(method: Method, data: CalibrationScores, mask: Tensor, candidates: Tensor, aim: str) -> Tensor:
    """`candidates` `[G, T or 1, P]` as `[G, T, P]`, each with the λ at which the penalty balances head and tail."""
    search, penaliser = method.grid.penalty_search, method.penaliser
    assert isinstance(search, BalancingSearch)
    assert penaliser is not None
    head, lam = method.tuned_head(data.u), data.u.new_empty(len(candidates), len(mask), 1)
    for trials in chunks(len(mask), 48 * mask.shape[1], mask):
        for some in chunks(len(candidates), 48 * mask[trials].numel(), mask):
            settings = candidates[some] if candidates.shape[1] == 1 else candidates[some, trials]
            scores = data.true_labels(method, settings[:, :, None])[0][..., 0]
            rows = TrueScores(scores, data.labels, data.ranks, mask[trials], data.num_classes, 0, method.confidence)
            k_r = settings[:, :1, -1:]
            terms = penaliser.term(data.ranks, data.labels, data.u, k_r.new_ones(()), k_r)
            lam[some, trials] = search.balancing_lam(rows, terms, head, method.alpha, aim)
    return method.grid.changed(candidates, ["lam"], lam)


def _within_budget(figures: Tensor, sizes: Tensor, budget: float, troubles: Troubles) -> Tensor:
    """`figures`, with +∞ for what is over the budget. The first candidate is the unadjusted score, a last resort."""
    fits = sizes[1:] <= sizes[0] * (budget * (1 + 2e-7))
    cause = Message(
        "No setting fits ", Argument("size_budget", budget, quoted=False), ", so the unadjusted score was taken."
    )
    remedy = "Raise the budget, or add weaker settings to the grid."
    troubles.note("over-budget", ~fits.any(0), lambda _: (cause, remedy))
    return figures.masked_fill(torch.cat([fits.any(0, keepdim=True), ~fits]), math.inf)


def _note_no_gap(aim: str, gaps: Tensor, troubles: Troubles) -> None:
    lack = "There were no tuning rows" if aim == "class" else "The tuning rows lack head or tail classes"
    cause = f"{lack}, so there was no gap to minimise and the weakest setting was taken."
    check = "" if aim == "class" else Message("check that ", Argument("eta"), " leaves a tail, ")
    remedy = Message("Add calibration rows, ", check, "or fix the tunable values.")
    troubles.note("no-gap", gaps.isnan().any(0), lambda _: (cause, remedy))


def _note_open_ends(
    method: Method, names: list[str], candidates: Tensor, figures: Tensor, aim: str, troubles: Troubles
) -> None:
    """Note the trials in which the end of a default search is clearly better than all that comes before it."""
    for name, end, beyond in method.grid.open_ends if method.validate_args else ():
        if name in names:
            at_end = candidates[..., method.grid.names.index(name)] == end
            there, before = (figures.masked_fill(flags, math.inf).amin(0) for flags in (~at_end, at_end))
            keyword, of_score = method.grid.keywords.get(name, name), name in method.grid.keywords
            stop = Argument(keyword, end, f"{end:g}", of_score=of_score)
            further = Argument(keyword, [end, beyond], of_score=of_score)
            cause = Message("Tuning stopped at ", stop, ", the end of its default search, while still improving.")
            words = cause, Message("Give a grid that goes further, such as ", further, ".")
            improving = (before - there > _CLEAR_GAIN[aim]) & (there < (1 if aim == "loss" else 0.9) * before)
            troubles.note(f"end-of-search:{name}={end}", improving & before.isfinite(), lambda _, words=words: words)  # type: ignore[misc]


def _all_of(mask: Tensor) -> Tensor:
    return torch.arange(len(mask), device=mask.device)
