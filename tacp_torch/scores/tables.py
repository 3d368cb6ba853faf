"""The scores of a chunk of rows, computed once and then looked up.

Calibration, prediction and counting all read one table, which is why they agree bit for bit. A table is
`[n, K]`, or `[S, n, K]` for S settings of the score; comparing with `limits` `[T, 1]` needs the former.
"""

import numpy as np
import torch
from torch import Tensor

from tacp_torch.kernels import compare, count_band, count_up_to, on_host, take
from tacp_torch.rows import Rows


class Table:
    """Scores by label."""

    undefined: Tensor | None = None  # where a user's score gave NaN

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
        return compare(self.entries, limits[..., None])

    def count_at_most(self, limits: Tensor) -> Tensor:
        """`at_most(limits).sum(-1)`, without building it."""
        return count_up_to(self.entries[None], limits.T)[0]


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
        if limits.shape[0] == 1 and on_host(limits):
            return torch.from_numpy(self._above_cutoff(-limits.numpy()[0, 0])[None])
        left_out, best_left_out = self._cut(limits[:, 0])
        cutoff = best_left_out.masked_fill_(left_out == 0, torch.nan)  # nothing is at most NaN, not even -inf
        return compare(self.rows._values, cutoff.T[..., None]).logical_not_()

    def count_at_most(self, limits: Tensor) -> Tensor:
        classes, limits = self.rows.num_classes, limits[:, 0]
        if not on_host(limits):
            return (classes - self._first_inside(limits)).T
        # Only the few places between the widest set and the narrowest need a look. Each takes the score of the
        # first place that it ties with.
        start, stop = self._first_inside(torch.stack([limits.max(), limits.min()])).numpy().T
        widths = (stop - start).clip(min=0)
        row = np.repeat(np.arange(len(widths)), widths)
        place = np.arange(len(row)) + np.repeat(start - (widths.cumsum() - widths), widths) + row * classes
        rising = self.rows._rising.numpy().ravel()
        first = np.maximum.accumulate(place * ((rising[place] != rising[place - 1]) | (place == row * classes)))
        return count_band(classes - stop, row, -self.entries.numpy().ravel()[first], limits.numpy())

    def _above_cutoff(self, least: np.floating) -> np.ndarray:
        """`at_most` for one limit, negated, in NumPy, whose calls cost less."""
        logits, rising, entries = self.rows._values.numpy(), self.rows._rising.numpy(), self.entries.numpy()
        if len(entries) == 1:
            left_out = entries[0].searchsorted(least)
            return logits > rising[0, left_out - 1] if left_out else np.ones(logits.shape, bool)
        left_out = torch.searchsorted(self.entries, torch.from_numpy(np.full((len(entries), 1), least))).numpy()[:, 0]
        sets = logits > rising[np.arange(len(entries)), left_out - 1][:, None]
        sets[left_out == 0] = True
        return sets

    def _first_inside(self, limits: Tensor) -> Tensor:
        """`[n, T]`: the place from which labels are in the set, past any that tie with one left out."""
        left_out, best_left_out = self._cut(limits)
        return torch.searchsorted(self.rows._rising, best_left_out, right=True).mul_(left_out.clamp_(max=1))

    def _cut(self, limits: Tensor) -> tuple[Tensor, Tensor]:
        """`[n, T]`: how many places score above each limit, and the largest logit among them."""
        left_out = torch.searchsorted(self.entries, limits.neg().expand(self.entries.shape[0], -1).contiguous())
        return left_out, self.rows._rising.gather(-1, (left_out - 1).clamp_(min=0))
