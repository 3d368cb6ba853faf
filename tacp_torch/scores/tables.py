"""The scores of a chunk of rows, computed once and then looked up.

Calibration, prediction and counting all read one table, which is why they agree bit for bit. A table is
`[n, K]`, or `[S, n, K]` for S settings of the score; comparing with `limits` `[T]` needs the former.
"""

import torch
from torch import Tensor

from tacp_torch.kernels import compare, sort_values, take
from tacp_torch.rows import Rows


class Table:
    """Scores by label."""

    def __init__(self, rows: Rows, entries: Tensor) -> None:
        self.rows = rows
        self.entries = entries

    def values(self) -> Tensor:
        """The scores of all labels."""
        return self.entries

    def at(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The scores and the ranks of `labels` `[n, M]`."""
        return take(self.entries, labels), self.rows._to_ranks(self.rows._places_at(labels))

    def at_most(self, limits: Tensor) -> Tensor:
        """Bool `[T, n, K]`: the labels that score at most each limit."""
        return compare(self.entries, limits[:, None, None])

    def count_at_most(self, limits: Tensor) -> Tensor:
        """`at_most(limits).sum(-1)`, without building it."""
        return torch.searchsorted(sort_values(self.entries), self._per_row(limits), right=True).T

    def _per_row(self, limits: Tensor) -> Tensor:
        return limits.expand(self.entries.shape[0], -1).contiguous()


class RankTable(Table):
    """Scores that rise with rank, negated and listed from the least likely label up.

    A set is then all labels above some logit, so no label's own rank has to be found.
    """

    _by_label: Tensor | None = None

    def values(self) -> Tensor:
        if self._by_label is None:
            self._by_label = -self.entries.gather(-1, self.rows._places.expand(self.entries.shape))
        return self._by_label

    def at(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        places = self.rows._places_at(labels)
        return -take(self.entries, places), self.rows._to_ranks(places)

    def at_most(self, limits: Tensor) -> Tensor:
        left_out, best_left_out = self._cut(limits)
        cutoff = best_left_out.masked_fill_(left_out == 0, torch.nan)  # nothing is at most NaN, not even -inf
        return compare(self.rows._values, cutoff.T[..., None]).logical_not_()

    def count_at_most(self, limits: Tensor) -> Tensor:
        left_out, best_left_out = self._cut(limits)
        with_ties = torch.searchsorted(self.rows._rising, best_left_out, right=True)
        return (self.rows.num_classes - with_ties.mul_(left_out.clamp_(max=1))).T

    def _cut(self, limits: Tensor) -> tuple[Tensor, Tensor]:
        """`[n, T]`: how many places score above each limit, and the largest logit among them."""
        left_out = torch.searchsorted(self.entries, self._per_row(-limits))
        return left_out, self.rows._rising.gather(-1, (left_out - 1).clamp_(min=0))
