"""The sizes of prediction sets, counted without building them. Shapes are as in `sets`."""

import torch
from torch import Tensor

from tacp_torch.kernels import count_at_most, count_up_to, on_host
from tacp_torch.memory import budget, chunks
from tacp_torch.method import Method
from tacp_torch.quantiles.base import Cut
from tacp_torch.rows import Rows
from tacp_torch.scores.tables import Table
from tacp_torch.sets import all_scores, one_threshold_for_most, penalised_labels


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
        if table is not None and one_threshold_for_most(method, table, cut):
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
        labels, scores, ranks = penalised_labels(self.method, table)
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
