"""The head of a long-tailed label distribution, and its bands."""

import math

import numpy as np
import torch
from torch import Tensor

from tacp_torch.support.arguments import PerClass, integer, number, per_class


def head_classes(class_counts: PerClass, *, eta: float = 0.5) -> Tensor:
    """Bool `[K]`: the most frequent classes, taken until their share of the training set is at least `eta`.

    Equal counts go by class index. The result is on the device of `class_counts`.

    >>> head_classes([10, 40, 30, 20]).tolist()
    [False, True, True, False]
    """
    return torch.tensor(head_flags(class_counts, eta).tolist(), device=_device_of(class_counts))


def frequency_bands(class_counts: PerClass, bands: int = 6, *, eta: float = 0.5) -> Tensor:
    """Int64 `[K]`: each class's band, from 0 for the commonest. It serves as the groups of `PartitionWise`.

    Classes are ordered as for `head_classes` and weigh √count. Head and tail share the bands by their weight, and
    each is cut into stretches of about equal weight. So no band straddles the two, and rare bands hold more classes
    but fewer examples. Empty bands are dropped, so there may be fewer than `bands`.

    >>> frequency_bands([400, 100, 100, 25, 25, 25, 25], 3).tolist()
    [0, 1, 1, 2, 2, 2, 2]
    """
    return torch.tensor(band_numbers(class_counts, bands, eta).tolist(), device=_device_of(class_counts))


def _device_of(class_counts: PerClass) -> torch.device:
    """That of a tensor, or else the default one. `meta` would lose the values, which parts are built from."""
    device = class_counts.device if isinstance(class_counts, Tensor) else torch.get_default_device()
    return torch.device("cpu") if device.type == "meta" else device


def band_numbers(class_counts: PerClass, bands: int, eta: float) -> np.ndarray:
    """`frequency_bands` as an array."""
    counts, bands = per_class("class_counts", class_counts), integer("bands", bands, 2)
    order, size = np.argsort(-counts, kind="stable"), int(head_flags(counts, eta).sum())
    weights, rounding = np.sqrt(counts[order]), 1e-9
    in_head = min(max(math.floor(bands * weights[:size].sum() / weights.sum() + 0.5 + rounding), 1), bands - 1)
    numbers = np.empty(len(counts), dtype=np.int64)
    for part, first, count in ((slice(size), 0, in_head), (slice(size, None), in_head, bands - in_head)):
        middles = (weights[part].cumsum() - weights[part] / 2) / (weights[part].sum() or 1)
        numbers[order[part]] = first + np.floor(count * middles + rounding).clip(max=count - 1)
    return np.unique(numbers, return_inverse=True)[1]


def head_flags(class_counts: PerClass, eta: float) -> np.ndarray:
    """`head_classes` as an array."""
    counts, eta = per_class("class_counts", class_counts), number("eta", eta, 0, 1, ends="(]")
    order = np.argsort(-counts, kind="stable")
    share = counts[order].cumsum() / counts.sum()
    rounding = 1e-12 if (counts % 1 == 0).all() else 2e-7  # frequencies may have been through float32
    head = np.zeros(len(counts), dtype=bool)
    head[order[: np.searchsorted(share, eta - rounding) + 1]] = True
    return head
