"""Checks of the numbers that configure a method."""

import functools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from torch import Tensor

from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.warning import warn

PerClass = Sequence[float] | Tensor | np.ndarray
"""One number for each class."""

Tunable = float | Sequence[float] | None
"""A fixed number, a grid to tune on, or None for the default grid."""


def as_written(value: Any) -> Any:
    """A tensor or array as Python numbers, with float32 read as the decimal it was made from: 0.01, not 0.0099…

    >>> as_written(np.float32([0.01, 0.7]))
    [0.01, 0.7]
    """
    if str(getattr(value, "dtype", "")).endswith("float32"):
        return np.array(value.tolist(), np.float32).astype(str).astype(float).tolist()
    return value.tolist() if hasattr(value, "tolist") else value


def number(
    name: str, value: Any, low: float = 0, high: float = math.inf, *, ends: str = "[]", of_score: bool = False
) -> float:
    """`value` as a finite float from `low` to `high`; a round bracket in `ends` leaves that end out.

    `of_score` is as in `Argument`.
    """
    value = as_written(value)
    interval = f"{ends[0]}{low:g}, {high:g}{')' if high == math.inf else ends[1]}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"`{name}` must be one number in {interval}, but got {value!r}.")
    excluded = (ends[0] == "(" and value == low) or (ends[1] == ")" and value == high)
    if excluded or not (low <= value <= high and math.isfinite(value)):
        cause = Message(Argument(name, of_score=of_score), f" must be a number in {interval}, but got {value!r}.")
        raise ConformalError(cause, kind="out-of-range")
    return float(value)


def integer(name: str, value: Any, low: float = 0) -> int:
    """`value` as an int of at least `low`."""
    if not number(name, value, low).is_integer():
        cause = Message(Argument(name), f" must be a whole number, but got {value!r}.")
        raise ConformalError(cause, kind="not-whole")
    return int(value)


def miscoverage(alpha: Any) -> float:
    """`alpha`, checked."""
    try:
        return number("alpha", alpha, 0, 1, ends="()")
    except ConformalError as error:
        remedy = "It is the share of misses allowed: 0.1 asks for 90% coverage."
        raise ConformalError(error.cause_message, remedy, kind=error.kind) from None


def check_class_dim(class_dim: Any) -> None:
    if isinstance(class_dim, bool) or not isinstance(class_dim, int):
        raise TypeError(f"`class_dim` must be an integer, such as 1 for [N, K, H, W], but got {class_dim!r}.")


def one_of(name: str, value: Any, *options: str) -> str:
    if value not in options:
        cause = Message(Argument(name), f" must be {' or '.join(map(repr, options))}, but got {value!r}.")
        raise ConformalError(cause, kind="no-such-choice")
    return value


def grid_values(name: str, value: Any, *, ends: str = "[]", of_score: bool = False) -> tuple[float, ...] | None:
    """A `Tunable` as its distinct values in rising order, or None for the default grid."""
    if value is None:
        return None
    value = as_written(value)
    values = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    if not values:
        cause = Message("The grid for ", Argument(name, of_score=of_score), " is empty.")
        raise ConformalError(cause, "Give a number, some numbers, or None for the default.", kind="empty-grid")
    return tuple(sorted({number(name, item, ends=ends, of_score=of_score) for item in values}))


def check_class_order(name: str, values: Any, *, may_skip: bool = False) -> None:
    """Refuse `values` for each class that have none, or whose keys or index say that their order is another.

    An index that `may_skip` numbers need only rise, as `classes_` does. That of counts would lack a class then.
    """
    if isinstance(values, Tensor) and values.is_meta:
        raise ValueError(
            f'`{name}` is on the device "meta", and so has no values. Pass a list, or a tensor on the CPU.'
        )
    expected = f"`{name}` must have one entry for each class, in class order"
    if isinstance(values, Mapping):
        remedy = f"Pass a list or tensor: `[{name}[each] for each in classes]`."
        raise TypeError(f"{expected}, but is a {type(values).__name__}. {remedy}")
    index = np.asarray(getattr(values, "index", None))  # of a pandas Series; `value_counts` orders it by count
    if index.dtype.kind not in "iu" or (may_skip and (index[1:] > index[:-1]).all()):
        return
    if index.tolist() != list(range(len(index))):
        raise ValueError(f"{expected}, but its index is not 0, 1, 2, ... Pass `.reindex(range(K), fill_value=0)`.")


def per_class(name: str, values: Any) -> np.ndarray:
    """`values` as float64 `[K]`, non-negative and not all 0."""
    check_class_order(name, values)
    expected = f"`{name}` must hold one non-negative number for each class, in class order"
    try:
        array = np.array(values.tolist() if hasattr(values, "tolist") else values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{expected}, but got a {type(values).__name__}. Pass a list or tensor.") from None
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(f"{expected}, for two classes or more, but has shape {list(array.shape)}.")
    wrong = np.flatnonzero(~np.isfinite(array) | (array < 0))
    if len(wrong):
        raise ValueError(f"{expected}, but class {wrong[0]} has {array[wrong[0]]}.")
    if not array.any():
        raise ValueError(f"{expected}, but all are 0.")
    index = np.asarray(getattr(values, "index", None))
    if index.dtype.kind in "OU" and index.shape == array.shape and (np.diff(array) <= 0).all():
        names = list(map(str, index))
        if names != sorted(names):
            cause = f"`{name}` is ordered from the largest down, as by `value_counts()`, and its index is not used."
            remedy = "Put it in the order of the model's columns: `.reindex(class_names, fill_value=0).tolist()`."
            warn(cause, remedy, kind="counts-order")
    return array


@functools.lru_cache(maxsize=256)
def exact(value: float) -> Fraction:
    """The fraction that a float stands for: 1/10 for both `0.1` and `1 - 0.9`.

    Any other value is cut after nine decimals, which keeps products with row counts within int64.

    >>> exact(1 - 0.9), exact(1 / 3), exact(0.123456789123)
    (Fraction(1, 10), Fraction(1, 3), Fraction(123456789, 1000000000))
    """
    simple = Fraction(value).limit_denominator(10**6)
    if abs(simple - Fraction(value)) < 1e-15:
        return simple
    return Fraction(math.floor(Fraction(repr(value)) * 10**9), 10**9)
