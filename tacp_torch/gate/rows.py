"""The labelled rows that a gate is calibrated or audited on, and their checks."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tacp_torch.engine.diagnostics.agreement import misfit
from tacp_torch.engine.diagnostics.numbering import misnumbered
from tacp_torch.engine.fitting.sample import rows_to_inspect, rows_to_keep
from tacp_torch.gate.odds import Odds
from tacp_torch.ops.memory import chunks
from tacp_torch.support.inputs import (
    as_labelled_rows,
    check_labels,
    check_special_labels,
    check_unknown_index,
    check_values,
    labelled_rows,
    look_like_probs,
)
from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.warning import warn

_BYTES = 16  # that a check needs for each logit


class Labelled(NamedTuple):
    """All `values` `[M, K]`, of which the `rows` `[N]` have `labels` `[N]`. An unknown class has the label K."""

    values: Tensor
    rows: Tensor
    labels: Tensor


def as_labelled(
    logits: Any,
    labels: Any,
    class_dim: int,
    num_classes: int | None,
    ignore_index: int | None,
    unknown_index: int | None,
) -> Labelled:
    check_special_labels(ignore_index, unknown_index)
    values, labels, _ = as_labelled_rows(logits, labels, class_dim, num_classes)
    classes = values.shape[-1]
    kept = labelled_rows(labels, ignore_index)
    rows, labels = torch.arange(len(labels), device=labels.device)[kept], labels[kept]
    if not len(rows):
        raise ValueError("There are no labelled rows. Pass `logits` with at least one row that is not ignored.")
    if unknown_index is None:
        check_labels(labels, classes, rows, taker="gate")
        return Labelled(values, rows, labels)

    check_unknown_index(unknown_index, classes)
    unknown = labels == unknown_index
    check_labels(labels.masked_fill(unknown, 0), classes, rows, taker="gate")
    return Labelled(values, rows, labels.masked_fill(unknown, classes))


def check_rows(data: Labelled, are_probs: bool) -> None:
    """Refuse a broken row, unless it is ignored."""
    for part in chunks(len(data.rows), _BYTES * data.values.shape[-1], data.values):
        check_values(data.values[data.rows[part]], are_probs, data.rows[part])


def warn_of_misreading(data: Labelled, odds: Odds, are_probs: bool) -> None:
    """Look at a sample of the rows, for labels that are not theirs and probabilities that are taken for logits."""
    classes = data.values.shape[-1]
    known = (data.labels < classes).nonzero()[:, 0]
    size = min(rows_to_keep(classes), len(known))
    more = known[np.random.default_rng(0).choice(len(known), size, replace=False)]
    values, labels, some = data.values[data.rows[more]], data.labels[more], slice(rows_to_inspect(classes))
    if not are_probs and size and look_like_probs(values):
        cause = Message("Every row of ", Argument("logits"), " is non-negative and sums to 1.")
        remedy = Message("If they are probabilities, pass ", Argument("inputs", "probs"), ".")
        warn(cause, Message(remedy, " A second softmax keeps the promises, but may accept less."), kind="probabilities")
    finding = misfit(values[some], labels[some], are_probs, int(odds.hit.sum()) / max(len(known), 1))
    finding = finding or misnumbered(values, labels, are_probs)
    if finding is not None:
        warn(finding)
