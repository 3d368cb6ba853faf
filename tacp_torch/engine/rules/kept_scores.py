"""The scores that a calibration keeps, for what comes later: other alphas, p-values, and thresholds under weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tacp_torch.ops.counting import count_by
from tacp_torch.ops.draws import Seed
from tacp_torch.ops.sorting import first_place, take
from tacp_torch.quantiles.thresholder import Thresholder

_ROUNDING = 1e-10  # shares of weight that differ by less are equal


class KeptScores(NamedTuple):
    """The true labels' side of N calibration rows, under each trial's tuned values."""

    scores: Tensor  # [T or 1, N], with the penalty
    labels: Tensor  # [N]
    ranks: Tensor  # [N]
    used: Tensor  # bool [T, N], the rows that set the thresholds
    num_classes: int
    seed: Seed  # of the inner splits
    weights: Tensor | None = None  # [N]
    groups: Tensor | None = None  # [N], places among the calibration's `group_ids`
    unknown: Tensor | None = None  # bool [N], the rows of classes that the model lacks
    ages: Tensor | None = None  # [N], how many resumes each row has been through; None if all have one age

    def counted(self, thresholder: Thresholder) -> Tensor:
        """Bool `[T, N]`: the `used` rows that the quantile's promise is about."""
        return self.used if self.unknown is None or thresholder.covers_unknown else self.used & ~self.unknown

    def largest_group(self) -> int:
        """Its place among the groups of rows. This waits for the device."""
        return 0 if self.groups is None else int(self.groups.bincount().argmax())


class OrderedScores(NamedTuple):
    """Each trial's scores, sorted within M cells. A cell is one group of rows and one group of classes.

    A row's key is its cell, then the place of its score among all. One search among the sorted keys thus counts the
    rows of a label's own cell that score below it.
    """

    ordered: Tensor  # [T, N], all scores
    keys: Tensor  # [T, N], rising
    by_key: Tensor  # [T, N], their scores
    starts: Tensor  # [T, M + 1], each cell's first place among the keys
    totals: Tensor  # [T, M], each cell's rows or weight
    running: Tensor  # [T, N + 1], float64: the weight before each key, where each cell's sums to 1. Or [T, 0].
    cell_of_class: Tensor  # [K], within the first group of rows
    width: int  # the cells in each group of rows

    @staticmethod
    def of(kept: KeptScores, thresholder: Thresholder, num_groups: int) -> "OrderedScores":
        cell_of_class, width = thresholder.cells(kept.num_classes, kept.labels)
        used, stride = kept.counted(thresholder), len(kept.labels) + 1
        cells = cell_of_class[kept.labels] + (0 if kept.groups is None else kept.groups * width)
        scores, num_cells = kept.scores.expand_as(used).contiguous(), num_groups * width
        ordered = scores.sort(-1).values
        keys = (cells * stride + torch.searchsorted(ordered, scores)).masked_fill_(~used, num_cells * stride)
        keys, order = keys.sort(-1)
        totals, running = count_by(used, cells, num_cells).long(), scores[:, :0]
        starts = pad(totals.cumsum(-1), (1, 0))
        if kept.weights is not None:
            own = _valid(kept.weights) * used
            totals = own.new_zeros(len(used), num_cells).index_add_(-1, cells, own.masked_fill(~used, 0))
            running = pad((own / take(totals, cells)).nan_to_num(0).gather(-1, order).cumsum(-1), (1, 0))
        return OrderedScores(ordered, keys, scores.gather(-1, order), starts, totals, running, cell_of_class, width)

    def select(self, trials: Tensor | slice) -> "OrderedScores":
        return OrderedScores._make([*(part[trials] for part in self[:-2]), self.cell_of_class, self.width])

    def to(self, device: torch.device) -> "OrderedScores":
        return OrderedScores._make([*(part.to(device) for part in self[:-1]), self.width])

    def quantiles(self, alpha: float, weights: Tensor, groups: Tensor | None) -> Tensor:
        """`[T, n, K or 1]`: the weighted conformal quantiles for rows with these `weights` and `groups` `[n]`.

        Each is the least score at which the weight up to it reaches 1 − α of the cell's and the row's own together.
        """
        cells = torch.arange(self.width, device=weights.device).expand(weights.shape[0], -1)
        cells = cells if groups is None else cells + groups[:, None] * self.width
        share = (1 - alpha) * (1 + _valid(weights)[:, None] / self.totals[:, cells])
        share = share - _ROUNDING * share.sign()  # ONNX's optimiser would take so small a constant term for 0
        goal = self.running.gather(-1, self.starts)[:, cells] + share.where(share < 1, 1)
        place = first_place(self.running, goal.flatten(1)).reshape(share.shape) - 1
        # A runtime that narrows float64 rounds more than `_ROUNDING`, and must still stay within the cell.
        place = place.maximum(self.starts[:, cells]).minimum(self.starts[:, cells + 1] - 1).clamp(min=0)
        scores = self.by_key.gather(-1, place.flatten(1)).reshape(share.shape)
        found = torch.where(share < 1 - _ROUNDING / 2, scores, math.inf)
        return found if self.width == 1 else found.index_select(-1, self.cell_of_class)

    def p_values(self, scores: Tensor, weights: Tensor | None, groups: Tensor | None, own_share: float) -> Tensor:
        """`[T, n, K]`: the share of a cell that scores at least `scores` `[T or 1, n, K]`.

        The new row belongs to the cell, and counts among those by its `own_share`.
        """
        cells = (self.cell_of_class + (0 if groups is None else groups[:, None] * self.width)).view(
            -1, scores.shape[-1]
        )
        shape, totals, ends = (len(self.keys), *scores.shape[-2:]), self.totals[:, cells], self.starts[:, cells + 1]
        among_all = torch.searchsorted(self.ordered, scores.expand(shape).flatten(1).contiguous()).view(shape)
        place = torch.searchsorted(self.keys, (among_all + cells * (self.keys.shape[1] + 1)).flatten(1))
        if weights is None:
            return ((ends - place.view(shape)).to(scores.dtype) + own_share) / (totals + 1).to(scores.dtype)
        above = take(self.running, ends.flatten(1)).view(ends.shape) - take(self.running, place).view(shape)
        own = _valid(weights)[:, None]
        share = ((above - _ROUNDING) * totals + own_share * own) / (totals + own)  # rounded as `quantiles` rounds
        return share.nan_to_num(1).clamp(0, 1).to(scores.dtype)


def _valid(weights: Tensor) -> Tensor:
    """In float64, and NaN where unchecked weights are negative or infinite, which leads to full sets."""
    return torch.where((weights >= 0) & (weights < math.inf), weights.double(), math.nan)
