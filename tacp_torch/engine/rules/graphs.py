"""The fast path for graphs, which find a cutoff without a sort; and what keeps an exported graph right in float16."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.definition import uses_ranks
from tacp_torch.ops.placement import in_export, sorts_slowly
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


def with_floors(method: Method, calibration: Calibration) -> Calibration:
    """`calibration` with its `floors`, if a set is all labels above some probability. NaN stands for no floor."""
    plain = calibration.weighted is None and method.max_size is None and not uses_ranks(method, calibration)
    log_factors = method.scorer.traits.log_factors
    if not plain or method.are_probs or log_factors is None:
        return calibration
    thresholds = calibration.thresholds.values
    floors = thresholds.neg().log() - log_factors(method.grid.for_score(calibration.settings))
    least = 1e4 * torch.finfo(floors.dtype).tiny  # below this, a probability has too few digits
    return calibration._replace(floors=floors.where((floors > math.log(least)) & (thresholds < -least), math.nan))


def out_in_any_precision(method: Method, calibration: Calibration, rows: Rows, out: Tensor) -> Tensor:
    """`out`, but in an exported graph decided by logarithms wherever those are clear.

    In float32 that changes nothing. It keeps the sets right if the graph is later converted to float16, where small
    probabilities and thresholds underflow.
    """
    if not in_export() or calibration.floors is None:
        return out
    temperature = method.grid.for_score(calibration.settings).get("temperature")
    margin = rows.as_scored(temperature, False, copy=False).logits.log_softmax(-1) - calibration.floors
    return (margin < -1e-4) | (out & ~(margin > 1e-4))
