"""The kernel for a score that rises with rank, whose set is all labels above a cutoff.

The definition is applied to the sorted row, once for each band of classes, and no label needs its own rank.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.rules.definition import Definition
from tacp_torch.engine.rules.dense import Kernel
from tacp_torch.engine.rules.search import searched_cutoffs, should_search
from tacp_torch.ops.counting import at_most, count_flags
from tacp_torch.ops.placement import may_read
from tacp_torch.ops.sorting import take
from tacp_torch.scores.scored import Scored, ScoredPlaces

MOST_BANDS = 8  # with more, it is cheaper to rank every label


class Bands(NamedTuple):
    """Classes that share their threshold and their penalty, so that one of them can stand for all."""

    of_class: Tensor  # [K]
    first_class: Tensor  # [B]


class Cutoff(Kernel):
    """Labels that tie leave a set together. Without `bands`, all classes are alike."""

    def __init__(self, definition: Definition, bands: Bands | None) -> None:
        super().__init__(definition)
        self.bands, self._labels, self._by_band = bands, None, definition
        if bands is not None:  # they go in front of the trials
            self._labels = bands.first_class.view(-1, 1, 1, 1)
            self._by_band = definition.for_labels(self._labels)
        elif definition.limits.values.shape[0] == 1:  # one trial needs no dimension
            self._by_band = definition.with_tensors(definition.settings, definition.limits.at(0))

    def with_definition(self, definition: Definition) -> "Cutoff":
        return Cutoff(definition, self.bands)

    def left_out(self, scored: Scored) -> Tensor:
        assert isinstance(scored, ScoredPlaces)
        cutoffs = self._cutoffs(scored)
        if self.bands is not None:
            by_band = cutoffs[..., 0].permute(1, 2, 0).expand(-1, -1, self.bands.first_class.shape[0])
            cutoffs = take(by_band, self.bands.of_class)
        return at_most(scored.rows.values, cutoffs)

    def _cutoffs(self, scored: ScoredPlaces) -> Tensor:
        """`[..., n, 1]`, by band and trial: the largest input that is out, or else NaN, which cuts none."""
        rows = scored.rows

        def is_out(scores: Tensor, ranks: Any) -> Tensor:
            return self._by_band.excludes(scores, ranks, self._labels, rows.draws)

        if should_search(rows):
            return searched_cutoffs(scored, is_out)
        ranks = rows.falling_ranks() if self.definition.reads_ranks else None
        count = count_flags(is_out(scored.by_place(), ranks)).unsqueeze(-1)
        return take(torch.constant_pad_nd(rows.rising, (1, 0), math.nan), count)


def cutoff_for(definition: Definition, subset_of_class: Tensor | None) -> Cutoff | None:
    """The kernel, if the score allows it and the classes fall into a few bands.

    Bands are read from the very tensors that the definition uses, which waits for the device. Under weights, each
    `subset_of_class` `[K]` will get thresholds of its own.
    """
    penaliser, limits = definition.method.penaliser, definition.limits
    if definition.method.scorer.traits.at_places is None:
        return None
    if penaliser is None and limits.values.shape[-1] == 1:
        return Cutoff(definition, None)
    by_class = [*limits, subset_of_class]
    if penaliser is not None:
        if penaliser.class_weights is None:
            return None
        by_class.append(penaliser.class_weights)
    if not may_read(limits.values, may_wait=True):
        return None
    bands = _bands([part for part in by_class if part is not None and part.shape[-1] > 1], limits.values.device)
    return None if bands is None else Cutoff(definition, bands)


def _bands(by_class: list[Tensor], device: torch.device) -> Bands | None:
    """The classes that agree in all of these tensors `[..., K]`, unless that gives too many bands."""
    table = torch.cat([part.reshape(-1, part.shape[-1]).cpu().double() for part in by_class])
    of_class, first_class = table.new_full(table.shape[1:], -1, dtype=torch.long), []
    for band in range(MOST_BANDS):
        first_class.append(int(of_class.argmin()))
        of_class[(table == table[:, first_class[-1], None]).all(0)] = band
        if of_class.min() >= 0:
            return Bands(of_class.to(device), of_class.new_tensor(first_class).to(device))
    return None
