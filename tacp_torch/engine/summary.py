"""A calibration, band by band."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from tacp_torch.metrics.bands import band_table, bands_of
from tacp_torch.ops.counting import count_by
from tacp_torch.quantiles.base import ENDLESS

if TYPE_CHECKING:
    from tacp_torch.predictor import ConformalPredictor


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


def summarise_bands(predictor: "ConformalPredictor") -> BandSummary:
    stored, quantile = predictor.calibration.current(), predictor.quantile
    kept, found, bands = stored.calibration.kept, stored.calibration.thresholds, bands_of(predictor, stored.limits)
    if bands is None or kept is None:
        raise TypeError(
            f"{type(quantile).__name__} has no bands; PartitionWise, PartialPooling, CoverageFloor and TailAware do."
        )
    thresholds, lam = stored.limits + predictor.score.offset, found.lam  # these and `rows` are by class
    if lam is not None:
        lam = lam.masked_fill(lam >= ENDLESS, math.inf).expand(-1, -1, kept.num_classes).reshape(thresholds.shape)
    known = kept.used if kept.unknown is None else kept.used & ~kept.unknown
    cells = kept.labels + (0 if kept.groups is None else kept.groups * kept.num_classes)
    rows = count_by(known, cells, thresholds.numel() // len(known)).view(thresholds.shape)

    index = getattr(quantile, "group_index", bands.of_class)  # in which `PartitionWise` numbers a head 1
    members = [index == band for band in index.unique()]

    def medians(by_class: Tensor) -> Tensor:
        return torch.stack([by_class[..., own].median(-1).values for own in members], -1)

    summary = BandSummary(
        band_of_class=index.clone(),
        thresholds=medians(thresholds),
        lam=medians(torch.zeros_like(thresholds) if lam is None else lam),
        rows=torch.stack([rows[..., own].sum(-1) for own in members], -1),
    )
    if not stored.trial_shape:
        summary.table = band_table(predictor, bands, rows, thresholds, lam)
    return summary
