"""The reference's quantiles, for one split. Each quantile's docstring has its formula."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import tacp_torch as tacp


class Limits(NamedTuple):
    """A label is in a set if its score plus its `cost` is at most its `threshold`. Both broadcast against `[N, K]`."""

    threshold: np.ndarray | float
    cost: np.ndarray | float = 0.0


@dataclass(frozen=True)
class TrueLabels:
    """The calibration rows. A row of an unknown class has the label −1 and the score +∞."""

    scores: np.ndarray
    labels: np.ndarray
    ranks: np.ndarray
    classes: int
    alpha: Fraction
    confidence: float | None

    def where(self, rows: np.ndarray) -> "TrueLabels":
        return replace(self, scores=self.scores[rows], labels=self.labels[rows], ranks=self.ranks[rows])

    def by_group(self, group_of_class: np.ndarray) -> list[tuple[np.ndarray, "TrueLabels"]]:
        """For each group that has rows, its classes as bool `[K]` and those rows."""
        known = self.where(self.labels >= 0)
        groups = group_of_class[known.labels]
        return [(group_of_class == group, known.where(groups == group)) for group in np.unique(groups)]

    def quantile(self, values: np.ndarray | None = None) -> float:
        """The conformal quantile of the scores, or of other `values`."""
        values = self.scores if values is None else values
        index = math.ceil((len(values) + 1) * (1 - self.alpha))
        if self.confidence is not None:
            index = _confident_index(len(values), float(self.alpha), self.confidence)
        return np.sort(values)[index - 1] if index <= len(values) else math.inf

    def quantile_by(self, group_of_class: np.ndarray) -> np.ndarray:
        thresholds = np.full(self.classes, np.inf)
        for members, rows in self.by_group(group_of_class):
            thresholds[members] = rows.quantile()
        return thresholds


def limits_of(quantile: tacp.Quantile, true: TrueLabels, ranks: np.ndarray) -> Limits:
    """What `quantile` gives to labels with these `ranks` `[N, K]`."""
    given, each_class = quantile.arguments(), np.arange(true.classes)
    if isinstance(quantile, tacp.Standard):
        return Limits(true.quantile())
    if isinstance(quantile, tacp.Classwise):
        return Limits(true.quantile_by(each_class))
    if isinstance(quantile, tacp.PartitionWise):
        return Limits(true.quantile_by(np.array(given["groups"])))
    if isinstance(quantile, tacp.CoverageFloor):
        at_floor = replace(true, alpha=1 - Fraction(str(given["coverage"])))
        return Limits(np.maximum(true.quantile(), at_floor.quantile_by(np.array(given["groups"]))))
    if isinstance(quantile, tacp.InterpQ):
        own = np.minimum(true.quantile_by(each_class), 0)  # the bound of LAC and APS
        return Limits(given["tau"] * own + (1 - given["tau"]) * true.quantile())
    if isinstance(quantile, tacp.LabelWeighted):
        return Limits(_label_weighted(true, np.array(given["target"] or np.ones(true.classes))))
    if isinstance(quantile, tacp.PartialPooling):
        return Limits(_pooled(true, np.array(given["groups"]), given["strength"]))
    if isinstance(quantile, tacp.RC3P):
        return _rc3p(true, ranks)
    assert isinstance(quantile, tacp.TailAware)
    return _tail_aware(true, quantile.group_index.cpu().numpy(), given["k_r"], ranks)


def weighted_quantiles(true: TrueLabels, weights: np.ndarray, new_weights: np.ndarray) -> np.ndarray:
    """`[N, 1]`: a threshold for each of the `new_weights`, from calibration rows with these `weights`."""
    order = np.argsort(true.scores)
    goals = float(1 - true.alpha) * (weights.sum() + new_weights)
    return np.append(true.scores[order], np.inf)[np.searchsorted(weights[order].cumsum(), goals), None]


def _confident_index(count: int, alpha: float, confidence: float) -> int:
    """The least k with P(Binomial(count, 1 − α) ≥ k) ≤ 1 − confidence."""
    hits = np.arange(count + 1)
    log_factorials = np.log(hits.clip(min=1)).cumsum()
    log_ways = log_factorials[-1] - log_factorials - log_factorials[::-1]
    chances = np.exp(log_ways + hits * math.log(1 - alpha) + (count - hits) * math.log(alpha))
    at_least = chances[::-1].cumsum()[::-1]
    return int((at_least > 1 - confidence).sum())


def _label_weighted(true: TrueLabels, target: np.ndarray) -> float:
    weights = target[true.labels] / (target.sum() * np.bincount(true.labels)[true.labels])
    order = np.argsort(true.scores)
    goal = float(1 - true.alpha) + weights.max() - 1e-12  # an exact tie reaches it
    return np.append(true.scores[order], np.inf)[np.searchsorted(weights[order].cumsum(), goal)]


def _pooled(true: TrueLabels, group_of_class: np.ndarray, kappa: float) -> np.ndarray:
    """For scores that are minus a mass."""
    thresholds = np.full(true.classes, np.inf)
    for members, rows in true.by_group(group_of_class):
        z = -np.log(-rows.scores)
        n = np.bincount(rows.labels, minlength=true.classes)
        d = np.bincount(rows.labels, z - z.mean(), minlength=true.classes)
        shift = d / (n + kappa)
        q = rows.quantile(z - z.mean() - shift[rows.labels])
        a = d + q * (n + kappa + 1)
        candidates = [q + shift, a / (n + kappa - kappa / (len(z) + 1)), a / (n + kappa + (n + 1) / (len(z) + 1))]
        thresholds[members] = -np.exp(-z.mean() - np.max(candidates, 0))[members]
    return thresholds


def _rc3p(true: TrueLabels, ranks: np.ndarray) -> Limits:
    thresholds, max_ranks = np.full(true.classes, np.inf), np.full(true.classes, true.classes)
    for members, rows in true.by_group(np.arange(true.classes)):
        for rank in np.unique(rows.ranks):
            error = Fraction(int((rows.ranks > rank).sum()), len(rows.ranks))
            if error < true.alpha:
                break
        thresholds[members], max_ranks[members] = replace(rows, alpha=true.alpha - error).quantile(), rank
    return Limits(np.where(ranks <= max_ranks, thresholds, -np.inf))


def _tail_aware(true: TrueLabels, band_of_class: np.ndarray, k_r: float, ranks: np.ndarray) -> Limits:
    thresholds, lams = true.quantile_by(band_of_class), np.zeros(true.classes)
    bands = true.by_group(band_of_class)
    finite = [rows.quantile() for _, rows in bands if rows.quantile() < math.inf]
    shared = finite[-1] if finite else -math.inf
    for members, rows in bands:
        if rows.quantile() >= shared:
            continue
        excess = np.maximum(rows.ranks - k_r, 0)
        borne = np.where(excess > 0, (shared - rows.scores) / excess.clip(min=1), np.inf)
        lam = -rows.quantile(-np.where(rows.scores > shared, -np.inf, borne))
        thresholds[members], lams[members] = shared, min(lam, 1e30)
        if lam == math.inf:
            thresholds[members] = rows.quantile(np.where(excess > 0, np.inf, rows.scores))
    return Limits(thresholds, lams * np.maximum(ranks - k_r, 0))
