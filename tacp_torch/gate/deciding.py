"""From a batch and a threshold to the rows that are accepted."""

import math

import torch
from torch import Tensor

from tacp_torch.gate.odds import NEGLIGIBLE, certainty
from tacp_torch.ops.memory import chunks, is_small
from tacp_torch.ops.placement import can_check, in_graph, may_read
from tacp_torch.ops.rows import broken
from tacp_torch.ops.seal import Seal
from tacp_torch.support.inputs import check_values, not_probabilities, warn_if_served_probs, working_dtype

_BYTES = 16  # that a decision needs for each logit


def exceed(values: Tensor, threshold: Tensor, are_probs: bool) -> Tensor:
    """Bool `[n]`: whether the log-odds of `values` `[n, K]` exceed `threshold`. This defines a decision.

    They do if the other labels' probabilities sum to less than a bound, the top one's over eᵗ. Finding the top label
    would be slow. So every label is cut to the bound, which changes no decision and leaves the top one a share that
    is known, and too small to round the others away.

    >>> probs = torch.tensor([[0.8, 0.1, 0.1], [0.7, 0.3, 0.0]])
    >>> exceed(probs, torch.tensor(3.0).log(), are_probs=True).tolist()
    [True, False]
    """
    top, most = values.amax(-1, keepdim=True), certainty(are_probs)
    finite = threshold.clamp(NEGLIGIBLE, most)
    log_bound = (top.log() if are_probs else top) - finite

    if are_probs:
        bound = log_bound.exp()
        accepted = values.minimum(bound).sum(-1, keepdim=True) < bound + top.minimum(bound)
    else:
        shares = (values - log_bound).clamp(NEGLIGIBLE, 0.0).exp_()  # a NaN stays, and so is never under the bound
        accepted = shares.sum(-1, keepdim=True) - (top - log_bound).clamp(max=0.0).exp() < 1
    if in_graph():  # a runtime need not pass a NaN on
        accepted = accepted & ~broken(values)
    return accepted[:, 0] & (threshold < most)


class Shortcut:
    """`exceed` on logits in a third of its operations, for a threshold that was read beforehand."""

    def __init__(self, limits: Tensor) -> None:
        self.seal, self.threshold = Seal(limits), float(limits[0])
        self._least_top = limits[0].sigmoid()
        self._most_others = 1 / (1 + math.exp(self.threshold))
        self._twice = limits.new_full((), 2 * self._most_others)

    def exceed(self, logits: Tensor) -> Tensor:
        if self.threshold < 1:  # only nearer to 1 does a probability lose the digits that matter
            return logits.softmax(-1).amax(-1).gt(self._least_top)
        return logits.softmax(-1).clamp_max_(self._most_others).sum(-1).lt(self._twice)


def shortcut_for(limits: Tensor, are_probs: bool) -> Shortcut | None:
    """For a threshold that a softmax can hold. This waits for the device."""
    if are_probs or not limits.numel() or not may_read(limits, may_wait=True):
        return None
    return Shortcut(limits) if abs(float(limits[0])) < -NEGLIGIBLE else None


def decide(values: Tensor, limits: Tensor, shortcut: Shortcut | None, are_probs: bool, validate: bool) -> Tensor:
    """Bool `[n]`: the rows of `values` `[n, K]` that are accepted. To `validate` them takes one wait for the device."""
    if not can_check(values):  # a graph takes the rows whole, and follows the buffer
        return _decide(values, limits, None, are_probs, checked=False)
    if validate:
        _check(values, are_probs, shortcut)
    if shortcut is not None and not shortcut.seal.holds(limits):
        shortcut = None
    if is_small(_BYTES * values.numel()):
        return _decide(values, limits, shortcut, are_probs, validate)
    parts = chunks(values.shape[0], _BYTES * values.shape[1], values)
    return torch.cat([_decide(values[part], limits, shortcut, are_probs, validate) for part in parts])


def _decide(values: Tensor, limits: Tensor, shortcut: Shortcut | None, are_probs: bool, checked: bool) -> Tensor:
    if values.dtype != torch.float32:
        values = values.to(working_dtype(values))
    accepted = exceed(values, limits[0], are_probs) if shortcut is None else shortcut.exceed(values)
    if are_probs and not checked:
        return accepted & ~not_probabilities(values)
    return accepted


def _check(values: Tensor, are_probs: bool, shortcut: Shortcut | None) -> None:
    """Good input costs one pass and one wait. Only what looks suspicious is looked at again."""
    if are_probs:
        total = values.new_zeros((), dtype=torch.float32).masked_fill_(not_probabilities(values).any(), math.nan)
    else:
        total = values.amax(-1).float().sum()  # not finite after a NaN, a +∞ or a row of −∞
    overwritten = None if shortcut is None else shortcut.seal.differences()
    if overwritten is not None:
        total = total.masked_fill(overwritten.any(), math.nan)
    tops = float(total)
    if not math.isfinite(tops):
        check_values(values, are_probs)
        if shortcut is not None and overwritten is not None and overwritten.any():
            shortcut.seal.is_broken = True
    elif not are_probs and 0 <= tops <= 1.01 * values.shape[0]:
        warn_if_served_probs(values, "the gate")
