"""Checks of what may come with each row: its weight and its group."""

import math
from typing import Any

import torch
from torch import Tensor

from tacp_torch.support.inputs import as_tensor, cited


def as_weights(weights: Any, lead: torch.Size, like: Tensor) -> Tensor | None:
    """`weights`, one for each example, as float64 `[N]`."""
    if weights is not None and not hasattr(weights, "dtype"):
        weights = torch.tensor(weights, dtype=torch.float64)
    return (
        None
        if weights is None
        else _by_row("weights", as_tensor("weights", weights), lead).to(like.device, torch.float64)
    )


def as_groups(groups: Any, lead: torch.Size, like: Tensor, name: str = "groups") -> Tensor | None:
    """`groups`, one for each example, as int64 `[N]`."""
    if groups is None:
        return None
    try:
        groups = as_tensor(name, groups)
    except TypeError:
        raise TypeError(
            f"`{name}` must be integers. Number the groups, in the same way for calibration and prediction: "
            "`[site_names.index(site) for site in sites]`. If `tacp calibrate` made the predictor, use "
            "`tacp_torch.files.group_number(site)`."
        ) from None
    if groups.is_floating_point() and groups.numel():
        raise TypeError(
            f"`{name}` must be integers, but are {groups.dtype}. Pass `.long()`, or bin a continuous value."
        )
    return _by_row(name, groups, lead).to(like.device, torch.long)


def _by_row(name: str, values: Tensor, lead: torch.Size) -> Tensor:
    """One value for all rows, or for each row, or for each example whose pixels or tokens are the rows."""
    if values.shape != lead[: values.ndim]:
        raise ValueError(
            f"`{name}` must have one entry for each row, shape {list(lead)}, but has {list(values.shape)}."
        )
    return values.reshape(*values.shape, *[1] * (len(lead) - values.ndim), 1).expand(*lead, 1).reshape(-1)


def bad_weights(weights: Tensor) -> Tensor:
    return ~((weights >= 0) & (weights < math.inf))


def check_row_weights(weights: Tensor | None, numbers: Tensor | None = None) -> None:
    if weights is not None and (bad := bad_weights(weights)).any():
        row = int(bad.nonzero()[0])
        raise ValueError(
            f"`weights` must be finite and not negative, but row {cited(row, numbers)} has {float(weights[row])}. They "
            "are ratios of likelihoods, such as p / (1 − p) from a classifier that tells new inputs from old."
            " They are not logarithms."
        )


def check_given(name: str, value: Any, expected: bool, prefix: str = "") -> None:
    """`weights` and `groups` go with both calibration and prediction, or with neither."""
    if expected and value is None:
        raise ValueError(
            f"The calibration rows had `{name}`, so the guarantee needs these rows' too. Pass `{prefix}{name}=`."
        )
    if value is not None and not expected:
        raise ValueError(
            f"The calibration rows had no `{name}`, so these cannot be used. "
            f"Calibrate with `{prefix}{name}=`, or leave them out."
        )
