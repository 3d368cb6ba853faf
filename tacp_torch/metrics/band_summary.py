"""A calibration, band by band."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from tacp_torch.metrics.bands import NamedBands, Predictor, bands_of
from tacp_torch.ops.counting import count_by
from tacp_torch.quantiles.base import thresholder_of
from tacp_torch.quantiles.promise import Promise, percent, to_each_band
from tacp_torch.quantiles.true_scores import ENDLESS
from tacp_torch.support.text import aligned, span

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
        summary.table = _table(predictor, bands, rows, thresholds, lam)
    return summary


def _table(predictor: Predictor, bands: NamedBands, rows: Tensor, thresholds: Tensor, lam: Tensor | None) -> str:
    """A line for each band, within each of any R groups of rows. The tensors are by class, `[K]` or `[R, K]`."""
    ids, promised, lines = (
        predictor.group_ids,
        _promised(thresholder_of(predictor.quantile, predictor.alpha).traits.promises),
        [],
    )
    for group in [...] if ids is None else range(len(ids)):
        for name, members in bands.members().items():
            if not members.any():
                continue
            line = {} if ids is None else {"Group": str(int(ids[group]))}
            line |= {"": name, "Classes": f"{int(members.sum()):,}", "Rows": f"{int(rows[group][members].sum()):,}"}
            line |= {"Promised": promised, "Threshold": span(thresholds[group][members].tolist())}
            lines.append(line if lam is None else line | {"lam": span(lam[group][members].tolist())})
    headings = list(lines[0])
    return "\n".join(aligned([headings, *(list(line.values()) for line in lines)], [bool(name) for name in headings]))


def _promised(promises: Sequence[Promise]) -> str:
    if any(promise.whose == "as stated" for promise in promises):
        return "unknown"
    promise = to_each_band(promises)
    return "nothing" if promise is None else percent(1 - promise.alpha)
