"""The few counts that a predictor keeps of its calibration rows, so that an audit can tell if new rows are alike."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tacp_torch.ops.placement import may_read
from tacp_torch.ops.rows import top_classes

MOST_CELLS = 2**22
"""With more groups of rows times classes, no summary is kept: its counts would outgrow the header of a file."""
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

    def to_lists(self) -> dict[str, Any] | None:
        """As files, pickles and `state_dict`s hold it. None if it has no values, as on the device `meta`."""
        if not may_read(self.edges, may_wait=True):
            return None
        return {name: tensor.tolist() for name, tensor in self._asdict().items()}

    @classmethod
    def from_lists(cls, lists: Mapping[str, Any] | None) -> "RowSummary | None":
        if lists is None:
            return None
        dtypes = dict.fromkeys(cls._fields, torch.int32) | {"edges": torch.float32}
        return cls._make(torch.tensor(lists[name], dtype=dtype, device="cpu") for name, dtype in dtypes.items())


def rows_to_summarise(num_classes: int) -> int:
    """The size of the random sample of calibration rows that is summarised. It holds about 2²¹ logits at most."""
    return min(max(2**21 // num_classes, 256), 2048)


def measure_rows(values: Tensor, are_probs: bool) -> tuple[Tensor, Tensor]:
    """The confidence and spread `[N, 2]`, and the top class `[N]`, of logits or probabilities `[N, K]`."""
    logits = values.float().log() if are_probs else values.float()
    top_class = top_classes(logits)
    gaps = (logits - logits.gather(-1, top_class)).clamp_(min=-_DEEPEST)
    spread = -gaps.mean(-1)
    confidence = -(gaps.exp_().scatter_(-1, top_class, math.exp(-_DEEPEST)).sum(-1)).log()
    return torch.stack([confidence, spread], -1), top_class[:, 0]


def summarise_rows(
    measures: Tensor,
    top_class: Tensor,
    labels: Tensor,
    groups: Tensor,
    shape: tuple[int, int],
    *,
    counted: Tensor | None = None,
    edges: Tensor | None = None,
) -> RowSummary:
    """Count N rows. Nothing waits for the device.

    Args:
        labels: `[N]`, with K for an unknown class.
        groups: `[N]`, from 0 to R − 1.
        shape: (R, K).
        counted: Bool `[N]`, to count only some of the rows. Those with a NaN never count.
        edges: By default they are these rows' own.
    """
    num_groups, num_classes = shape
    kept = measures.isfinite().all(-1) & (True if counted is None else counted)
    measures = measures.masked_fill(~kept[:, None], math.inf)
    if edges is None:
        places = kept.sum() * torch.arange(1, 10, 4, device=kept.device) // 10
        edges = measures.sort(0).values.index_select(0, places).T.nan_to_num(posinf=0) - _SLACK

    def count(flags: Tensor, cells: Tensor = groups, size: int = num_groups) -> Tensor:
        return flags.new_zeros(size, *flags.shape[1:], dtype=torch.int32).index_add_(0, cells, flags.int())

    return RowSummary(
        edges=edges,
        below=count(measures[..., None] < edges),
        predicted=count(kept, groups * num_classes + top_class, num_groups * num_classes).view(shape),
        correct=count(kept & (top_class == labels)),
        unknown=count(kept & (labels == num_classes)),
    )


def thinned(summary: RowSummary, share: float) -> RowSummary:
    """The counts to expect of a random `share` of the rows. Those of the classes are rounded so that they add up."""

    def rounded(counts: Tensor) -> Tensor:
        return (counts * share).round().int()

    predicted = pad(rounded(summary.predicted.cumsum(-1)), (1, 0)).diff()
    return RowSummary(
        summary.edges, rounded(summary.below), predicted, rounded(summary.correct), rounded(summary.unknown)
    )
