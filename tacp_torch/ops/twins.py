"""Telling that two rows are one example, though batches and devices round differently."""

from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.ops.memory import chunks


class Marks(NamedTuple):
    """A few numbers for each row. Twins have one label, and numbers that lie close together."""

    values: Tensor  # [N, P]
    labels: Tensor  # [N]

    def select(self, rows: Tensor | slice) -> "Marks":
        return Marks(self.values[rows], self.labels[rows])


def count_twins(rows: Marks, among: Marks, tolerance: float) -> Tensor:
    """`[N]`: how many rows of `among` are twins of each of `rows`. A row that is not finite has none."""
    counts = torch.zeros_like(rows.labels)
    for part in chunks(len(among.labels), 16 * len(rows.labels), rows.values):
        near = torch.cdist(among.values[part], rows.values) <= tolerance
        counts += (near & (among.labels[part, None] == rows.labels)).sum(0, dtype=torch.int32)
    return counts


def spread_of(values: Tensor) -> Tensor:
    """The typical distance of the rows `[N, P]` from their mean, or 1 if they are all alike."""
    spread = values.var(0, correction=0).sum().sqrt()
    return spread.where(spread > 0, 1)
