"""What a rank penalty is, and how to write one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tacp_torch.penalties.penaliser import Penaliser, UsersPenaliser
from tacp_torch.penalties.search import Search
from tacp_torch.scores import Score
from tacp_torch.support.arguments import Tunable, grid_values
from tacp_torch.support.inputs import working_dtype
from tacp_torch.support.part import Part, has_own_formula

K_R = tuple(float(rank) for rank in range(1, 16))


class Penalty(Part):
    """The base of all penalties: a label scores s + lam · `compute(...)`. A subclass needs only `compute`.

    Any fixed penalty keeps the quantile's guarantee, and so does one tuned with `tuning="holdout"`.

    Args:
        lam: The strength: a number, a grid, or None for `default_lam`. With None, `TACP` and `SoftTACP` can also
            take no penalty, weaker ones, and the very value that balances head and tail on the tuning rows.
        k_r: The last rank that goes free: a number, a grid, or None for 1 to 15. If `lam` is None too, `TACP` and
            `SoftTACP` can also take 0.
        randomized: Whether `u` is a uniform draw. If not, it is 0.

    Attributes:
        head: Bool `[K]`, or None. With a head, tuning minimises the head-tail gap; without, CovGap.
        num_classes: The K that the penalty was built for, if any.

    >>> class EvenClasses(Penalty):
    ...     def compute(self, ranks, labels, u, k_r):
    ...         return (labels % 2 == 0) * (ranks - k_r).clamp(min=0)
    >>> EvenClasses(lam=0.5, k_r=1)(torch.tensor([1.0, 2.0, 3.0]))
    tensor([0., 0., 1.])
    """

    head: Tensor | None
    num_classes: int | None = None

    def __init__(self, *, lam: Tunable = None, k_r: Tunable = None, randomized: bool = False) -> None:
        super().__init__()
        self.lam = lam
        self.k_r = k_r
        self.randomized = bool(randomized)
        self._lams = grid_values("lam", lam)
        self._k_rs = (grid_values("k_r", k_r) or K_R)[::-1]
        self.register_buffer("head", None, persistent=False)

    def compute(self, ranks: Tensor, labels: Tensor, u: Tensor, k_r: Tensor) -> Tensor:
        """The finite, non-negative penalty before `lam`, which must not fall as `ranks` or `u` grow.

        The arguments broadcast against each other, in shapes that vary from call to call, so work entry by
        entry. `labels` are int64 class indices, and the others floats. Avoid `pow` with a fractional exponent:
        on a CPU its rounding depends on an entry's place.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `compute(self, ranks, labels, u, k_r)`.")

    def default_lam(self, score: Score) -> Sequence[float]:
        """The paper's grid of `lam` for a score of that `scale`. If overridden, it is all that `lam=None` tries."""
        return (1, 2, 3, 4, 5) if score.scale == "rank" else (0.001, 0.01, 0.02, 0.05, 0.1, 0.5, 1)

    def forward(self, ranks: Tensor, u: Tensor | None = None) -> Tensor:
        """The penalty `[..., K]` of labels with these `ranks` `[..., K]`, for a fixed `lam` and `k_r`."""
        if self._lams is None or len(self._lams) > 1 or len(self._k_rs) > 1:
            raise ValueError("`lam` or `k_r` is left to tuning. Fix both, or use `predictor.scores(logits)`.")
        ranks = ranks.to(working_dtype(ranks))
        if u is None:
            u = torch.rand_like(ranks[..., 0]) if self.randomized else ranks.new_zeros(())
        u = torch.as_tensor(u).to(ranks)[..., None]
        labels = torch.arange(ranks.shape[-1], device=ranks.device)
        lam, k_r = ranks.new_full((), self._lams[0]), ranks.new_full((), self._k_rs[0])
        return penaliser_of(self).term(ranks, labels, u, lam, k_r)

    def _penaliser(self) -> Penaliser:
        return Penaliser(self)

    def _search(self, score: Score) -> Search:
        return Search(self._lams or sorted(map(float, self.default_lam(score))), self._k_rs)


def penaliser_of(penalty: Penalty) -> Penaliser:
    return UsersPenaliser(penalty) if has_own_formula(penalty) else penalty._penaliser()


def search_of(penalty: Penalty, score: Score) -> Search:
    return penalty._search(score)
