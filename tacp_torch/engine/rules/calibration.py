"""One calibration: all that decides a set. It is never changed once built."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.rules.kept_scores import KeptScores, OrderedScores
from tacp_torch.ops.sorting import first_place, take
from tacp_torch.quantiles.true_scores import Thresholds


class Bands(NamedTuple):
    """Classes that share their threshold and their penalty, so that one of them can stand for all."""

    of_class: Tensor  # [K]
    first_class: Tensor  # [B]


class Calibration(NamedTuple):
    """The outcome of T trials, each calibrated within R groups of rows. One split without groups has T = R = 1."""

    settings: Tensor  # [T or 1, R, P], the tunable values
    thresholds: Thresholds  # [T, R, K or 1]. With weights, they are for a row of the mean weight.
    scaling: Tensor | None = None  # the coefficients of a ClassScaling
    group_ids: Tensor | None = None  # [R], rising
    weighted: OrderedScores | None = None  # if rows have weights, and so each its own thresholds
    kept: KeptScores | None = None  # for p-values and other alphas
    bands: Bands | None = None  # for the cutoff
    floors: Tensor | None = None  # for exported graphs: [T, R, K or 1], the least log-probability in the sets

    def select(self, trials: Tensor | slice) -> "Calibration":
        """Some of the trials, to count their sets."""
        return self._replace(
            settings=self.settings if len(self.settings) == 1 else self.settings[trials],
            thresholds=self.thresholds.map(lambda part: part[trials]),
            weighted=None if self.weighted is None else self.weighted.select(trials),
        )

    def locate(self, groups: Tensor) -> tuple[Tensor, Tensor]:
        """The places `[n]` of `groups` `[n]` among `group_ids`, and bool `[n, 1]` for those that are not there."""
        assert self.group_ids is not None
        place = first_place(self.group_ids[None], groups[None])[0]
        return place, (self.group_ids[place] != groups)[:, None]

    def for_rows(self, alpha: float, weights: Tensor | None, groups: Tensor | None) -> "Calibration":
        """With n in place of R: what holds for rows with these `weights` and `groups` `[n]`.

        A group that calibration never saw gets the full set.
        """
        settings, thresholds, floors, place, unseen = self.settings, self.thresholds, self.floors, None, None
        if groups is not None:
            place, unseen = self.locate(groups)
            settings, thresholds = settings[:, place], thresholds.map(lambda part: part[:, place])
            floors = None if floors is None else floors[:, place].masked_fill(unseen, -math.inf)
        if self.weighted is not None and weights is not None:
            thresholds = Thresholds(self.weighted.quantiles(alpha, weights, place))
        if unseen is not None:
            max_ranks = None if thresholds.max_ranks is None else thresholds.max_ranks.masked_fill(unseen, math.inf)
            thresholds = Thresholds(thresholds.values.masked_fill(unseen, math.inf), max_ranks, thresholds.lam)
        return Calibration(settings, thresholds, self.scaling, bands=self.bands, floors=floors)

    def for_labels(self, labels: Tensor) -> "Calibration":
        """With M in place of K: the thresholds of `labels` `[..., n or 1, M]`."""
        if self.thresholds.values.shape[-1] == 1:
            return self
        return Calibration(self.settings, self.thresholds.map(lambda part: take(part, labels)))

    def to(self, device: torch.device) -> "Calibration":
        """What builds the sets, on `device`. A graph cannot move the predictor itself."""
        weighted, bands = self.weighted, self.bands
        scaling, ids, floors = (x if x is None else x.to(device) for x in (self.scaling, self.group_ids, self.floors))
        return Calibration(
            *(self.settings.to(device), self.thresholds.map(lambda part: part.to(device)), scaling, ids),
            weighted=None if weighted is None else weighted.to(device),
            bands=None if bands is None else Bands(bands.of_class.to(device), bands.first_class.to(device)),
            floors=floors,
        )
