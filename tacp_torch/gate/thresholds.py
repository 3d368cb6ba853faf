"""From labelled rows to the gate's threshold, in T trials at once. A `mask` `[T, N]` gives each trial its rows."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tacp_torch.gate.binomial import chance_of_at_most
from tacp_torch.gate.odds import Odds, WorstCase, worst_case
from tacp_torch.ops.counting import count_by
from tacp_torch.ops.draws import Seed, Stream, keys
from tacp_torch.ops.memory import chunks
from tacp_torch.quantiles.order import OrderStatistics, conformal_index

ASIDE = 100
"""The rows that give the candidates for `error`, and so cannot test them."""
STARTS = (3, 6, 12, 25)
"""The candidates that get a share of the risk of their own, counted from 1."""
_BYTES = 64  # that hashing or counting needs for each row of a trial


class Terms(NamedTuple):
    """All that a gate's threshold depends on, but for the rows."""

    error: float | None
    confidence: float
    lost: float | None
    group_of_class: Tensor  # int64 [K], from 0, on the CPU
    are_probs: bool
    seed: Seed

    @property
    def num_groups(self) -> int:
        return int(self.group_of_class.max()) + 1

    def groups_of(self, labels: Tensor) -> Tensor:
        """Each row's group. The label K, of an unknown class, gets one more group."""
        return pad(self.group_of_class, (0, 1), value=self.num_groups)[labels]


class Candidates(NamedTuple):
    """Thresholds for `error`, falling, and what each accepts of the rows that test it. All are `[T, 100]`."""

    thresholds: Tensor
    accepted: Tensor
    wrong: Tensor


def thresholds_for(terms: Terms, odds: Odds) -> Tensor:
    """`[2]`: the threshold from all rows, and the one for a graph in float16. +∞ accepts nothing.

    The margins of float16 are too wide for everyday use. Raising a tested threshold by them would not do, since the
    error among accepted rows may rise with it. So float16 gets a test of its own.
    """
    mask = torch.ones_like(odds.hit)[None]
    threshold = _threshold(terms, odds, worst_case(odds, terms.are_probs), mask, -math.inf)
    if terms.are_probs or threshold == math.inf:
        return pad(threshold, (0, 1), value=math.inf)
    rounded = worst_case(odds, terms.are_probs, torch.float16)
    above_refused = rounded.above.masked_fill(odds.log_odds > threshold, -math.inf).max()
    return torch.cat([threshold, _threshold(terms, odds, rounded, mask, float(above_refused))])


def _threshold(terms: Terms, odds: Odds, rows: WorstCase, mask: Tensor, least: float) -> Tensor:
    floor = floor_for_lost(terms, odds, rows, mask).clamp(min=least)
    if terms.error is None:
        return unless_idle(floor, rows, mask)
    return lowest_passed(candidates_of(odds, rows, mask, terms.seed), terms.error, terms.confidence, floor)


def floor_for_lost(terms: Terms, odds: Odds, rows: WorstCase, mask: Tensor) -> Tensor:
    """`[T]`: the largest of the groups' conformal quantiles, or −∞ without that promise."""
    if terms.lost is None:
        return rows.log_odds.new_full((len(mask),), -math.inf)
    sizes = count_by(mask, terms.groups_of(odds.labels), terms.num_groups + 1)
    k = conformal_index(sizes, terms.lost)
    quantiles = rows.log_odds.new_full(k.shape, -math.inf)
    if rows.wrong.any():  # only these need sorting, since the others come first with −∞
        groups = terms.groups_of(odds.labels[rows.wrong])
        ordered = OrderStatistics(rows.log_odds[rows.wrong], mask[:, rows.wrong], groups, terms.num_groups + 1)
        among_wrong = k - (sizes - ordered.counts)
        quantiles = ordered.kth(among_wrong).masked_fill(among_wrong < 1, -math.inf)
    return quantiles.masked_fill(k > sizes, math.inf)[:, :-1].amax(-1)


