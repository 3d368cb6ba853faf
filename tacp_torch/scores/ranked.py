"""Scores of a label's rank o and of the sorted probabilities p_(1) ≥ p_(2) ≥ …

Those that crowd against 1 are built from the mass below a label, which float32 holds however small it gets.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.ops.placement import constant
from tacp_torch.scores.base import Score
from tacp_torch.scores.places import Places
from tacp_torch.scores.rows import Rows
from tacp_torch.scores.scored import ScoredPlaces
from tacp_torch.scores.scorer import Setting, Traits
from tacp_torch.support.arguments import Tunable, grid_values, integer


class RankScore(Score):
    """A built-in score that depends on a label only through its place in the row, and never falls as rank grows."""

    def compute(self, rows: Rows, *args: Any, **setting: Any) -> Tensor:
        return ScoredPlaces(rows, lambda at: self._at_places(at, setting)).by_label()

    def _at_places(self, at: Places, setting: Setting) -> Tensor:
        """The score less `offset`."""
        raise NotImplementedError

    def _traits(self) -> Traits:
        traits = super()._traits()
        traits.at_places = self._at_places
        return traits


class APS(RankScore):
    """Adaptive prediction sets (Romano, Sesia and Candès, 2020): p_(1) + … + p_(o−1) + u · p_y.

    >>> APS()(torch.tensor([0.5, 0.3, 0.2]).log(), torch.tensor(0.5))
    tensor([0.2500, 0.6500, 0.9000])
    """

    offset = 1.0

    def __init__(self, *, randomized: bool = True, temperature: Tunable = 1.0) -> None:
        super().__init__(randomized=randomized, temperature=temperature)

    def _at_places(self, at: Places, setting: Setting) -> Tensor:
        return _aps_less_one(at)

    def upper_bound(self, num_classes: int) -> float:
        return 1.0

    def _traits(self) -> Traits:
        traits = super()._traits()
        traits.is_mass = True
        return traits


def _aps_less_one(at: Places) -> Tensor:
    return (at.prob * (at.u - 1)).sub_(at.mass_below)


class Regularised(RankScore):
    """A score with a cost `lam` for each rank. Given a grid, calibration picks the value with the smallest sets."""

    offset = 1.0
    scale = "regularized"
    lam: Any
    _lams: tuple[float, ...] = ()  # empty for a fixed `lam`

    def __init__(self, lam: Tunable, default: tuple[float, ...], randomized: bool, temperature: Tunable) -> None:
        super().__init__(randomized=randomized, temperature=temperature)
        values = grid_values("lam", lam, of_score=True) or default
        self.lam = values[0] if len(values) == 1 else lam
        if len(values) > 1:
            self._lams, self.tuned_for_size = values, ("lam",)

    def _format_needed(self) -> int:
        return max(super()._format_needed(), 2 if self._lams else 1)

    @property
    def _largest_lam(self) -> float:
        return self._lams[-1] if self._lams else self.lam

    def grid(self) -> dict[str, Sequence[float]]:
        return {"lam": self._lams} if self._lams else {}

    def _traits(self) -> Traits:
        traits = super()._traits()
        traits.rank_cost = self._rank_cost
        if self.lam is None:
            traits.open_ends["lam"] = (self._lams[0], self._lams[-1])
        return traits

    def _lam_in(self, setting: Setting, like: Tensor) -> Tensor | float:
        if self._lams and "lam" in setting:
            return setting["lam"]
        if like.dtype == torch.float64:  # ONNX's exporter would round a plain number to float32
            return constant(self.lam, like)
        return self.lam

    def _rank_cost(self, rank: Tensor, setting: Setting) -> Tensor:
        """What a label at `rank` pays, if u = 1."""
        raise NotImplementedError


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

    def _rank_cost(self, rank: Tensor, setting: Setting) -> Tensor:
        return (rank - self.k_reg).clamp(min=0) * self._lam_in(setting, rank)

    def _at_places(self, at: Places, setting: Setting) -> Tensor:
        aps, cost = _aps_less_one(at), self._rank_cost(at.rank, setting)
        if aps.dtype == torch.float32:
            aps = torch.minimum(aps, _visible_beside(cost, aps))
        return aps + cost

    def upper_bound(self, num_classes: int) -> float:
        return 1 + self._largest_lam * max(num_classes - self.k_reg, 0)


def _visible_beside(cost: Tensor, aps: Tensor) -> Tensor:
    """A stand-in for `aps`, which is minus a mass, that float32 does not round away when it is added to `cost`.

    An overconfident model's masses are far below the cost of a rank. The sum would then be the cost alone, and all
    rows would tie at each rank. Float64 tells masses apart down to 2⁻⁵⁴ of the cost. So a mass between 2⁻⁵⁴ and
    2⁻¹⁹ of the cost is replaced by one between 0 and 2⁻¹⁹ of it, in proportion to its logarithm. That keeps the order,
    and any larger mass exceeds its stand-in.
    """
    least, most = 54, 19  # as powers of ½
    log_mass, log_cost = aps.neg().clamp(min=1e-37).log2(), cost.clamp(min=1e-37).log2()
    doublings = log_mass + (least - log_cost)  # from the least mass up to this one
    step = cost * (2**-most / (least - most))  # what each doubling adds
    return -(doublings * step)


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

    def _at_places(self, at: Places, setting: Setting) -> Tensor:
        return at.rank + at.u

    def _traits(self) -> Traits:
        traits = super()._traits()
        traits.rounds_alike = True  # it is one sum
        return traits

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

    def _rank_cost(self, rank: Tensor, setting: Setting) -> Tensor:
        return (rank - 1) * self._lam_in(setting, rank)

    def _at_places(self, at: Places, setting: Setting) -> Tensor:
        top, _, rest = at.leaders()
        later = (at.rank - 2 + at.u) * self._lam_in(setting, top)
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

    def _at_places(self, at: Places, setting: Setting) -> Tensor:
        top, second, rest = at.leaders()
        others = torch.where(at.prob == top, 1, (rest + at.prob).clamp(max=1))  # a tie is exactly 0
        return -torch.where(at.rank <= 1, 1 + (top - second), others)

    def upper_bound(self, num_classes: int) -> float:
        return 1.0
