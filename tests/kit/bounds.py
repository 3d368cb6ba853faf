"""What the plain definition demands of sets that were worked out with rounding and compared with some slack.

Each float64 score gets an interval that covers both. A label must be in its set if all of its interval lies under
every threshold that those intervals allow, or if it ties with the threshold. It must be out if all of it lies over.
"""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import reference
import reference_tails
import torch

ROUNDING = 2.0**-15  # relative to a score; the engine's slack is a quarter of this
LEAST_MASS = 1.2e-34


class Bounds:
    """The bounds on the sets of all `rows`, for `predictor`'s method under the `tuned` values.

    Args:
        rows: The `values`, `labels`, `u` and `weights` of calibration and new rows. A label of −1 is unknown.
        mask: The calibration rows.
        holds_out: Whether half of them went to tuning.

    Attributes:
        must, may: Bool `[N, K]`, the labels that must be in the sets, and those that may be.
        least, most: `[N, K]`, the bounds on what each label's score is compared with.
    """

    def __init__(self, predictor, rows, mask, tuned, *, holds_out, alpha=None):
        self.predictor, self.name = predictor, type(predictor.quantile).__name__
        self.alpha = Fraction(str(alpha or predictor.alpha))
        self.labels, self.classes = rows.labels.numpy(), rows.values.shape[-1]
        self.weights = None if rows.weights is None else rows.weights.double().numpy()
        self.groups = reference.groups_of(predictor.quantile, self.classes)

        used = np.flatnonzero(mask.numpy())
        if holds_out:
            values = rows.values if getattr(predictor, "scaling", None) is None else predictor.scaling(rows.values)
            ranks = reference.ranks_of(values.double().numpy())[used, self.labels[used].clip(0)]
            half = reference.random_part(
                self.labels[used], len(used) // 2, predictor.seed, reference.Stream.TUNING, ranks, self.classes
            )
            used = used[~half]
        self.unknown_rows = int((self.labels[used] < 0).sum())
        self.used = used[self.labels[used] >= 0]
        self.true = (self.used, self.labels[self.used])

        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self._score(rows, tuned)
            self._compare()

    def _score(self, rows, tuned):
        predictor, values = self.predictor, rows.values
        if getattr(predictor, "scaling", None) is not None:
            values = predictor.scaling(values)
        values, u = values.double().numpy(), rows.u.double().numpy()
        self.ranks, self.likeliest = reference.ranks_of(values), values == values.max(-1, keepdims=True)
        self.likeliest &= self.likeliest.cumsum(-1) <= (getattr(predictor, "max_size", None) or self.classes)
        logits = (np.log(values) if predictor.inputs == "probs" else values) / tuned.get("temperature", 1)
        as_given = predictor.inputs == "probs" and "temperature" not in tuned
        probs = values if as_given else reference.softmax(logits)

        own = {"gamma": tuned.get("gamma")}
        if (key := "lam" if predictor.penalty is None else "score_lam") in tuned:
            own["lam"] = tuned[key]
        score = partial(reference.shifted_scores, predictor.score, ranks=self.ranks, u=u)
        plain, mass = score(probs, **own), score(probs, **own | {"lam": 0})
        penalty = partial(reference.penalty_term, predictor.penalty, lam=tuned.get("lam"), k_r=tuned.get("k_r"))
        added = penalty(self.ranks, u)
        if rows.values.dtype == torch.float64 and type(predictor.penalty).__name__ == "SoftTACP":
            # Its frequencies are float32, so 15 ranks of a class of 5 rows do not tie with 5 ranks of a class of 15.
            prior = np.array(predictor.penalty.class_counts) / sum(predictor.penalty.class_counts)
            added = added * np.nan_to_num(prior.astype(np.float32) / prior)
        self.bound = reference.upper_bound(predictor.score, self.classes)
        self.bound += np.max(penalty(np.full((1, self.classes), self.classes), np.ones(1)))

        # A probability is as exact as its logit is small, and is lost when it underflows.
        self.rounding = ROUNDING + 2.0**-21 * np.abs(logits[np.isfinite(logits)]).max().clip(max=200)
        lost = 1e-300 if rows.values.dtype == torch.float64 else 1e-37
        if type(predictor.score).__name__ == "PAS":
            lost = lost * np.maximum(-score(np.ones_like(probs), **own), 1)
        error = self.rounding * np.abs(mass) + ROUNDING * np.abs(plain - mass) + lost
        self.scores = plain + added
        self.low, self.high = self.scores - error - ROUNDING * added, self.scores + error + ROUNDING * added
        if rows.values.dtype != torch.float64:  # calibration takes a mass that some devices would lose for none at all
            self.high = np.where((plain < 0) & (plain > -LEAST_MASS), np.maximum(self.high, added), self.high)

        self.surely_allowed = self.maybe_allowed = np.ones_like(self.likeliest)
        if (max_size := getattr(predictor, "max_size", None)) is not None:
            self.surely_allowed = reference_tails.within_cap(plain + error, plain - error, max_size)
            self.maybe_allowed = reference_tails.within_cap(plain - error, plain + error, max_size)
            self.low = np.where(self.maybe_allowed, self.low, math.inf)
            self.scores, self.high = (np.where(self.surely_allowed, s, math.inf) for s in (self.scores, self.high))

    def _compare(self):
        exact = self.limits(self.scores[self.true])
        found = [exact, *(self.limits(np.where(up, self.high[self.true], self.low[self.true])) for up in self._moves())]
        size = np.abs(np.nan_to_num(exact, posinf=0, neginf=0))
        if self.name == "TailAware" or (self.name == "PartialPooling" and not self._pools_logs()):
            size = size + self._largest_cancelling(size)
        margin = size * (4 * self.rounding if self.name == "PartialPooling" else ROUNDING)
        self.least, self.most = np.min(found, 0) - margin, np.max(found, 0) + margin

        # Where rounding could lead to quite another threshold, a tie with this one proves nothing.
        settled = self.most - self.least <= 8 * (self.high - self.low) + 2 * margin
        ties = self.scores == exact
        if self.name == "TailAware":  # its λ is solved so that a calibration row ties
            ties[self.true] |= np.abs(self.scores - exact)[self.true] <= 1e-15 * size[self.true]
        self.must = ((self.high <= self.least) | (ties & settled)) & self.surely_allowed
        self.may = (self.low <= self.most) & self.maybe_allowed
        if not self.predictor.allow_empty:
            surely_empty, maybe_empty = ~self.may.any(-1, keepdims=True), ~self.must.any(-1, keepdims=True)
            self.must, self.may = self.must | surely_empty & self.likeliest, self.may | maybe_empty & self.likeliest

    def _largest_cancelling(self, size):
        """The size of the terms whose difference is a label's limit."""
        if self.name == "TailAware":
            return np.where(np.ptp(size, axis=0) > 0, size.max(0), 0)
        return np.abs(self.scores[self.true]).max(initial=0)

    def _moves(self):
        """Which calibration scores to move up, and so which down, in search of the extreme thresholds."""
        moves = [np.ones(len(self.used), dtype=bool)]
        if self.name == "TailAware":
            moves += [self.groups[self.true[1]] == band for band in set(self.groups)]
        if self.name in ("Clustered", "PartialPooling"):
            moves += list(np.random.default_rng(0).random((4, self.classes))[:, self.true[1]] < 0.5)
        return [*moves, *(~up for up in moves)]

    def _pools_logs(self):
        return self.predictor.penalty is None and type(self.predictor.score).__name__ in ("LAC", "PAS", "APS")

    def limits(self, scores):
        """`[N, K]`: the largest score at which each label is in its set, given the true labels' `scores`."""
        predictor, args, alpha, groups = self.predictor, self.predictor.quantile.arguments(), self.alpha, self.groups
        labels, ranks, quantile = self.true[1], self.ranks[self.true], reference.conformal
        if predictor.confidence is not None:
            quantile = partial(reference.confident, confidence=Fraction(str(predictor.confidence)))

        if self.weights is not None:
            limits = np.empty(self.scores.shape)
            for group in set(groups):
                members = groups[labels] == group
                for own in set(self.weights):
                    limit = reference.weighted(scores[members], self.weights[self.used][members], own, alpha)
                    limits[np.ix_(self.weights == own, groups == group)] = limit
        elif self.name == "TailAware":
            limits, lams, _ = reference.tail_aware(groups, args["k_r"], scores, labels, ranks, alpha, quantile)
            limits = limits - np.where(self.ranks > args["k_r"], lams * (self.ranks - args["k_r"]), 0)
            limits[np.isnan(limits)] = -math.inf
        elif self.name == "PartialPooling":
            pool = reference_tails.pooling_on_log_scale if self._pools_logs() else reference_tails.partial_pooling
            limits = pool(scores, labels, groups, alpha, args["strength"])
        elif self.name == "CoverageFloor":
            limits = reference_tails.coverage_floor(scores, labels, groups, alpha, args["coverage"], self.unknown_rows)
        elif self.name == "Standard":
            limits = quantile([*scores, *[math.inf] * self.unknown_rows], alpha)
        else:
            rest = (self.classes, alpha, self.bound, predictor.seed, quantile)
            limits, max_ranks = reference.thresholds(predictor.quantile, scores, labels, ranks, *rest)
            limits = np.where(self.ranks <= max_ranks, limits, -math.inf)
        return np.broadcast_to(limits, self.scores.shape)

    def p_values(self):
        """The least and the most that each label's p-value may be, `[N, K]` each."""
        weights = np.ones(len(self.labels)) if self.weights is None else self.weights
        least, most = np.empty(self.scores.shape), np.empty(self.scores.shape)
        unknown = self.unknown_rows * (self.name == "Standard")
        for label in range(self.classes):
            rows = self.used[self.groups[self.true[1]] == self.groups[label]]
            true = (rows, self.labels[rows])
            ties = self.scores[true] == self.scores[:, [label]]
            # Two labels of one calibration row share its draw, so different sums can be equal, and round apart.
            ties &= (rows != np.arange(len(ties))[:, None]) | (true[1] == label)
            surely = (self.low[true] >= self.high[:, [label]]) | (ties & np.isfinite(self.scores[true]))
            maybe = self.high[true] >= self.low[:, [label]]
            total = weights[rows].sum() + weights + unknown
            for bound, counted in ((least, surely), (most, maybe)):
                above = counted @ weights[rows] + weights + unknown
                bound[:, label] = np.divide(above, total, out=np.ones_like(total), where=total > 0)
        return least, most
