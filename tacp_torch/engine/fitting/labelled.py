"""Labelled rows as they enter: reshaped, and with one encoding for the rows of unknown classes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.method import Method
from tacp_torch.support.inputs import as_draws, as_labelled_rows, check_labels, check_unknown_index, working_dtype
from tacp_torch.support.rowwise import as_groups, as_weights


class LabelledRows(NamedTuple):
    """n rows of a model's outputs `[n, K]`, and what comes with each, `[n]`."""

    values: Tensor
    labels: Tensor
    u: Tensor | None = None
    weights: Tensor | None = None
    groups: Tensor | None = None
    numbers: Tensor | None = None  # by which the caller knows them, for errors to cite
    ids: Tensor | None = None  # their numbers in the data set, if they may come in any order or more than once

    def select(self, rows: Tensor | slice) -> "LabelledRows":
        return LabelledRows._make(None if field is None else field[rows] for field in self)


def as_labelled(
    logits: Any, labels: Any, u: Any, weights: Any, groups: Any, class_dim: int, num_classes: int | None, validate: bool
) -> tuple[LabelledRows, torch.Size]:
    """The arguments of `calibrate` as rows, numbered from 0, and the shape that those stand for."""
    values, labels, lead = as_labelled_rows(logits, labels, class_dim, num_classes)
    if u is not None:
        u = as_draws(u, lead, values, working_dtype(values), validate)
    weights, groups = as_weights(weights, lead, values), as_groups(groups, lead, values)
    numbers = torch.arange(len(labels), device=labels.device)
    return LabelledRows(values, labels, u, weights, groups, numbers), lead


def known_labels(method: Method, labels: Tensor, num_classes: int, numbers: Tensor) -> tuple[Tensor, Tensor | None]:
    """`labels` `[N]`, checked and with 0 for an unknown class, and which those are. Errors cite the rows' `numbers`."""
    unknown = None
    if method.unknown_index is not None:
        check_unknown_index(method.unknown_index, num_classes)
        unknown = labels == method.unknown_index
        labels = labels.masked_fill(unknown, 0)
    if method.validate_args:
        check_labels(labels, num_classes, numbers)
    return labels, unknown
