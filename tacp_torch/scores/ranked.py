"""Scores of a label's rank o and of the sorted probabilities p_(1) ≥ p_(2) ≥ …

Those that crowd against 1 are built from the mass below a label, which float32 holds however small it gets.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.scores.base import SLACK, RankScore, Setting
from tacp_torch.scores.places import Places
from tacp_torch.support.arguments import Tunable, grid_values, integer


class APS(RankScore):
    """Adaptive prediction sets (Romano, Sesia and Candès, 2020): p_(1) + … + p_(o−1) + u · p_y.

    >>> APS()(torch.tensor([0.5, 0.3, 0.2]).log(), torch.tensor(0.5))
    tensor([0.2500, 0.6500, 0.9000])
    """

    offset, is_mass = 1.0, True

    def __init__(self, *, randomized: bool = True, temperature: Tunable = 1.0) -> None:
        super().__init__(randomized=randomized, temperature=temperature)

    @staticmethod
    def at_places(at: Places) -> Tensor:
        return at.prob * (at.u - 1) - at.mass_below

    def upper_bound(self, num_classes: int) -> float:
        return 1.0


class Regularised(RankScore):
    """A score with a cost `lam` for each rank. Given a grid, calibration picks the value with the smallest sets."""

    offset = 1.0
    scale = "regularized"
    lam: Any
    _lams: tuple[float, ...] = ()  # empty for a fixed `lam`

    def __init__(self, lam: Tunable, default: tuple[float, ...], randomized: bool, temperature: Tunable) -> None:
        super().__init__(randomized=randomized, temperature=temperature)
        values = grid_values("lam", lam) or default
        self.lam = values[0] if len(values) == 1 else lam
        if len(values) > 1:
            self._lams, self.tuned_for_size, self.file_format = values, ("lam",), 2

    @property
    def _largest_lam(self) -> float:
        return self._lams[-1] if self._lams else self.lam

    def grid(self) -> dict[str, Sequence[float]]:
        return {"lam": self._lams} if self._lams else {}

    def open_ends(self) -> dict[str, tuple[float, ...]]:
        return super().open_ends() | ({"lam": (self._lams[0], self._lams[-1])} if self.lam is None else {})

    def steps(self, rank: Tensor) -> Tensor:
        """How many times a label at `rank` pays `lam`, if u = 1. For the engine."""
        raise NotImplementedError

    def with_slack(self, scores: Tensor, ranks: Any, setting: Setting) -> Tensor:
        """Only the mass gets the slack. On the cost of rank, it would hide an overconfident model's masses."""
        if self.is_users_own:
            return super().with_slack(scores, ranks, setting)
        cost = self.steps(ranks) * setting.get("lam", self.lam)
        mass = (cost - scores).abs().clamp(max=1)
        return scores - (SLACK[scores.dtype] * mass + torch.finfo(scores.dtype).eps * cost)


class RAPS(Regularised):
    """Regularised APS (Angelopoulos, Bates, Malik and Jordan, 2021): APS + lam · max(o − k_reg, 0).

    `lam` is a number, a grid, or None for 0.001, 0.01, 0.1, 0.2 and 0.5. A grid is tuned for the smallest sets.

    >>> RAPS(lam=1, k_reg=1)(torch.tensor([0.5, 0.3, 0.2]).log(), torch.tensor(0.5))
    tensor([0.2500, 1.6500, 2.9000])
    """

    def __init__(
        self, *, lam: Tunable = 0.01, k_reg: int = 5, randomized: bool = True, temperature: Tunable = 1.0
    ) -> None:
        super().__init__(lam, (0.001, 0.01, 0.1, 0.2, 0.5), randomized, temperature)
        self.k_reg = integer("k_reg", k_reg)

    def steps(self, rank: Tensor) -> Tensor:
        return (rank - self.k_reg).clamp(min=0)

    def at_places(self, at: Places, lam: Tensor | None = None) -> Tensor:
        aps, term = APS.at_places(at), self.steps(at.rank) * (self.lam if lam is None else lam)
        if aps.dtype == torch.float32:
            # The term would round a tiny mass away, and all rows would tie at each rank. So the masses that float64
            # still tells apart, 2⁻⁵⁴ to 2⁻¹⁹ of the term, are spread by their logarithm over the last digits.
            octaves = aps.neg().clamp(min=1e-37).log2() + (54 - term.clamp(min=1e-37).log2())
            aps = torch.minimum(aps, octaves * (term * (-(2**-19) / 35)))
        return aps + term

    def upper_bound(self, num_classes: int) -> float:
        return 1 + self._largest_lam * max(num_classes - self.k_reg, 0)


class TopK(RankScore):
    """The rank itself (Angelopoulos, Bates, Malik and Jordan, 2021): o + u.

    All sets have nearly the same size. A `temperature` is accepted and ignored, as it changes no rank.

    >>> TopK()(torch.tensor([0.3, 0.5, 0.2]).log(), torch.tensor(0.5))
    tensor([2.5000, 1.5000, 3.5000])
    """

    scale = "rank"

    def __init__(self, *, randomized: bool = True, temperature: Tunable = 1.0) -> None:
        super().__init__(randomized=randomized, temperature=temperature)
        self._temperatures = (1.0,)

    def at_places(self, at: Places) -> Tensor:
        return at.rank + at.u

    def with_slack(self, scores: Tensor, ranks: Any, setting: Setting) -> Tensor:
        return super().with_slack(scores, ranks, setting) if self.is_users_own else scores  # one sum rounds alike

    def upper_bound(self, num_classes: int) -> float:
        return num_classes + 1.0


class SAPS(Regularised):
    """Sorted APS (Huang et al., 2024): u · p_(1) at rank 1, and p_(1) + (o − 2 + u) · lam after it.

    `lam` is a number, a grid, or None for 0.02, and 0.05 to 0.6 by 0.05. A grid is tuned for the smallest sets.

    >>> SAPS()(torch.tensor([0.5, 0.3, 0.2]).log(), torch.tensor(0.5))
    tensor([0.2500, 0.6000, 0.8000])
    """

    def __init__(self, *, lam: Tunable = 0.2, randomized: bool = True, temperature: Tunable = 1.0) -> None:
        super().__init__(lam, (0.02, *(step / 20 for step in range(1, 13))), randomized, temperature)
        if self._largest_lam >= 0.1:  # a step in rank is then nearer to TopK's 1 than to RAPS's 0.01
            self.scale = "rank"

    def steps(self, rank: Tensor) -> Tensor:
        return rank - 1

    def at_places(self, at: Places, lam: Tensor | None = None) -> Tensor:
        top, _, rest = at.leaders()
        later = (at.rank - 2 + at.u) * (self.lam if lam is None else lam)
        return torch.where(at.rank <= 1, (at.u - 1) * top, later) - rest

    def upper_bound(self, num_classes: int) -> float:
        return 1 + self._largest_lam * (num_classes - 1)


class Margin(RankScore):
    """The largest of the other probabilities, minus p_y.

    >>> Margin()(torch.tensor([0.5, 0.3, 0.2]).log())
    tensor([-0.2000,  0.2000,  0.3000])
    """

    offset = 1.0

    def __init__(self, *, temperature: Tunable = 1.0) -> None:
        super().__init__(randomized=False, temperature=temperature)

    def at_places(self, at: Places) -> Tensor:
        top, second, rest = at.leaders()
        others = torch.where(at.prob == top, 1, (rest + at.prob).clamp(max=1))  # a tie is exactly 0
        return -torch.where(at.rank <= 1, 1 + (top - second), others)

    def upper_bound(self, num_classes: int) -> float:
        return 1.0
