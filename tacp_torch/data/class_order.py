"""Models whose outputs number the classes otherwise than the data set does."""

import math

import numpy as np
import torch
from torch import Tensor


def by_frequency(class_counts: Tensor) -> Tensor:
    """The classes by falling count, `[K]`, as `np.argsort(-class_counts)` gave them before NumPy 1.25.

    That is how MiSLAS numbered its published models' outputs. The sort is not stable, and newer versions order equal
    counts by the processor they run on, which can move most of ImageNet-LT's classes. They still use the old sort
    for long doubles.

    >>> by_frequency(torch.tensor([5, 900, 40]))
    tensor([1, 2, 0])
    """
    return torch.from_numpy(np.argsort(-class_counts.numpy().astype(np.longdouble)))


def in_class_order(logits: Tensor, order: Tensor) -> Tensor:
    """`logits` `[N, K]`, whose column j is for class `order[j]`, with column c for class c."""
    return logits[:, order.argsort()]


def mixes_up_equal_counts(logits: Tensor, labels: Tensor, class_counts: Tensor) -> bool:
    """Whether the top label is another class with the true label's count far more often than chance would have it."""
    top = logits.argmax(1)
    wrong = top != labels
    equals = (class_counts[:, None] == class_counts).sum(1) - 1  # [K], the other classes with each one's count
    by_chance = float(equals[labels[wrong]].sum()) / max(len(class_counts) - 1, 1)
    found = int((wrong & (class_counts[top] == class_counts[labels])).sum())
    return found > max(3 * by_chance + 3 * math.sqrt(by_chance) + 5, int((~wrong).sum()) / 10)
