"""How a check says that it has not passed."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

Item = TypeVar("Item")


class Mismatch(Exception):
    """The device's answer is wrong."""


class Skipped(Exception):
    """The device lacks what a check is about."""


def as_array(values: Any) -> np.ndarray:
    """On the host, with floats in float64."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def expect(holds: Any, fault: str) -> None:
    if not holds:
        raise Mismatch(fault)


def expect_close(what: str, found: Any, expected: Any, tolerance: float = 1e-4) -> None:
    """The `tolerance` is a share of the expected value, or of 1 if that is larger."""
    found, expected = as_array(found), as_array(expected)
    expect(found.shape == expected.shape, f"{what}: the shape is {list(found.shape)}, not {list(expected.shape)}")
    wrong = ~np.isclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
    expect(not wrong.any(), f"{what}: {wrong.sum():,} of {wrong.size:,} values differ")


def for_each(items: Mapping[str, Item], check: Callable[[Item], None]) -> None:
    """Check all `items`, and name each that fails."""
    faults = []
    for name, item in items.items():
        try:
            check(item)
        except Mismatch as mismatch:
            faults.append(f"{name} {mismatch}")
    expect(not faults, "; ".join(faults))
