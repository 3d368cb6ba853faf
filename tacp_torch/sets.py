"""From a table of scores and a cut to prediction sets, or just to their sizes.

`settings` is `[T, P]`, and a cut's fields are `[T, K]`, or `[T, 1]` if all classes share a threshold.
"""

import torch
from torch import Tensor

from tacp_torch.kernels import compare, count_at_most, count_up_to, in_graph, on_host
from tacp_torch.memory import budget, chunks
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
    if in_graph() or not _one_threshold_for_most(method, table, cut):
        sets = ~(all_scores(method, table, settings) > cut.limits[:, None])
        if cut.max_ranks is not None:
            sets = sets & (rows.ranks <= cut.max_ranks[:, None])
    else:
        sets = table.at_most(cut.limits)
        if method.penalty is not None and isinstance(table, RankTable) and len(settings) == 1:
            sets &= _inside_with_penalty(method, table, settings, cut)
        elif method.penalty is not None:
            labels, scores, ranks = _penalised_labels(method, table)
            inside = compare(method._penalised(scores, ranks, labels, rows.u, settings), cut.limits[:, None])
            sets.index_copy_(-1, labels, inside)
    if not method.allow_empty:
        sets = sets | (rows._likeliest() & ~sets.any(-1, keepdim=True))
    return sets if on_host(sets) and rows._all_finite() else sets | rows._broken()


class SetSizes:
    """Counts the labels in each trial's sets, chunk of rows by chunk of rows, and keeps no set."""

    def __init__(self, method: Method, settings: Tensor, cut: Cut) -> None:
        self.method, self.settings, self.cut = method, settings, cut
        self.alike: list[tuple[Tensor | slice, Tensor, Cut]] | None = None
        self.distinct: tuple[Tensor, Tensor] | None = None
        self.finite: tuple[Tensor, Cut] | None = None
        if not method._grid.varying:
            self.alike = [(slice(None), settings[:1], cut)]
            if on_host(settings) and cut.max_ranks is None:  # on a long tail most classes may be in every set
                labels = (cut.limits < torch.inf).any(0).nonzero()[:, 0]
                if 0 < len(labels) < cut.limits.shape[-1] // 2:
                    self.finite = labels, Cut(cut.limits[None, :, labels])
        elif on_host(settings):  # trials that chose the same setting share its scores
            distinct, which = settings.unique(dim=0, return_inverse=True)
            self.distinct = distinct, which
            groups = which.argsort().split(which.bincount().tolist())
            self.alike = [(t, setting[None], cut.select(t)) for t, setting in zip(groups, distinct, strict=True)]

    def __call__(self, rows: Rows, table: Table | None) -> Tensor:
        """Int64 `[T, n]`, before `allow_empty`. `table` is None if the score's setting varies."""
        method, cut = self.method, self.cut
        if table is not None and _one_threshold_for_most(method, table, cut):
            sizes = table.count_at_most(cut.limits)
            return sizes if method.penalty is None else sizes - self._lost_to_penalty(table)
        if table is not None and self.finite is not None:
            labels, finite_cut = self.finite
            scores = method._penalised(*table.at(labels.expand(len(rows.u), -1)), labels, rows.u, self.settings)
            return count_sizes(scores, None, finite_cut)[0] + (rows.num_classes - len(labels))
        ranks = None if cut.max_ranks is None else rows.ranks
        sizes = torch.empty(len(self.settings), len(rows.u), dtype=torch.long, device=rows.u.device)
        if self.alike is not None:
            for trials, setting, part in self.alike:
                scores = all_scores(method, table or method._table(rows, setting), setting)
                sizes[trials] = count_sizes(scores, ranks, part.select(None))[0]
            return sizes
        for trials in chunks(len(sizes), 5 * rows._values.nbytes):
            settings = self.settings[trials]
            scores = all_scores(method, table or method._table(rows, settings), settings)
            sizes[trials] = count_sizes(scores, ranks, cut.select((trials, None)))[:, 0]
        return sizes

    def _lost_to_penalty(self, table: Table) -> Tensor:
        """`[T, n]`: the labels under the threshold that the penalty lifts above it."""
        labels, scores, ranks = _penalised_labels(self.method, table)
        lost = count_up_to(scores[None], self.cut.limits.T)[0]
        scores, ranks = scores.T.contiguous(), ranks.T.contiguous()  # rows last, since they are more
        arguments = (scores, ranks, labels[:, None], table.rows.u.T)
        distinct = None
        if self.distinct is not None and len(self.distinct[0]) * 3 * scores.nbytes < budget() // 3:
            distinct = self.method._penalised(*arguments, self.distinct[0])
        for trials in chunks(len(self.settings), 4 * scores.nbytes, scores):
            if distinct is None or self.distinct is None:
                penalised = self.method._penalised(*arguments, self.settings[trials])
            else:
                penalised = distinct.index_select(0, self.distinct[1][trials])
            penalised = penalised.expand(trials.stop - trials.start, -1, -1).contiguous()
            lost[trials] -= penalised.le_(self.cut.limits[trials, None]).sum(1).long()
        return lost


