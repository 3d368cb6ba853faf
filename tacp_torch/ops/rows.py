"""The largest entries of rows, and the rows of which no softmax can be made."""

import math

import torch
from torch import Tensor

from tacp_torch.ops.placement import in_graph, on_host


def broken(values: Tensor) -> Tensor:
    """Bool `[n, 1]`: the rows with a NaN or +inf, or with nothing but -inf."""
    top = values.amax(-1, keepdim=True)
    if not in_graph():
        return ~(top.abs() < math.inf)
    # A runtime need not pass a NaN on through a maximum, and may start one from the lowest finite number.
    doubled = top + top
    return (doubled - doubled + values.sum(-1, keepdim=True)).isnan()


def likeliest(values: Tensor, most: int | None) -> Tensor:
    """Bool `[n, K]`: the most likely label and any that tie with it, but at `most` so many, by class index."""
    tops = values == values.amax(-1, keepdim=True)
    if most is None:
        return tops
    return tops & (tops.int().cumsum(-1) <= most)


def top_classes(values: Tensor) -> Tensor:
    """`[n, 1]`: `argmax`, which NumPy finds several times faster on a CPU."""
    if on_host(values):
        return torch.from_numpy(values.detach().numpy().argmax(-1, keepdims=True))
    return values.argmax(-1, keepdim=True)


def with_broken_full(sets: Tensor, values: Tensor) -> Tensor:
    if on_host(values) and math.isfinite(values.amax(-1).sum()):  # none is
        return sets
    return sets | broken(values)
