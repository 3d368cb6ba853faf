"""The few counts that a predictor keeps of its calibration rows, so that an audit can tell if new rows are alike."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

MOST_ROWS = 2048
"""A summary is of a random sample of at most this many calibration rows."""
_DECILES = (1, 5, 9)
_DEEPEST = 80.0  # a label whose logit is further below the largest, or masked, counts as this far below
_SLACK = 1e-3  # so that rows that tie at an edge fall on the same side of it on every device


class RowSummary(NamedTuple):
    """Counts of rows, in each of R groups of rows. Without groups, R = 1.

    A row has two measures. Its confidence is the log-odds of its top class, and its spread is its largest logit less
    its mean logit. Neither depends on a threshold or a tuned value, so calibration rows and new rows compare fairly.
    """

    edges: Tensor  # [2, 3]: for each measure, just under the calibration rows' 10th, 50th and 90th percentile
    below: Tensor  # [R, 2, 3], the rows under each edge
    predicted: Tensor  # [R, K], the rows with each top class
    correct: Tensor  # [R], the rows whose top class is their label
    unknown: Tensor  # [R], the rows of a class that the model lacks

    def to_lists(self) -> dict[str, Any]:
        return {name: tensor.tolist() for name, tensor in self._asdict().items()}

    @classmethod
    def from_lists(cls, lists: dict[str, Any]) -> "RowSummary":
        kinds = dict.fromkeys(cls._fields, torch.int32) | {"edges": torch.float32}
        return cls(**{name: torch.tensor(lists[name], dtype=kind, device="cpu") for name, kind in kinds.items()})


def measure_rows(values: Tensor, are_probs: bool) -> tuple[Tensor, Tensor]:
    """The confidence and spread `[N, 2]`, and the top class `[N]`, of logits or probabilities `[N, K]`."""
    logits = values.float().log() if are_probs else values.float()
    largest, top_class = logits.max(-1, keepdim=True)
    gaps = (logits - largest).clamp_(min=-_DEEPEST)
    spread = -gaps.mean(-1)
    confidence = -gaps.scatter_(-1, top_class, -math.inf).exp_().sum(-1).log()
    return torch.stack([confidence, spread], -1), top_class[:, 0]


def edges_of(measures: Tensor) -> Tensor:
    """`RowSummary.edges`, from the calibration rows' `measures` `[N, 2]`."""
    ordered = measures.sort(0).values
    return torch.stack([ordered[len(ordered) * decile // 10] for decile in _DECILES], -1) - _SLACK


def summarise_rows(
    measures: Tensor, top_class: Tensor, labels: Tensor, groups: Tensor, edges: Tensor, shape: tuple[int, int]
) -> RowSummary:
    """Count N rows, whose `groups` `[N]` run from 0 to R − 1. `shape` is (R, K). Nothing waits for the device."""
    num_groups, num_classes = shape

    def count(flags: Tensor, cells: Tensor = groups, size: int = num_groups) -> Tensor:
        return flags.new_zeros(size, *flags.shape[1:], dtype=torch.int32).index_add_(0, cells, flags.int())

    predicted = count(torch.ones_like(top_class), groups * num_classes + top_class, num_groups * num_classes)
    return RowSummary(
        edges=edges,
        below=count(measures[..., None] < edges),
        predicted=predicted.view(shape),
        correct=count(top_class == labels),
        unknown=count((labels < 0) | (labels >= num_classes)),
    )
