"""From a table of scores and a cut to prediction sets.

`settings` is `[T, P]`, and a cut's fields are `[T, K]`, or `[T, 1]` if all classes share a threshold.
"""

import torch
from torch import Tensor

from tacp_torch.kernels import compare, in_graph, on_host
from tacp_torch.method import Method
from tacp_torch.quantiles.base import Cut
from tacp_torch.rows import Rows
from tacp_torch.scores.tables import RankTable, Table


def all_scores(method: Method, table: Table, settings: Tensor) -> Tensor:
    """`[T or 1, n, K]`: the penalised score of every label."""
    rows, scores = table.rows, table.values()
    if method.penalty is None:
        return scores if scores.ndim == 3 else scores[None]
    labels = torch.arange(rows.num_classes, device=scores.device)
    return method._penalised(scores, rows.ranks, labels, rows.u, settings)


def build_sets(method: Method, rows: Rows, settings: Tensor, cut: Cut) -> Tensor:
    """Bool `[T, n, K]`."""
    table = method._table(rows, settings)
    if in_graph() or not one_threshold_for_most(method, table, cut):
        sets = ~(all_scores(method, table, settings) > cut.limits[:, None])
        if cut.max_ranks is not None:
            sets = sets & (rows.ranks <= cut.max_ranks[:, None])
    else:
        sets = table.at_most(cut.limits)
        if method.penalty is not None and isinstance(table, RankTable) and len(settings) == 1:
            sets &= _inside_with_penalty(method, table, settings, cut)
        elif method.penalty is not None:
            labels, scores, ranks = penalised_labels(method, table)
            inside = compare(method._penalised(scores, ranks, labels, rows.u, settings), cut.limits[:, None])
            sets.index_copy_(-1, labels, inside)
    if not method.allow_empty:
        sets = sets | (rows._likeliest() & ~sets.any(-1, keepdim=True))
    return sets if on_host(sets) and rows._all_finite() else sets | rows._broken()


def one_threshold_for_most(method: Method, table: Table, cut: Cut) -> bool:
    """Whether all labels, or all but a penalised few, need only their unpenalised score and a shared limit."""
    sparse = method.penalty is None or method.penalty._support() is not None
    return sparse and cut.limits.shape[-1] == 1 and table.entries.ndim == 2


def _support(method: Method, like: Tensor) -> Tensor:
    labels = None if method.penalty is None else method.penalty._support()
    assert labels is not None
    return labels.to(like.device)  # a penalty that predictors share follows the last one moved


def penalised_labels(method: Method, table: Table) -> tuple[Tensor, Tensor, Tensor]:
    """The few labels `[H]` that the penalty touches, with their unpenalised scores and their ranks `[n, H]`."""
    labels = _support(method, table.entries)
    return labels, *table.at(labels.expand(len(table.entries), -1))


def _inside_with_penalty(method: Method, table: RankTable, settings: Tensor, cut: Cut) -> Tensor:
    """Bool `[1, n, K]`, false for labels that the penalty lifts out. Their scores rise with rank as well."""
    rows, labels = table.rows, _support(method, table.entries)
    ranks = rows._falling_ranks()
    term = method._penalty_term(ranks, labels[:1], rows.u, settings)
    untouched = torch.ones_like(ranks, dtype=torch.bool).index_fill_(0, labels, False)
    return RankTable(rows, table.entries - term).at_most(cut.limits).bitwise_or_(untouched)
