"""A calibration, band by band."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.metrics.bands import NamedBands
from tacp_torch.quantiles.promise import Promise, percent, to_each_band
from tacp_torch.quantiles.true_scores import ENDLESS
from tacp_torch.support.text import aligned, span


class _Fields(NamedTuple):
    band_of_class: Tensor  # int64 [K]
    thresholds: Tensor  # [B], in the score's published units
    lam: Tensor  # [B]: the cost of each rank past k_r; +∞ admits a band only up to k_r
    rows: Tensor  # int64 [B], the calibration rows that set them


class BandSummary(_Fields):
    """What B bands of classes were given. Like `thresholds`, the last three fields may have trials in front."""

    table: str | None = None  # how it prints, unless it has trials

    def __repr__(self) -> str:
        return self.table or super().__repr__()


class ByClass(NamedTuple):
    """A calibration class by class. Each tensor is `[K]`, with any trials and groups of rows in front."""

    thresholds: Tensor
    lam: Tensor | None
    rows: Tensor


def summarise_bands(by_class: ByClass, band_of_class: Tensor) -> BandSummary:
    members = [band_of_class == band for band in band_of_class.unique()]

    def medians(values: Tensor) -> Tensor:
        return torch.stack([_lower_median(values[..., own]) for own in members], -1)

    lam = torch.zeros_like(by_class.thresholds) if by_class.lam is None else _published(by_class.lam)
    return BandSummary(
        band_of_class=band_of_class.clone(),
        thresholds=medians(by_class.thresholds),
        lam=medians(lam),
        rows=torch.stack([by_class.rows[..., own].sum(-1) for own in members], -1),
    )


def band_table(
    by_class: ByClass, bands: NamedBands, promises: Sequence[Promise], group_names: Sequence[str] | None
) -> str:
    """A line for each band, within each of any groups of rows. There must be no trials."""
    (thresholds, lam, rows), lines = by_class, []
    groups: list[tuple[Any, str]] = [(..., "")] if group_names is None else list(enumerate(group_names))
    for group, name_of_group in groups:
        for name, members in bands.members().items():
            if not members.any():
                continue
            line = {} if group_names is None else {"Group": name_of_group}
            line |= {"": name, "Classes": f"{int(members.sum()):,}", "Rows": f"{int(rows[group][members].sum()):,}"}
            line |= {"Promised": _promised(promises), "Threshold": span(thresholds[group][members].tolist())}
            if lam is not None:
                line["lam"] = span(_published(lam[group][members]).tolist())
            lines.append(line)
    headings = list(lines[0])
    return "\n".join(aligned([headings, *(list(line.values()) for line in lines)], [bool(name) for name in headings]))


def _lower_median(values: Tensor) -> Tensor:
    """`median(-1)` also finds an index, which CUDA refuses to do in deterministic mode."""
    return values.sort(-1).values[..., (values.shape[-1] - 1) // 2]


def _published(lam: Tensor) -> Tensor:
    return lam.masked_fill(lam >= ENDLESS, math.inf)


def _promised(promises: Sequence[Promise]) -> str:
    if any(promise.whose == "as stated" for promise in promises):
        return "unknown"
    promise = to_each_band(promises)
    return "nothing" if promise is None else percent(1 - promise.alpha)
