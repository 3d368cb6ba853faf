"""The gate in plain float64, row by row, and the measures by which its promises are judged."""

import math
from fractions import Fraction

import torch


def log_odds(logits):
    ordered = logits.double().sort(-1, descending=True).values
    return ordered[..., 0] - ordered[..., 1:].logsumexp(-1)


def threshold_for_lost(logits, labels, groups, lost):
    scores = torch.where(logits.argmax(-1) == labels, -math.inf, log_odds(logits)).tolist()
    quantiles = []
    for group in set(groups):
        own = sorted(s for s, y in zip(scores, labels.tolist(), strict=True) if y >= 0 and groups[y] == group)
        quantiles.append([*own, math.inf][math.ceil((len(own) + 1) * (1 - Fraction(str(lost)))) - 1])
    return max(quantiles)


def binomial_cdf(events, rows, rate):
    rate = Fraction(str(rate))
    hit, miss = rate.numerator, rate.denominator - rate.numerator
    return sum(math.comb(rows, k) * hit**k * miss ** (rows - k) for k in range(events + 1)) / rate.denominator**rows


def threshold_for_error(aside, odds, wrong, error, confidence, floor=-math.inf):
    """From the log-odds of the rows `aside`, and those of the others."""
    level, threshold = 0, math.inf
    for place, candidate in enumerate(sorted(aside.tolist(), reverse=True), 1):
        level += (1 - confidence) / 4 * (place in (3, 6, 12, 25))
        above = odds >= candidate
        if level and binomial_cdf(int((above & wrong).sum()), int(above.sum()), error) <= level:
            threshold = candidate if candidate > floor else threshold
        else:
            level = 0
    return threshold


def measured(accepted, answers, labels, groups):
    """The share accepted, the share wrong among those, and each group's share lost."""
    wrong, known = accepted & (answers != labels), labels >= 0
    size = int(groups.max()) + 1
    lost = groups[labels[wrong & known]].bincount(minlength=size) / groups[labels[known]].bincount(minlength=size)
    return torch.cat([torch.stack([accepted.float().mean(), wrong.sum() / accepted.sum()]), lost])


def rows_with(odds, right):
    """Logits `[N, 2]` with these positive log-odds, and labels that make each row `right` or not."""
    odds = torch.as_tensor(odds, dtype=torch.float32)
    return torch.stack([odds, torch.zeros_like(odds)], -1), 1 - torch.as_tensor(right).long()
