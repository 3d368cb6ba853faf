"""How TACP and sTACP search beyond the paper's grid: weaker penalties, rank 0, and the λ that balances."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tacp_torch.penalties.base import Candidate, Penalty
from tacp_torch.quantiles import TrueScores
from tacp_torch.quantiles.order import largest_lam
from tacp_torch.scores import Score
from tacp_torch.support.part import is_built_in

_SOLVED_K_R = (3.0, 1.0, 0.0)  # the ranks at which λ is solved for, unless a grid is given
_WEAKER = (0.01, 0.1, 0.3)  # times the paper's weakest λ
_HANDICAP = 1.25  # CovGap rewards large sets, so a setting stronger than the paper's must cut it by a fifth


class BalancedPenalty(Penalty):
    """A penalty whose λ can be solved for. That happens only if no grid is given, and the formula is ours."""

    touches_tail = False

    @property
    def _goes_beyond(self) -> bool:
        return self.lam is None and not self.is_users_own and is_built_in(type(self).default_lam)

    def tunable_values(self, score: Score) -> dict[str, Sequence[float]]:
        paper = super().tunable_values(score)
        if not self._goes_beyond:
            return paper
        lam = [0.0, *(paper["lam"][0] * share for share in _WEAKER), *paper["lam"]]
        return {"lam": lam, "k_r": [*paper["k_r"], 0.0] if self.k_r is None else paper["k_r"]}

    def search(self, score: Score, aim: str, budgeted: bool) -> tuple[list[Candidate], list[Candidate]]:
        listed, solved = super().search(score, aim, budgeted)
        if not self._goes_beyond:
            return listed, solved
        handicap = _HANDICAP if aim == "class" else 1.0
        listed = listed[:1] + [each for each in listed if each.lam]  # no penalty, once
        if self.k_r is None:
            listed = [each._replace(handicap=handicap) if each.k_r == 0 else each for each in listed]
        if aim == "head-tail" and self.head is not None and not budgeted:  # no grid can balance better
            listed = listed[:1]
        if aim != "size":
            default = _SOLVED_K_R if aim == "head-tail" else _SOLVED_K_R[-1:]
            solved = [Candidate(0.0, k_r, handicap) for k_r in (default if self.k_r is None else self._k_rs)]
        return listed, solved

    def balancing_lam(self, rows: TrueScores, u: Tensor, head: Tensor, k_r: Tensor, alpha: float, aim: str) -> Tensor:
        """`[G, T, 1]`: the λ at which head and tail are both covered at 1 − α, for each `k_r` `[G, 1, 1]`.

        The tail's conformal quantile gives a threshold, and λ is then a conformal quantile of the head, as in
        `TailAware`. A penalty that touches the tail moves that threshold, so the two steps are repeated.
        """
        in_head, in_tail = rows.mask & head[rows.labels], rows.mask & ~head[rows.labels]
        terms = self.weighted_term(rows.ranks, rows.labels, u, k_r.new_ones(()), k_r)

        def quantile(values: Tensor, mask: Tensor) -> Tensor:
            """With too few rows the largest value stands in, since tuning promises nothing."""
            ordered = replace(rows, scores=values, mask=mask).ordered()
            return ordered.kth(rows.index(ordered.counts, alpha).minimum(ordered.counts))

        def balanced(penalised: Tensor) -> Tensor:
            borne = largest_lam(rows.scores, terms, quantile(penalised, in_tail))
            # No λ is too large if the free ranks already cover the head. Take one that leaves it only those.
            most = 2 * (borne.nan_to_num(0, 0, 0) * in_head).amax(-1, keepdim=True)
            return torch.minimum(-quantile(-borne, in_head), most).clamp_(min=0)

        lam = balanced(rows.scores)
        if not self.touches_tail:
            return lam
        for _ in range(2):
            lam = balanced(rows.scores + terms * lam)
        return _rounded(lam, bits=3 if aim == "class" else 5)  # trials that share a λ share a pass over all labels


def _rounded(values: Tensor, bits: int) -> Tensor:
    """`values` to so many significant binary digits, by Veltkamp's splitting, which rounds alike on every device.

    >>> _rounded(torch.tensor([0.0, 1.1, 1.2, 90.0]), bits=3).tolist()
    [0.0, 1.0, 1.25, 96.0]
    """
    values = values.clamp(max=1e20)
    scaled = values * (2.0 ** (1 - bits) / torch.finfo(values.dtype).eps + 1)
    return scaled - (scaled - values)
