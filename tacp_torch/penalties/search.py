"""Which settings of a penalty tuning tries. TACP and sTACP go beyond the paper's grid."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.quantiles import TrueScores
from tacp_torch.quantiles.order import largest_lam

_SOLVED_K_R = (3.0, 1.0, 0.0)  # the ranks at which λ is solved for, unless a grid is given
_WEAKER = (0.01, 0.1, 0.3)  # times the paper's weakest λ
_HANDICAP = 1.25  # CovGap rewards large sets, so a setting stronger than the paper's must cut it by a fifth


class Candidate(NamedTuple):
    """A setting for tuning to try. Its gap counts `handicap` times."""

    lam: float
    k_r: float
    handicap: float = 1.0


class Search:
    """Every pair of `lams` and `k_rs`, which both start with the weakest."""

    def __init__(self, lams: Sequence[float], k_rs: Sequence[float]) -> None:
        self.lams, self.k_rs = lams, k_rs

    def listed(self, aim: str, budgeted: bool) -> list[Candidate]:
        """The settings to try, weakest first."""
        return [Candidate(lam, k_r) for lam, k_r in product(self.lams, self.k_rs)]

    def solved(self, aim: str) -> list[Candidate]:
        """Further settings, whose `lam` is worked out from the rows."""
        return []


class BalancingSearch(Search):
    """The `paper`'s grid, and also no penalty, weaker ones, and the λ that balances head and tail.

    Args:
        frees_k_r: No `k_r` was given, so that it may also be 0.
        has_head: The penalty has a head.
        touches_tail: Tail classes pay too, as under sTACP.
    """

    def __init__(self, paper: Search, *, frees_k_r: bool, has_head: bool, touches_tail: bool) -> None:
        weaker = [paper.lams[0] * share for share in _WEAKER]
        super().__init__([0.0, *weaker, *paper.lams], [*paper.k_rs, 0.0] if frees_k_r else paper.k_rs)
        self.frees_k_r, self.has_head, self.touches_tail = frees_k_r, has_head, touches_tail

    def listed(self, aim: str, budgeted: bool) -> list[Candidate]:
        no_penalty = Candidate(0.0, self.k_rs[0])
        if aim == "head-tail" and self.has_head and not budgeted:  # no grid can balance better than `solved`
            return [no_penalty]
        listed = [no_penalty]
        for lam, k_r in product(self.lams[1:], self.k_rs):
            is_beyond_the_paper = self.frees_k_r and k_r == 0
            listed.append(Candidate(lam, k_r, _handicap(aim) if is_beyond_the_paper else 1.0))
        return listed

    def solved(self, aim: str) -> list[Candidate]:
        if aim == "size":
            return []
        k_rs = self.k_rs
        if self.frees_k_r:
            k_rs = _SOLVED_K_R if aim == "head-tail" else _SOLVED_K_R[-1:]
        return [Candidate(0.0, k_r, _handicap(aim)) for k_r in k_rs]

    def balancing_lam(self, rows: TrueScores, terms: Tensor, head: Tensor, alpha: float, aim: str) -> Tensor:
        """`[G, T, 1]`: the λ at which head and tail are both covered at 1 − α.

        `terms` `[G, 1, N]` are the penalty at λ = 1. The tail's conformal quantile gives a threshold, and λ is then
        a conformal quantile of the head, as in `TailAware`. A penalty that touches the tail moves that threshold, so
        the two steps are repeated.
        """
        in_head, in_tail = rows.mask & head[rows.labels], rows.mask & ~head[rows.labels]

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


def _handicap(aim: str) -> float:
    return _HANDICAP if aim == "class" else 1.0


def _rounded(values: Tensor, bits: int) -> Tensor:
    """`values` to so many significant binary digits, by Veltkamp's splitting, which rounds alike on every device.

    >>> _rounded(torch.tensor([0.0, 1.1, 1.2, 90.0]), bits=3).tolist()
    [0.0, 1.0, 1.25, 96.0]
    """
    values = values.clamp(max=1e20)
    scaled = values * (2.0 ** (1 - bits) / torch.finfo(values.dtype).eps + 1)
    return scaled - (scaled - values)
