"""The log-odds of a row's top label against all others, as calibration sees them.

Another device, batch or graph rounds them differently. So calibration gives each row a margin, and takes the worst
case within it: a wrong row counts as if its log-odds were higher, and a right one as if they were lower. Whatever
threshold passes on those terms keeps its promise under any rounding, and is served as it is.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tacp_torch.ops.memory import chunks
from tacp_torch.ops.rows import broken, top_classes
from tacp_torch.support.inputs import not_probabilities, working_dtype

_CERTAIN_LOGITS = 10_000.0
_CERTAIN_PROBS = 70.0  # the others then sum to 4e-31, and some devices take far less than that for 0
NEGLIGIBLE = -64.0  # no row has lower log-odds, and so small a power of e changes no sum


def certainty(are_probs: bool) -> float:
    """The log-odds of a probability of 1. All rows that have more tie with it."""
    return _CERTAIN_PROBS if are_probs else _CERTAIN_LOGITS


class Odds(NamedTuple):
    """What is kept of N labelled rows. Each tensor is `[N]`, on the CPU."""

    log_odds: Tensor
    lead: Tensor  # of the top logit over the second
    size: Tensor  # of the top logit
    hit: Tensor  # whether the first of the top labels is the true one
    labels: Tensor  # int32, and K for an unknown class
    num_classes: int


class WorstCase(NamedTuple):
    """N rows at the worst that rounding can do to them."""

    wrong: Tensor  # also if another label ties with the true one for the top, since either may be served
    log_odds: Tensor  # raised for a wrong row, and lowered for a right one
    below: Tensor  # a threshold under which the row is surely accepted, with all that tie with it
    above: Tensor  # one under which it surely is not


def odds_of(values: Tensor, labels: Tensor, rows: Tensor, are_probs: bool) -> Odds:
    """Of the `rows` `[N]` of `values`, whose `labels` are `[N]`.

    They come in an order that follows from their contents alone. A broken row counts as wrong, and as the least sure.
    """
    found = values.new_empty(3, len(rows), dtype=torch.float32)
    hit = torch.empty_like(rows, dtype=torch.bool)
    for part in chunks(len(rows), 24 * values.shape[-1], values):
        logits = values[rows[part]].to(working_dtype(values))  # a copy
        unusable = not_probabilities(logits) if are_probs else broken(logits)[:, 0]
        top_class = top_classes(logits)
        if are_probs:
            logits.log_()
        found[:, part] = _measure(logits, top_class).masked_fill_(unusable, 0)
        found[0, part].masked_fill_(unusable, -_CERTAIN_LOGITS)
        hit[part] = (top_class[:, 0] == labels[part]) & ~unusable
    log_odds, lead, size = found.cpu()
    log_odds.clamp_(max=2 * certainty(are_probs))
    hit, labels = hit.cpu(), labels.to("cpu", torch.int32, copy=True)
    order = torch.from_numpy(np.lexsort([hit.numpy(), labels.numpy(), log_odds.numpy()]))  # the last key comes first
    for field in (log_odds, lead, size, hit, labels):
        field.copy_(field[order])  # one at a time, to save memory
    return Odds(log_odds, lead, size, hit, labels, values.shape[-1])


def _measure(logits: Tensor, top_class: Tensor) -> Tensor:
    """`[3, n]`: the log-odds, the lead and the size of `logits` `[n, K]`, which are overwritten."""
    top = logits.gather(-1, top_class)
    others = logits.scatter_(-1, top_class, -math.inf)
    second = others.amax(-1, keepdim=True).clamp_(min=torch.finfo(logits.dtype).min)  # all may be masked
    spread = others.sub_(second).clamp_(min=NEGLIGIBLE).exp_().sum(-1, keepdim=True).log_()
    lead = top - second
    return torch.cat([lead - spread, lead, top.abs()], -1).T


def worst_case(odds: Odds, are_probs: bool, precision: torch.dtype = torch.float32) -> WorstCase:
    """The rows of `odds`, if their logits and a decision's arithmetic are rounded to `precision`."""
    if precision == torch.float16:  # half a step for each logit, and for each operation on them
        margin = 2**-10 * (1.5 * odds.size + 2 * odds.log_odds.abs() + 16)
    else:  # a few steps for the logits, which vary with the batch, and many for the operations on them
        margin = 2**-21 * odds.size + 2**-16 * (odds.log_odds.abs() + 4)
    most = certainty(are_probs)
    wrong = ~odds.hit | (odds.lead <= margin)
    margin += 2**-23 * odds.num_classes  # a softmax adds its terms one by one, and equal ones all round the same way
    above = (odds.log_odds + margin).clamp_(max=most)
    lowered = (odds.log_odds - margin).clamp_(max=most)
    below = (odds.log_odds - 2 * margin).clamp_(max=most * (1 - 2**-8))
    return WorstCase(wrong, torch.where(wrong, above, lowered), below, above)
