"""Exact TACP: the penalty's strength as a conformal quantile."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.longtail import band_numbers, head_flags
from tacp_torch.quantiles.base import Quantile
from tacp_torch.quantiles.order import largest_lam
from tacp_torch.quantiles.promise import Promise
from tacp_torch.quantiles.thresholder import Traits
from tacp_torch.quantiles.true_scores import TrueScores
from tacp_torch.support.arguments import PerClass, number, per_class
from tacp_torch.support.messages import COST_OF_MERGING, Argument, Message


class PenalisedThresholds(NamedTuple):
    """Label y is in a set if its score plus `lam[..., y]` · max(o − k_r, 0) is at most `thresholds[..., y]`.

    A `lam` of +∞ admits the label only up to rank k_r.
    """

    thresholds: Tensor
    lam: Tensor


class TailAware(Quantile):
    """Sets of TACP's form, s + λ · max(o − k_r, 0) ≤ t, with λ calibrated for each band of classes.

    The method is this library's. With q the conformal quantile and e = max(o − k_r, 0), for the true labels:

    1. Each band has its own q_b = q(s of its rows). The rarest band with a finite q_b sets t = q_b.
    2. A band with q_b ≥ t keeps the threshold q_b, and λ = 0.
    3. Any other band takes the threshold t. Each of its rows bears a largest λ, (t − s)/e, and λ = −q(−those).
    4. If that is +∞, its labels are admitted only up to rank k_r, under the threshold q(s, with +∞ where e > 0).

    Guarantee: coverage of at least 1 − α in each band, in finite samples. It needs no tuning, so all calibration
    rows set the thresholds. `predictor.band_summary()` shows the outcome.

    Args:
        class_counts: The training set's counts or frequencies.
        bands: 2 for head and tail, or more for class balance; see `frequency_bands`.
        eta: The head's share of the training set.
        k_r: The last rank that goes free.

    Below, the tail's threshold is 6. The head's rows score 1 to 3 at rank 2, and bear λ = 5, 4 and 3.

    >>> scores, labels = torch.arange(1.0, 7.0), torch.tensor([0, 0, 0, 1, 1, 1])
    >>> thresholds, lam = TailAware([90, 10], k_r=1)(scores, labels, alpha=0.25, ranks=torch.full((6,), 2))
    >>> thresholds.tolist(), lam.round(decimals=3).tolist()
    ([6.0, 6.0], [3.0, 0.0])
    """

    _file_format = 2
    band_index: Tensor

    def __init__(self, class_counts: PerClass, *, bands: int = 2, eta: float = 0.5, k_r: float = 3) -> None:
        super().__init__()
        index = band_numbers(class_counts, bands, eta)
        self.class_counts = tuple(per_class("class_counts", class_counts).tolist())
        self.bands, self.eta, self.k_r = int(bands), float(eta), number("k_r", k_r)
        self.num_classes, self.num_bands = len(index), int(index.max()) + 1
        self._constant("band_index", torch.tensor(index.tolist()))
        self._constant("head", torch.tensor(head_flags(class_counts, eta).tolist()))

    @property
    def group_index(self) -> Tensor:
        return self.band_index

    def compute(self, rows: TrueScores, alpha: float) -> PenalisedThresholds:
        bands = self.band_index.to(rows.labels.device)
        band, excess = bands[rows.labels], (rows.ranks - self.k_r).clamp(min=0)

        def quantile(values: Tensor) -> Tensor:
            return rows.conformal(replace(rows, scores=values).ordered(band, self.num_bands), alpha)

        ordered = rows.ordered(band, self.num_bands)
        own = rows.conformal(ordered, alpha)  # [..., T, B]
        rarest = ((own < math.inf) * torch.arange(self.num_bands, device=own.device)).amax(-1, keepdim=True)
        shared = own.gather(-1, rarest)

        lam = quantile(-largest_lam(rows.scores, excess, shared)).neg().masked_fill(own >= shared, 0)
        capped = quantile(rows.scores.masked_fill(excess > 0, math.inf))
        thresholds = torch.where(lam == math.inf, capped, torch.maximum(own, shared))

        cause = "{count} of the bands had fewer than {needed}, so their classes are in every set."
        if self.bands > 2:
            remedy = Message("Add calibration rows, or lower ", Argument("bands", written=""), f". {COST_OF_MERGING}")
        else:
            remedy = Message("Add calibration rows: ", Argument("bands", 2), " is the fewest.")
        rows.warn_if_short("small-bands", ordered.counts, alpha, cause, remedy)
        return PenalisedThresholds(thresholds.index_select(-1, bands), lam.index_select(-1, bands))

    def _traits(self, alpha: float) -> Traits:
        where = f"in each of the {self.num_bands} bands of classes"
        if self.num_bands == 2:
            where = "in the head and in the tail"
        promise = Promise("each band", alpha, f"coverage is at least {{}} {where}", self.band_index, self.num_bands)
        return Traits((promise,), takes_confidence=True, needs_ranks=True, row_bytes=80)