def count_sizes(scores: Tensor, ranks: Tensor | None, cut: Cut) -> Tensor:
    """`[B, T, n]`: the set sizes for `scores` `[B or 1, n, K]` under T cuts each, `[B, T, K or 1]`."""
    batch, trials, width = cut.limits.shape
    scores = scores.expand(batch, -1, -1)
    if width == 1 and trials > 4:  # for fewer, comparing is cheaper
        return count_up_to(scores, cut.limits[..., 0])
    sizes = []
    for some in chunks(trials, (4 if on_host(scores) else 12) * scores.numel(), scores):
        pairs = [(scores[:, None], cut.limits[:, some, None])]
        if ranks is not None and cut.max_ranks is not None:
            pairs.append((ranks, cut.max_ranks[:, some, None]))
        sizes.append(count_at_most(*pairs))
    return sizes[0] if len(sizes) == 1 else torch.cat(sizes, 1)


def served_sizes(method: Method, rows: Rows, sizes: Tensor) -> Tensor:
    """`sizes` `[..., n]` as `build_sets` leaves them: empty sets filled if asked, and broken rows full."""
    if not method.allow_empty:
        sizes = torch.where(sizes == 0, rows._likeliest().sum(-1), sizes)
    return sizes if method.validate_args else sizes.masked_fill(rows._broken()[:, 0], rows.num_classes)


def _one_threshold_for_most(method: Method, table: Table, cut: Cut) -> bool:
    """Whether all labels, or all but a penalised few, need only their unpenalised score and a shared limit."""
    sparse = method.penalty is None or method.penalty._support() is not None
    return sparse and cut.limits.shape[-1] == 1 and table.entries.ndim == 2


def _support(method: Method, like: Tensor) -> Tensor:
    labels = None if method.penalty is None else method.penalty._support()
    assert labels is not None
    return labels.to(like.device)  # a penalty that predictors share follows the last one moved


def _penalised_labels(method: Method, table: Table) -> tuple[Tensor, Tensor, Tensor]:
    """The few labels `[H]` that the penalty touches, with their unpenalised scores and their ranks `[n, H]`."""
    labels = _support(method, table.entries)
    return labels, *table.at(labels.expand(len(table.entries), -1))


def _inside_with_penalty(method: Method, table: RankTable, settings: Tensor, cut: Cut) -> Tensor:
    """Bool `[1, n, K]`, false for labels that the penalty lifts out. Their scores rise with rank as well."""
    rows, labels = table.rows, _support(method, table.entries)
    ranks = torch.arange(rows.num_classes, 0, -1, dtype=rows.u.dtype, device=rows.u.device)
    term = method._penalty_term(ranks, labels[:1], rows.u, settings)
    untouched = torch.ones_like(ranks, dtype=torch.bool).index_fill_(0, labels, False)
    return RankTable(rows, table.entries - term).at_most(cut.limits).bitwise_or_(untouched)
