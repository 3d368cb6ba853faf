"""From logits to the few numbers that an audit needs of each row."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.metrics.row_summary import measure_rows
from tacp_torch.monitoring.columns import Columns, Given, read_columns
from tacp_torch.monitoring.cuts import Cut, completions, find_cut, fullest, without_filling
from tacp_torch.monitoring.draws import draws_from_contents
from tacp_torch.ops.counting import is_covered
from tacp_torch.ops.rows import broken
from tacp_torch.predictor import ConformalPredictor, as_logits
from tacp_torch.support.inputs import as_labelled_rows, as_rows, check_values, not_probabilities
from tacp_torch.support.part import replica

_CHUNK = 2**22  # logits measured at a time


class Looks(NamedTuple):
    """What drift is tested on, for n rows."""

    measures: Tensor  # [n, 2]
    least_measures: Tensor  # those that the whole rows could have, if these were cut
    top_class: Tensor
    groups: Tensor  # places among the predictor's `group_ids`, or zeros


class Observed(NamedTuple):
    """What an audit needs of the n rows that are not ignored, on the CPU."""

    labels: Tensor | None  # K for an unknown class
    groups: Tensor  # places among the predictor's `group_ids`, or zeros
    sizes: Tensor
    covered: Tensor | None
    ignored: int
    looks: Looks | None = None
    unlabelled: Looks | None = None  # of those ignored rows that may be requests
    cut: Cut | None = None
    surely_covered: Tensor | None = None  # whatever the cut hides
    possibly_covered: Tensor | None = None


@torch.no_grad()
def observe_logits(predictor: ConformalPredictor, logits: Any, given: Given, seed: int) -> Observed:
    """Build the rows' sets, as serving does."""
    classes, are_probs = predictor.thresholds.shape[-1], predictor.inputs == "probs"
    logits, labels = as_logits(predictor, logits), None
    if given.labels is None:
        values, lead = as_rows(logits, predictor.class_dim, classes)
    else:
        values, labels, lead = as_labelled_rows(logits, given.labels, predictor.class_dim, classes)
    columns = read_columns(predictor, given, labels, lead, values)

    unlabelled, numbers = None, (~columns.ignored).nonzero()[:, 0]
    ignored = len(values) - len(numbers)
    cut = find_cut(values[numbers] if ignored else values, are_probs, predictor.calibration.row_summary)
    if cut is not None:
        values = without_filling(values, cut, are_probs)
    if ignored:
        requests = _possible_requests(values, columns, lead, are_probs, given.may_be_padding)
        if requests.any():
            unlabelled = _looks(values[requests], columns.places[requests], are_probs, cut)
        values, columns = values[numbers], columns.select(numbers)
    check_values(values, are_probs, numbers)
    if columns.u is None:
        columns = columns._replace(u=draws_from_contents(values, columns.labels, seed))

    predictor = replica(predictor)  # the user's stays on its device
    predictor.class_dim, predictor.validate_args = -1, True  # unchecked, a NaN would count as covered
    rows = observed(_sets(predictor, values, columns), columns, ignored)
    if cut is not None and not cut.is_rounding and rows.covered is not None:
        covers = torch.cat([rows.covered[None], _covers_behind_cut(predictor, values, columns)])
        rows = rows._replace(surely_covered=covers.all(0), possibly_covered=covers.any(0))
    return rows._replace(looks=_looks(values, columns.places, are_probs, cut), unlabelled=unlabelled, cut=cut)


def observed(sets: Tensor, columns: Columns, ignored: int) -> Observed:
    """Of rows with these `sets` `[n, K]`, apart from their logits."""
    sizes = torch.cat([chunk.sum(-1) for chunk in sets.split(_rows_at_a_time(sets))]).cpu()
    if columns.labels is None:
        return Observed(None, columns.places.cpu(), sizes, None, ignored)
    covered = _covers(sets, columns.labels)
    rows = Observed(columns.labels.cpu(), columns.places.cpu(), sizes, covered, ignored)
    return rows._replace(surely_covered=covered, possibly_covered=covered)


def _possible_requests(
    values: Tensor, columns: Columns, lead: torch.Size, are_probs: bool, may_be_padding: bool
) -> Tensor:
    """Bool `[N]`: the ignored rows that a predictor would have served."""
    if may_be_padding and len(lead) > 1:  # tokens and pixels, whose calibration left such rows out too
        return torch.zeros_like(columns.ignored)
    requests = columns.ignored & ~columns.unseen & ~broken(values)[:, 0]
    if are_probs:
        requests &= ~not_probabilities(values)
    if may_be_padding:
        requests &= values.amax(-1) > values.amin(-1)
    return requests


def _sets(predictor: ConformalPredictor, values: Tensor, columns: Columns) -> Tensor:
    return predictor(values, columns.u, weights=columns.weights, groups=columns.groups)


def _covers(sets: Tensor, labels: Tensor) -> Tensor:
    classes = sets.shape[-1]
    return (is_covered(sets, labels.clamp(max=classes - 1)) & (labels < classes)).cpu()


def _covers_behind_cut(predictor: ConformalPredictor, values: Tensor, columns: Columns) -> Tensor:
    """Bool `[C, n]`: whether each label is covered, in each of C ways to complete its row."""
    parts, step = [], _rows_at_a_time(values)
    for start in range(0, len(values), step):
        own = columns.select(slice(start, start + step))
        assert own.labels is not None
        wholes = completions(values[start : start + step], own.labels, predictor.inputs == "probs")
        parts.append(torch.stack([_covers(_sets(predictor, whole, own), own.labels) for whole in wholes]))
    return torch.cat(parts, 1)


def _looks(values: Tensor, places: Tensor, are_probs: bool, cut: Cut | None) -> Looks:
    chunks = values.split(_rows_at_a_time(values))
    parts = [measure_rows(chunk, are_probs) for chunk in chunks]
    measures, top_class = (torch.cat(pieces).cpu() for pieces in zip(*parts, strict=True))
    least = measures
    if cut is not None:
        least = torch.cat([measure_rows(fullest(chunk, are_probs), are_probs)[0] for chunk in chunks]).cpu()
    return Looks(measures, least, top_class, places.cpu())


def _rows_at_a_time(values: Tensor) -> int:
    return max(_CHUNK // values.shape[-1], 1)
