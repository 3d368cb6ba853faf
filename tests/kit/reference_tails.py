"""The methods for deep tails as their definitions read: float64, one group and one class at a time."""

import math
from fractions import Fraction

import numpy as np
from reference import conformal

CAP = 87  # of the log scale


def residuals(z, labels, strength):
    """What is left of one group's `z` after its mean and each class's shift."""
    centred = z - z.mean()
    shifts = {y: centred[labels == y].sum() / ((labels == y).sum() + strength) for y in set(labels)}
    return centred - np.array([shifts[y] for y in labels])


def partial_pooling(z, labels, groups, alpha, strength=8):
    """Each class's threshold on `z`."""
    limits = np.full(len(groups), math.inf)
    for group in set(groups):
        own_z, own_labels = z[groups[labels] == group], labels[groups[labels] == group]
        total = len(own_z)
        if not total or (q := conformal(residuals(own_z, own_labels, strength), alpha)) == math.inf:
            continue
        mean = own_z.mean()
        for y in np.flatnonzero(groups == group):
            n, d = (own_labels == y).sum(), (own_z[own_labels == y] - mean).sum()
            a = d + q * (n + strength + 1)
            limits[y] = mean + max(
                q + d / (n + strength),
                a / (n + strength - strength / (total + 1)),
                a / (n + strength + (n + 1) / (total + 1)),
            )
    return limits


def pooling_on_log_scale(scores, labels, groups, alpha, strength=8):
    """Each class's threshold on shifted scores such as −p, which are pooled as z = −log p."""
    z = -np.log(np.maximum(-scores, math.exp(-CAP)))
    limits = partial_pooling(z, labels, groups, alpha, strength)
    return np.where(limits >= CAP - 1e-9, math.inf, -np.exp(-limits))


def full_conformal_admits(z, labels, new_z, new_label, alpha, strength=8):
    """Whether a new row conforms to one group's rows, when all is worked out again with that row among them."""
    found = residuals(np.append(z, new_z), np.append(labels, new_label), strength)
    return found[-1] <= conformal(found[:-1], alpha)


def coverage_floor(scores, labels, groups, alpha, coverage, unknown_rows=0):
    """Each class's threshold. Rows of unknown classes count in the quantile of all rows, and in no group."""
    overall = conformal([*scores, *[math.inf] * unknown_rows], alpha)
    own = {group: conformal(scores[groups[labels] == group], 1 - Fraction(str(coverage))) for group in set(groups)}
    return np.array([max(overall, own[group]) for group in groups])


def within_cap(scores, rivals, max_size):
    """Bool `[N, K]`: the labels that fewer than `max_size` others beat or tie with, were those to score `rivals`."""
    others = ~np.eye(scores.shape[-1], dtype=bool)
    ahead = [((row <= own[:, None]) & others).sum(-1) for own, row in zip(scores, rivals, strict=True)]
    return np.array(ahead) < max_size
