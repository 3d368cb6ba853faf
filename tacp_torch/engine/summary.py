"""A calibration, band by band."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.storage import Stored
from tacp_torch.ops.counting import count_by
from tacp_torch.quantiles import Quantile
from tacp_torch.quantiles.base import ENDLESS


class BandSummary(NamedTuple):
    """What B bands of classes were given. Like `thresholds`, the last three fields may have trials in front."""

    band_of_class: Tensor  # int64 [K]
    thresholds: Tensor  # [B], in the score's published units
    lam: Tensor  # [B]: the cost of each rank past k_r; +∞ admits a band only up to k_r
    rows: Tensor  # int64 [B], the calibration rows that set them


def summarise_bands(quantile: Quantile, offset: float, stored: Stored) -> BandSummary:
    """The threshold of a band whose classes differ, as under `PartialPooling`, is their median."""
    bands, kept, found = getattr(quantile, "group_index", None), stored.calibration.kept, stored.calibration.thresholds
    if bands is None or kept is None:
        raise TypeError(
            f"{type(quantile).__name__} has no bands; PartitionWise, PartialPooling, CoverageFloor and TailAware do."
        )
    members, shape = [bands == band for band in range(int(bands.max()) + 1)], (*stored.limits.shape[:-1], -1)

    def by_band(by_class: Tensor) -> Tensor:
        by_class = by_class.expand(-1, -1, len(bands))
        return torch.stack([by_class[..., own].median(-1).values for own in members], -1).view(shape)

    thresholds = by_band(found.values) + offset
    lam = torch.zeros_like(thresholds) if found.lam is None else by_band(found.lam)
    cells = bands[kept.labels] + (0 if kept.groups is None else kept.groups * len(members))
    used = kept.used if kept.unknown is None else kept.used & ~kept.unknown
    rows = count_by(used, cells, thresholds.numel() // len(used)).long().view(shape)
    return BandSummary(bands.clone(), thresholds, lam.masked_fill(lam >= ENDLESS, math.inf), rows)
