"""What a calibration remembers of its rows, so that an audit can tell whether new ones look like them."""

import torch
from torch import Tensor

from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.metrics.row_summary import MOST_CELLS, RowSummary, measure_rows, rows_to_summarise, summarise_rows


def row_summary(data: CalibrationScores, mask: Tensor, group_ids: Tensor | None, are_probs: bool) -> RowSummary | None:
    """Of a sample of the rows in `mask` `[N]`. None if there is no sample, or too many groups and classes."""
    num_groups = 1 if group_ids is None else len(group_ids)
    if data.sample is None or num_groups * data.num_classes > MOST_CELLS:
        return None
    values, place = data.sampled(rows_to_summarise(data.num_classes))
    own = data.select(place)
    groups = torch.zeros_like(own.labels)
    if group_ids is not None and own.groups is not None:
        groups = torch.searchsorted(group_ids, own.groups)
    shape = (num_groups, data.num_classes)
    return summarise_rows(
        *measure_rows(values, are_probs), own.labels_with_unknown(), groups, shape, counted=mask[place]
    )
