"""Finding a cutoff without a sort, for the graphs in which a sort is slow or limited."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tacp_torch.ops.placement import sorts_slowly
from tacp_torch.scores import Rows
from tacp_torch.scores.places import Places
from tacp_torch.scores.scored import ScoredPlaces

_WIDE = 256  # with more classes than this, a sort is worth avoiding


def should_search(rows: Rows) -> bool:
    return rows.num_classes > _WIDE and sorts_slowly(rows.values)


def searched_cutoffs(scored: ScoredPlaces, is_out: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """`[..., n, 1]`: the largest input that `is_out` by its score and rank, or NaN if none is.

    Bisection narrows the cutoff down to about a label, and the next two labels above it are then tried. If yet more
    lie that close, they stay in the set.
    """
    rows, softmax = scored.rows, _Softmax(scored.rows)

    def value_is_out(values: Tensor) -> Tensor:
        at = _Pivots(rows, softmax, values)
        return is_out(scored.formula(at), at.rank)

    def as_input(logits: Tensor) -> Tensor:
        return logits.exp() if rows.are_probs else logits

    logits = rows.values.log() if rows.are_probs else rows.values
    top = logits.amax(-1, keepdim=True)
    least = torch.where(logits > -math.inf, logits, top).amin(-1, keepdim=True)
    low, high = least - 1 - least.abs() * 1e-6, top
    for step in range(10 + int(rows.num_classes).bit_length()):
        middle = (low + high) * 0.5
        if step < 8:  # halve the logarithm of the distance from the top, since masked labels may lie very far down
            middle = top + 1 - (top + 1 - low).clamp(max=1e38).sqrt() * (top + 1 - high).sqrt()
        out = value_is_out(as_input(middle))
        low, high = torch.where(out, middle, low), torch.where(out, high, middle)

    cutoffs, largest = as_input(low), rows.values.amax(-1, keepdim=True)
    for _ in range(2):
        label = torch.where(rows.values > cutoffs, rows.values, largest).amin(-1, keepdim=True)
        cutoffs = torch.where(value_is_out(label), label, cutoffs)
    return torch.where(value_is_out(rows.values.amin(-1, keepdim=True)), cutoffs, math.nan)


class _Softmax:
    """The probability that an input would have in each row."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.top = rows, rows.logits.amax(-1, keepdim=True)
        self.total = (rows.logits - self.top).exp().sum(-1, keepdim=True)
        self.probs = self(rows.values)

    def __call__(self, values: Tensor) -> Tensor:
        if self.rows.are_probs and self.rows.temperature is None:
            return values
        return (self.rows.to_logits(values) - self.top).exp() / self.total


class _Pivots(Places):
    """The places that labels with the inputs `values` `[..., n, 1]` would have."""

    def __init__(self, rows: Rows, softmax: _Softmax, values: Tensor) -> None:
        self.rows, self.probs, self._prob = rows, softmax.probs, softmax(values)
        self.below = (rows.values < values).to(values.dtype)

    @property
    def rank(self) -> Tensor:
        return self.rows.num_classes - self.below.sum(-1, keepdim=True)

    @property
    def mass_below(self) -> Tensor:
        return (self.probs * self.below).sum(-1, keepdim=True)

    def leaders(self) -> tuple[Tensor, Tensor, Tensor]:
        best, place = self.probs.topk(2)
        return best[..., :1], best[..., 1:], self.probs.scatter(-1, place[..., :1], 0).sum(-1, keepdim=True)
