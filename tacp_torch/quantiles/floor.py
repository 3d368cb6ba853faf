"""A guarantee for all rows, and a lower one for each group of classes."""

from dataclasses import replace

import torch
from torch import Tensor

from tacp_torch.quantiles.grouped import GroupedQuantile, Groups, note_few_rows
from tacp_torch.quantiles.promise import Promise, percent
from tacp_torch.quantiles.thresholder import Traits
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.support.arguments import number


class CoverageFloor(GroupedQuantile):
    """Each class's threshold is the larger of `Standard`'s at α, and its group's at 1 − `coverage`.

    It is the dial between `Standard` and `PartitionWise`. On a deep tail, the last points of coverage in the rarest
    group cost most of the sets' size.

    Guarantee: coverage of at least 1 − α over all rows, and of at least `coverage` in each group, in finite samples.

    Args:
        groups: Each class's group, bool or integer `[K]`, as from `frequency_bands`.
        coverage: The floor, such as 0.7.

    Below, `Standard` gives 9, which would cover one of the three rows of class 1.

    >>> scores, labels = torch.arange(1.0, 12.0), torch.tensor([0] * 8 + [1] * 3)
    >>> CoverageFloor([0, 1], 0.5)(scores, labels, alpha=0.25)
    tensor([ 9., 10.])
    """

    _file_format = 3

    def __init__(self, groups: Groups, coverage: float) -> None:
        super().__init__(groups)
        self.coverage = number("coverage", coverage, 0, 1, ends="()")

    def compute(self, rows: TrueScores, alpha: float) -> Tensor:
        note_few_rows(rows, alpha)
        known = rows if rows.unknown is None else replace(rows, mask=rows.mask & ~rows.unknown)
        floors = self._within_groups(known, 1 - self.coverage, level=f"a floor of {percent(self.coverage)}")
        return torch.maximum(rows.quantile(alpha), self._by_class(floors))

    def _traits(self, alpha: float) -> Traits:
        marginal = Promise("all rows", alpha, "marginal coverage is at least {}")
        return Traits((marginal, self._to_each_group(1 - self.coverage)), takes_confidence=True)


def floor_below(alpha: float, drop: float = 0.2) -> float:
    """A floor to try or to suggest: `drop` under 1 − α, but at least a quarter of that.

    >>> floor_below(0.1)
    0.7
    """
    return round(max(1 - alpha - drop, (1 - alpha) / 4), 10)
