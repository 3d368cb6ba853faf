"""Models whose outputs number the classes otherwise than the data set does."""

import math
import re
from collections.abc import Sequence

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


def usual_orders(names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """The orders in which training code numbers folders of these `names`, by what to call each. None is listed twice.

    >>> list(usual_orders(["a2", "a10", "a1"]).values())
    [('a1', 'a10', 'a2'), ('a1', 'a2', 'a10')]
    """
    orders = {
        "sorted order, as torchvision does": sorted(names),
        "natural order, as timm does": sorted(names, key=_naturally),
        "alphabetical order regardless of case": sorted(names, key=lambda name: (name.lower(), name)),
    }
    distinct: dict[str, tuple[str, ...]] = {}
    for description, order in orders.items():
        if tuple(order) not in distinct.values():
            distinct[description] = tuple(order)
    return distinct


def _naturally(name: str) -> tuple[list[str | int], str]:
    """Text in lower case alternates with whole numbers."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


def places_among(names: Sequence[str], others: Sequence[str]) -> Tensor:
    """Where each of the K `names` stands among `others`, int64 `[K]`."""
    places = {name: place for place, name in enumerate(others)}
    return torch.tensor([places[name] for name in names], device="cpu")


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
