"""The largest entries of rows, and the rows of which no softmax can be made."""

import math

import torch
from torch import Tensor

from tacp_torch.ops.placement import in_graph, on_host


def broken(values: Tensor) -> Tensor:
    """Bool `[n, 1]`: the rows with a NaN or +inf, or with nothing but -inf."""
    found = ~(values.amax(-1, keepdim=True).abs() < math.inf)  # before opset 20, ONNX's IsInf refuses float16
    # ONNX does not promise that a maximum passes NaN on.
    return found | values.sum(-1, keepdim=True).isnan() if in_graph() else found


def top_classes(values: Tensor) -> Tensor:
    """`[n, 1]`: `argmax`, which NumPy finds several times faster on a CPU."""
    if on_host(values):
        return torch.from_numpy(values.detach().numpy().argmax(-1, keepdims=True))
    return values.argmax(-1, keepdim=True)


def with_broken_full(sets: Tensor, values: Tensor) -> Tensor:
    return sets if math.isfinite(mean_top(values)) else sets | broken(values)


def mean_top(values: Tensor) -> float:
    """The mean of the rows' largest entries, or NaN if a look would cost a wait. If finite, no row is `broken`."""
    if not on_host(values) or not values.is_floating_point():
        return math.nan
    return float(values.amax(-1).mean())
