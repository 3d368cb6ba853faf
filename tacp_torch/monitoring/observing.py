"""From the arguments of an audit to the few numbers that it needs of each row."""

from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.metrics.row_summary import measure_rows
from tacp_torch.monitoring.draws import draws_from_contents
from tacp_torch.ops.counting import is_covered
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.inputs import (
    as_draws,
    as_labelled_rows,
    as_rows,
    as_tensor,
    check_labels,
    check_values,
    labelled_rows,
)
from tacp_torch.support.part import replica
from tacp_torch.support.rowwise import as_groups, as_weights

_CHUNK = 2**22  # logits measured at a time


class Observed(NamedTuple):
    """What the audit needs of N rows, on the CPU."""

    labels: Tensor | None  # K for an unknown class
    groups: Tensor  # places among the predictor's `group_ids`, or zeros
    sizes: Tensor
    covered: Tensor | None
    measures: Tensor  # [N, 2]
    top_class: Tensor


@torch.no_grad()
def observe(
    predictor: ConformalPredictor,
    logits: Tensor,
    labels: Tensor | None,
    u: Tensor | None,
    weights: Tensor | None,
    groups: Tensor | None,
    ignore_index: int | None,
    unknown_index: int | None,
    seed: int,
) -> Observed:
    """Build the rows' sets, as serving does."""
    classes = predictor.thresholds.shape[-1]
    kept: Tensor | slice = slice(None)
    if labels is None:
        values, lead = as_rows(as_tensor("logits", logits), predictor.class_dim, classes)
    else:
        values, labels, lead = as_labelled_rows(logits, labels, predictor.class_dim, classes)
        kept = labelled_rows(labels, ignore_index)
        numbers, labels = torch.arange(len(labels), device=labels.device)[kept], labels[kept]
        unknown = torch.zeros_like(labels, dtype=torch.bool) if unknown_index is None else labels == unknown_index
        check_labels(labels[~unknown], classes, numbers[~unknown])
        labels = labels.masked_fill(unknown, classes).cpu()
        check_values(values[kept], predictor.inputs == "probs", numbers)
    if u is not None:
        u = as_draws(u, lead, values, predictor.thresholds.dtype, True)
    given = u, as_weights(weights, lead, values), as_groups(groups, lead, values)
    u, weights, groups = (None if each is None else each[kept] for each in given)
    values = values[kept]
    if not len(values):
        raise ValueError("There are no rows to audit. Pass `logits` with at least one row that is not ignored.")
    if u is None:
        u = draws_from_contents(values, labels, seed)

    predictor = replica(predictor)  # the user's stays on its device
    predictor.class_dim, predictor.validate_args = -1, True  # unchecked, a NaN would count as covered
    sets = predictor(values, u, weights=weights, groups=groups).cpu()
    covered = None if labels is None else is_covered(sets, labels.clamp(max=classes - 1)) & (labels < classes)
    places = torch.zeros(len(sets), dtype=torch.long, device="cpu")
    if groups is not None and predictor.group_ids is not None:
        places = torch.searchsorted(predictor.group_ids.cpu(), groups.cpu().contiguous())
    step = max(_CHUNK // classes, 1)
    sizes = torch.cat([chunk.sum(-1) for chunk in sets.split(step)])
    parts = [measure_rows(chunk, predictor.inputs == "probs") for chunk in values.split(step)]
    measures, top_class = (torch.cat(pieces).cpu() for pieces in zip(*parts, strict=True))
    return Observed(labels, places, sizes, covered, measures, top_class)