def unless_idle(floor: Tensor, rows: WorstCase, mask: Tensor) -> Tensor:
    """`floor` `[T]`, or +∞ where none of the trial's rows is over it. Nothing is known of the rows up there."""
    is_used = ((rows.log_odds > floor[:, None]) & mask).any(-1)
    return floor.masked_fill(~is_used, math.inf)


def set_aside(odds: Odds, mask: Tensor, seed: Seed) -> Tensor:
    """The places `[T, 100]` of a random choice among each trial's rows, of which it must have that many.

    A hash of a row alone would set its copies aside together, and one of its place would depend on how the user
    sorted them. So it is of the row's place in the order of `odds_of`, and of its label and whether it is right. The
    seed is mixed with those of all rows, or else everyone would set the same places aside.
    """
    parts = _parts(mask)
    contents = odds.labels.mul(2).add_(odds.hit)
    whole = mask.new_zeros(len(mask), 1, dtype=torch.long)
    for part in parts:
        whole += (keys(contents[part].long(), seed, Stream.GATE) * mask[:, part]).sum(-1, keepdim=True)

    least, places, before = [], [], torch.zeros_like(whole)
    for part in parts:
        numbers = before + mask[:, part].cumsum(-1)
        drawn = keys((contents[part].long() << 32) + numbers, whole, Stream.GATE).masked_fill(~mask[:, part], 2**32)
        found = drawn.topk(min(ASIDE, drawn.shape[-1]), largest=False)
        least.append(found.values)
        places.append(found.indices + part.start)
        before = numbers[:, -1:]
    return torch.cat(places, -1).gather(-1, torch.cat(least, -1).topk(ASIDE, largest=False).indices)


def _parts(mask: Tensor) -> list[slice]:
    """Over the rows of all trials."""
    return chunks(mask.shape[-1], _BYTES * len(mask), mask)


def candidates_of(odds: Odds, rows: WorstCase, mask: Tensor, seed: Seed) -> Candidates:
    if mask.sum(-1).min() <= ASIDE:
        none = mask.new_zeros(len(mask), ASIDE, dtype=torch.long)
        return Candidates(torch.full_like(none, math.inf, dtype=torch.float32), none, none)
    aside = set_aside(odds, mask, seed)
    thresholds = rows.below[aside].sort(descending=True).values
    testing = mask.scatter(-1, aside, False)
    accepted, wrong = torch.zeros_like(aside), torch.zeros_like(aside)
    for part in _parts(mask):
        log_odds = rows.log_odds[part].repeat(len(mask), 1)
        first = torch.searchsorted(-thresholds, -log_odds, right=True)  # the first candidate that accepts each row
        accepted += count_by(testing[:, part], first, ASIDE + 1)[:, :ASIDE]
        wrong += count_by(testing[:, part] & rows.wrong[part], first, ASIDE + 1)[:, :ASIDE]
    return Candidates(thresholds, accepted.cumsum(-1), wrong.cumsum(-1))


def lowest_passed(candidates: Candidates, error: float, confidence: float, floor: Tensor) -> Tensor:
    """`[T]`: the lowest candidate that passes and is not below `floor` `[T]`, or +∞.

    With that `confidence`, all that pass keep the promise. So the choice among them may depend on the same rows.
    """
    p_values = chance_of_at_most(candidates.wrong, candidates.accepted, error).numpy()
    level, passed = np.zeros(len(p_values)), np.zeros(p_values.shape, dtype=bool)
    for place in range(STARTS[0] - 1, ASIDE):
        if place + 1 in STARTS:
            level = level + (1 - confidence) / len(STARTS)
        passed[:, place] = (p_values[:, place] <= level) & (level > 0)
        level = level * passed[:, place]  # handed on, or lost
    usable = torch.from_numpy(passed) & (candidates.thresholds >= floor[:, None])
    return candidates.thresholds.masked_fill(~usable, math.inf).amin(-1)
