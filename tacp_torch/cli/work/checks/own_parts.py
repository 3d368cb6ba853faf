"""Built-in parts written again as a user would write them, so that they take a user's path through the engine."""

from torch import Tensor

import tacp_torch as tacp


class OwnAPS(tacp.APS):
    def compute(self, rows: tacp.Rows) -> Tensor:
        from_here_down = rows.sorted_probs.flip(-1).cumsum(-1).flip(-1)
        return rows.u * rows.probs - rows.at_rank(from_here_down)


class OwnTACP(tacp.TACP):
    def compute(self, ranks: Tensor, labels: Tensor, u: Tensor, k_r: Tensor) -> Tensor:
        assert self.head is not None
        return (ranks - k_r).clamp(min=0) * self.head[labels]


class OwnClasswise(tacp.Classwise):
    def compute(self, rows: tacp.TrueScores, alpha: float) -> Tensor:
        each_class = rows.labels.new_ones(rows.num_classes).cumsum(0) - 1
        return rows.quantile(alpha, groups=each_class)


for _formula in (OwnAPS.compute, OwnTACP.compute, OwnClasswise.compute):
    _formula.__module__ = "__main__"  # by which the engine tells a user's from its own
