"""The sets that a predictor should give, with a margin for float32."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tacp_torch.cli.work.checks.quantiles import Limits, TrueLabels, limits_of, weighted_quantiles
from tacp_torch.cli.work.checks.scores import Ranked, Tuned
from tacp_torch.cli.work.checks.simulated import Simulated
from tacp_torch.cli.work.checks.verdicts import as_array, expect
from tacp_torch.predictor import ConformalPredictor

_ROUNDING = 1e-4  # a score this near its threshold, in proportion, may fall on either side of it in float32
_TIE = 1e-14  # but one this near is the threshold's own score, and must stay in the set


class Bounds(NamedTuple):
    """Bool `[..., N, K]`: the labels that sets must hold, and those that they may."""

    must: np.ndarray
    may: np.ndarray

    def compare(self, sets: object) -> None:
        found = as_array(sets)
        expect(found.shape == self.must.shape, f"gives sets of shape {list(found.shape)}")
        lost, added = (self.must & ~found).sum(), (found & ~self.may).sum()
        expect(not lost and not added, f"loses {lost:,} labels and adds {added:,}")


class Reference:
    """The method of `predictor` on `data`, whose logits are `ranked` after any scaling. It reads only arguments."""

    def __init__(self, predictor: ConformalPredictor, data: Simulated, ranked: Ranked) -> None:
        self.given, self.quantile, self.ranked = predictor.arguments(), predictor.quantile, ranked
        self.labels = as_array(data.labels)
        self.weights = None if data.weights is None else as_array(data.weights)
        self._latest: tuple[Tuned, np.ndarray, np.ndarray] | None = None

    def scores(self, tuned: Tuned) -> tuple[np.ndarray, np.ndarray]:
        """`[N, K]` each: without and with the penalty."""
        if self._latest is None or self._latest[0] != tuned:
            plain = self.ranked.scores(self.given["score"], tuned, self.given["max_size"])
            self._latest = tuned, plain, plain + self.ranked.penalty(self.given["penalty"], tuned)
        return self._latest[1:]

    def true_labels(self, tuned: Tuned, rows: np.ndarray) -> TrueLabels:
        scores, own = self.scores(tuned)[1], (np.arange(len(self.labels)), self.labels)
        true_scores = np.where(self.labels < 0, np.inf, scores[own])
        alpha, confidence = Fraction(str(self.given["alpha"])), self.given["confidence"]
        everyone = TrueLabels(true_scores, self.labels, self.ranked.ranks[own], scores.shape[-1], alpha, confidence)
        return everyone.where(rows)

    def limits(self, tuned: Tuned, rows: np.ndarray) -> Limits:
        """From the calibration `rows`, bool `[N]`."""
        true = self.true_labels(tuned, rows)
        if self.weights is None:
            return limits_of(self.quantile, true, self.ranked.ranks)
        return Limits(weighted_quantiles(true, self.weights[rows], self.weights))

    def sets(self, tuned: Tuned, limits: Limits) -> np.ndarray:
        """Bool `[N, K]`, with no margin."""
        return self.scores(tuned)[1] + limits.cost <= limits.threshold + _TIE

    def bounds(self, tuned: Tuned, limits: Limits) -> Bounds:
        plain, scores = self.scores(tuned)
        beyond = scores + limits.cost - limits.threshold
        margin = _ROUNDING * np.maximum(np.abs(plain), np.abs(limits.threshold))
        margin[np.isinf(margin)] = _TIE
        must = (beyond <= -margin) | (np.abs(beyond) <= _TIE)
        may = must | (beyond <= margin)
        if self.given["allow_empty"]:
            return Bounds(must, may)
        likeliest = self.ranked.logits == self.ranked.logits.max(-1, keepdims=True)
        surely_empty, maybe_empty = ~may.any(-1, keepdims=True), ~must.any(-1, keepdims=True)
        return Bounds(must | (likeliest & surely_empty), may | (likeliest & maybe_empty))
