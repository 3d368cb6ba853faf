"""What comes with each audited row: its label, draw, weight and group."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.rules.wrappers import locate
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.inputs import as_draws, check_labels, check_special_labels, labelled_rows
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.rowwise import as_groups, as_weights, check_given


class Given(NamedTuple):
    """The arguments of `audit` that describe its rows.

    Attributes:
        may_be_padding: False if the rows with `ignore_index` are known to be requests that nobody labelled.
    """

    labels: Any = None
    u: Any = None
    weights: Any = None
    groups: Any = None
    ignore_index: int | None = None
    unknown_index: int | None = None
    may_be_padding: bool = True


class Columns(NamedTuple):
    """`[N]` each."""

    labels: Tensor | None  # K for an unknown class
    u: Tensor | None
    weights: Tensor | None
    groups: Tensor | None
    places: Tensor  # among the predictor's `group_ids`, or zeros
    unseen: Tensor  # bool: the row's group had no calibration rows
    ignored: Tensor  # bool

    def select(self, rows: Tensor | slice) -> "Columns":
        return Columns._make(None if column is None else column[rows] for column in self)


def read_columns(
    predictor: ConformalPredictor, given: Given, labels: Tensor | None, lead: torch.Size, like: Tensor
) -> Columns:
    """Check what was `given` for rows of the shape `lead`. `labels` are its own, as `[N]` on the device of `like`."""
    given = _with_checked_indices(predictor, given)
    ignored = torch.zeros(lead.numel(), dtype=torch.bool, device=like.device)
    if labels is not None:
        ignored = ~ignored
        ignored[labelled_rows(labels, given.ignore_index)] = False
        labels = _with_unknown_last(predictor, given, labels, ignored)
    _check_some_are_left(ignored)

    u = None
    if given.u is not None:
        u = as_draws(given.u, lead, like, predictor.thresholds.dtype, True)
    groups, group_ids = as_groups(given.groups, lead, like), predictor.group_ids
    check_given("groups", groups, group_ids is not None)
    places, unseen = torch.zeros_like(ignored, dtype=torch.long), torch.zeros_like(ignored)
    if group_ids is not None:
        places, unseen = locate(group_ids.to(like.device), groups)
    return Columns(labels, u, as_weights(given.weights, lead, like), groups, places, unseen.flatten(), ignored)


def _with_unknown_last(predictor: ConformalPredictor, given: Given, labels: Tensor, ignored: Tensor) -> Tensor:
    classes, unknown_index = predictor.thresholds.shape[-1], given.unknown_index
    unknown = torch.zeros_like(ignored)
    if unknown_index is not None:
        unknown = labels == unknown_index
    known = (~ignored & ~unknown).nonzero()[:, 0]
    check_labels(labels[known], classes, known)
    return labels.masked_fill(unknown, classes)


def _with_checked_indices(predictor: ConformalPredictor, given: Given) -> Given:
    """`given`, with the predictor's `unknown_index` if it has none."""
    unknown_index = given.unknown_index
    if unknown_index is None:
        unknown_index = predictor.unknown_index
    if unknown_index is not None and 0 <= unknown_index < predictor.thresholds.shape[-1]:
        cause = Message(Argument("unknown_index", unknown_index), " is one of the model's classes.")
        raise ConformalError(cause, "Use a label such as -1.", kind="unknown-is-a-class")
    check_special_labels(given.ignore_index, unknown_index)
    return given._replace(unknown_index=unknown_index)


def _check_some_are_left(ignored: Tensor) -> None:
    if not len(ignored):
        raise ConformalError("There are no rows to audit.", "Pass at least one.", kind="no-rows")
    if ignored.all():
        cause = f"There are no rows to audit, since none of the {len(ignored):,} has a label."
        raise ConformalError(cause, "Label a random sample, or leave the labels out to test drift.", kind="no-rows")
