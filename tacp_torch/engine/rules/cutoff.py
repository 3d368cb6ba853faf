"""The fast path for building sets: if a score rises with rank, a set is all labels above a cutoff.

The definition is then applied to the sorted row, once for each band of classes, and no label needs its own rank.
"""

import math
from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Bands, Calibration
from tacp_torch.engine.rules.definition import excluded
from tacp_torch.engine.rules.graphs import searched_cutoffs, should_search
from tacp_torch.ops.counting import at_most, count_flags
from tacp_torch.ops.placement import may_read
from tacp_torch.ops.sorting import take
from tacp_torch.scores.scored import ScoredPlaces

MOST_BANDS = 8  # with more, it is cheaper to rank every label


def has_cutoffs(method: Method, calibration: Calibration) -> bool:
    return calibration.bands is not None or (method.penalty is None and calibration.thresholds.values.shape[-1] == 1)


def out_below_cutoffs(method: Method, calibration: Calibration, scored: ScoredPlaces) -> Tensor:
    """Bool `[T, n, K]`: the labels that the definition excludes. Labels that tie leave a set together."""
    rows, bands, labels = scored.rows, calibration.bands, None
    if bands is not None:  # they go in front of the trials
        labels = bands.first_class.view(-1, 1, 1, 1)
        calibration = calibration.for_labels(labels)

    def is_out(scores: Tensor, ranks: Any) -> Tensor:
        return excluded(method, calibration, scores, ranks, labels, rows.draws)

    if should_search(rows):
        cutoffs = searched_cutoffs(scored, is_out)
    else:
        count = count_flags(is_out(scored.by_place(), rows.falling_ranks()))[..., None]
        cutoffs = take(rows.rising, (count - 1).clamp_(min=0)).masked_fill_(count == 0, math.nan)  # NaN cuts nothing
    if bands is not None:
        by_band = cutoffs[..., 0].permute(1, 2, 0).expand(-1, -1, bands.first_class.shape[0])
        cutoffs = take(by_band, bands.of_class)
    return at_most(rows.values, cutoffs)


def with_bands(method: Method, calibration: Calibration, may_wait: bool) -> Calibration:
    """`calibration` with its `bands`, if it has a few. They are read from the very tensors that the definition uses."""
    thresholds, penalty = calibration.thresholds, method.penaliser
    if method.scorer.traits.at_places is None or has_cutoffs(method, calibration):
        return calibration
    if not may_read(thresholds.values, may_wait) or (penalty is not None and penalty.class_weights is None):
        return calibration
    by_class = [*thresholds, None if penalty is None else penalty.class_weights]
    by_class.append(None if calibration.weighted is None else calibration.weighted.cell_of_class)
    tables = [part.reshape(-1, part.shape[-1]).cpu().double() for part in by_class if part is not None]
    table = torch.cat([part for part in tables if part.shape[-1] > 1])

    of_class, first_class = table.new_full(table.shape[1:], -1, dtype=torch.long), []
    for band in range(MOST_BANDS):
        first_class.append(int(of_class.argmin()))
        of_class[(table == table[:, first_class[-1], None]).all(0)] = band
        if of_class.min() >= 0:
            device = thresholds.values.device
            return calibration._replace(bands=Bands(of_class.to(device), of_class.new_tensor(first_class).to(device)))
    return calibration
