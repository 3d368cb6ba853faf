"""Telling probabilities by their sums, also when they are rounded or in percent."""

import math

import numpy as np
import torch
from torch import Tensor

from tacp_torch.files.values import as_array

_TOLERANCE = 0.05  # how far from 1 a predictor lets a row's sum be


def rounding_step(values: np.ndarray) -> float:
    """The coarsest of 0.1, 0.01, ... to which all `values` are rounded, or 0.

    >>> rounding_step(np.array([0.25, 0.5])), rounding_step(np.array([1 / 3]))
    (0.01, 0.0)
    """
    some = values[:256][np.isfinite(values[:256])].astype(np.float64)
    return next((10.0**-d for d in range(1, 5) if np.allclose(some, some.round(d), rtol=2e-7, atol=1e-12)), 0.0)


def sum_to_one(values: np.ndarray) -> np.ndarray:
    """Bool `[N]`: the rows that are non-negative and sum to 1, as nearly as their rounding allows."""
    step, classes = rounding_step(values), values.shape[1]
    # Rounding may take many small entries to 0 at once, but its errors upwards cancel.
    below, above = classes * step / 2, min(classes / 2, math.sqrt(classes)) * step
    with np.errstate(invalid="ignore"):
        total = values.sum(1, dtype=np.float64)
    near = (total >= 1 - max(below, _TOLERANCE)) & (total <= 1 + max(above, _TOLERANCE))
    return near & (total > 0) & (values.min(1) >= 0)


def full_share(values: np.ndarray, rows: float = 1.0) -> int | None:
    """1 or 100, if no value is negative and at least the share `rows` of the rows sum to that."""
    if not values.min() >= 0:
        return None
    return next((full for full in (1, 100) if sum_to_one(values / full).mean() >= rows), None)


def may_be_probabilities(values: Tensor) -> bool:
    """Whether `values` `[N, K]` look like probabilities or percentages, but for a few faulty rows."""
    return bool(values.min() >= 0) and full_share(as_array(values), rows=0.9) is not None


def as_probabilities(values: Tensor) -> Tensor:
    """Percentages as shares of 1, with the rows rescaled that rounding took too far from that sum."""
    if values.min() < 0:
        return values
    if full_share(as_array(values), rows=0.5) == 100:
        values = (values if values.dtype == torch.float64 else values.float()) / 100
    array = as_array(values)
    total = torch.from_numpy(array.sum(1, dtype=np.float64))
    far = ((total - 1).abs() > _TOLERANCE - 1e-6) & torch.from_numpy(sum_to_one(array))
    return torch.where(far[:, None], (values / total[:, None]).to(values.dtype), values) if far.any() else values
