"""Scores of a label's own probability. They need no sort."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tacp_torch.scores.base import Score
from tacp_torch.scores.rows import Rows
from tacp_torch.scores.scorer import Setting, Traits
from tacp_torch.support.arguments import PerClass, Tunable, grid_values, per_class

GAMMAS = tuple(step / 4 for step in range(13))


class LAC(Score):
    """The least ambiguous set-valued classifier (Sadinle, Lei and Wasserman, 2019): 1 − p_y.

    With calibrated probabilities it gives the smallest sets on average.

    >>> LAC()(torch.tensor([0.5, 0.3, 0.2]).log())
    tensor([0.5000, 0.7000, 0.8000])
    """

    offset = 1.0

    def __init__(self, *, temperature: Tunable = 1.0) -> None:
        super().__init__(randomized=False, temperature=temperature)

    def compute(self, rows: Rows) -> Tensor:
        probs = rows.probs
        return -probs if probs is rows.values else probs.neg_()

    def upper_bound(self, num_classes: int) -> float:
        return 1.0

    def _traits(self) -> Traits:
        traits = super()._traits()
        traits.is_mass, traits.log_factors = True, self._log_factors
        return traits

    def _log_factors(self, setting: Setting, like: Tensor) -> Tensor:
        return like.new_zeros(1)


class PAS(Score):
    """The prevalence-adjusted softmax (Ding, Fermanian and Salmon, arXiv 2507.06867): −w_y · p_y / π_y^γ.

    Dividing by the training frequency π_y lets rare classes into the sets sooner. The authors fix γ = 1, and
    γ = 0 gives LAC's sets. Coverage stays marginal, 1 − α, for any γ and weights.

    Args:
        class_counts: The training set's counts or frequencies. A 0 is raised to the smallest positive count.
        gamma: A number, a grid, or None for 0 to 3 in steps of 0.25. Tuning minimises CovGap.
        weights: How much each class matters, `[K]`. By default all are 1.

    >>> PAS([60, 30, 10])(torch.tensor([0.5, 0.3, 0.2]).log())
    tensor([-0.8333, -1.0000, -2.0000])
    """

    rarity: Tensor
    log_weights: Tensor

    def __init__(
        self,
        class_counts: PerClass,
        *,
        gamma: Tunable = 1.0,
        weights: PerClass | None = None,
        temperature: Tunable = 1.0,
    ) -> None:
        super().__init__(randomized=False, temperature=temperature)
        counts = per_class("class_counts", class_counts)
        factors = np.ones_like(counts) if weights is None else per_class("weights", weights)
        if len(factors) != len(counts):
            raise ValueError(f"`weights` has {len(factors)} entries and `class_counts` {len(counts)}. Match them.")
        self.class_counts = tuple(counts.tolist())
        self.num_classes = len(counts)
        self.gamma = gamma
        self._gammas = grid_values("gamma", gamma) or GAMMAS
        raised = counts.clip(min=counts[counts > 0].min())
        self._constant("rarity", torch.tensor(np.log(raised.sum() / raised).tolist(), dtype=torch.float32))
        with np.errstate(divide="ignore"):
            self._constant("log_weights", torch.tensor(np.log(factors).tolist(), dtype=torch.float32))

    def compute(self, rows: Rows, gamma: Tensor) -> Tensor:
        return rows.probs * self._log_factors({"gamma": gamma}, rows.values).exp().neg()

    def upper_bound(self, num_classes: int) -> float:
        return 0.0

    def grid(self) -> dict[str, Sequence[float]]:
        return {"gamma": self._gammas}

    def _traits(self) -> Traits:
        traits = super()._traits()
        traits.is_mass, traits.log_factors = True, self._log_factors
        if self.gamma is None:
            traits.open_ends["gamma"] = GAMMAS[-1:]
        return traits

    def _log_factors(self, setting: Setting, like: Tensor) -> Tensor:
        """log(w / π^γ) of each class, capped so that it cannot overflow."""
        gamma = setting["gamma"]
        return (gamma * self.rarity.to(like.device) + self.log_weights.to(like.device)).clamp(max=87)
