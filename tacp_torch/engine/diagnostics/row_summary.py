"""What a calibration remembers of its rows, so that an audit can tell whether new ones look like them."""

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.metrics.row_summary import (
    MOST_CELLS,
    RowSummary,
    measure_rows,
    rows_to_summarise,
    summarise_rows,
    thinned,
)


def row_summary(
    data: CalibrationScores,
    mask: Tensor,
    group_ids: Tensor | None,
    are_probs: bool,
    *,
    rows: int | None = None,
    edges: Tensor | None = None,
) -> RowSummary | None:
    """Of a sample of the rows in `mask` `[N]`. None if there is no sample, or too many groups and classes.

    By default the sample has as many `rows` as it may, and the `edges` are its own.
    """
    num_groups = 1 if group_ids is None else len(group_ids)
    if data.sample is None or num_groups * data.num_classes > MOST_CELLS:
        return None
    values, place = data.sampled(rows_to_summarise(data.num_classes) if rows is None else rows)
    own = data.select(place)
    groups = torch.zeros_like(own.labels)
    if group_ids is not None and own.groups is not None:
        groups = torch.searchsorted(group_ids, own.groups)
    shape = (num_groups, data.num_classes)
    measures, top_class = measure_rows(values, are_probs)
    return summarise_rows(
        measures, top_class, own.labels_with_unknown(), groups, shape, counted=mask[place], edges=edges
    )


def resumed_summary(
    before: RowSummary | None, earlier: Calibration, later: Calibration, data: CalibrationScores
) -> tuple[RowSummary | None, bool]:
    """Of the rows that `later` keeps, and whether it had to leave out all but the youngest, those of `data`.

    `before` is of all rows that `earlier` kept. It counts rows of every age together, so a window that takes from
    some ages and not from others cannot be followed.
    """
    everything, are_probs = torch.ones_like(data.labels, dtype=torch.bool), later.method.are_probs
    if later.kept.ages is None:
        return row_summary(data, everything, later.group_ids, are_probs), False
    old_rows, new_rows = int(later.kept.used.sum()) - len(everything), len(everything)
    lost_an_age = earlier.kept.ages is not None and old_rows < int(earlier.kept.used.sum())
    if before is None or lost_an_age or not before.predicted.any():
        return row_summary(data, everything, later.group_ids, are_probs), True

    # Old and new rows are sampled at one rate, so that each has its share.
    old_sample = int(before.predicted.sum())
    rate = min(1, old_sample / old_rows, rows_to_summarise(data.num_classes) / new_rows)
    edges = before.edges.to(everything.device)
    new = row_summary(data, everything, later.group_ids, are_probs, rows=max(round(rate * new_rows), 1), edges=edges)
    if new is None:
        return None, False
    old = thinned(before, rate * old_rows / old_sample)
    places = data.labels.new_zeros(1)
    if earlier.group_ids is not None and later.group_ids is not None:
        places = torch.searchsorted(later.group_ids, earlier.group_ids)
    counts = (own.index_add(0, places, other.to(own)) for own, other in zip(new[1:], old[1:], strict=True))
    return RowSummary(edges, *counts), False
