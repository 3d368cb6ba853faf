"""What chance alone does to a count among new rows.

Suppose that an event, such as a miss, befalls the a highest of n calibration rows and all that lies above the
others. Its probability is then Beta(a + 1, n − a), and its count among m new rows is beta-binomial. For a threshold
at the k-th of n scores, a = n − k. For an event that was fixed beforehand, the same tail is Fisher's exact test.
"""

import math
from collections import deque

import numpy as np

_Z = 1.959964  # of a two-sided 95% interval


def chance_of_at_least(rows: np.ndarray, events: np.ndarray, others: np.ndarray) -> np.ndarray:
    """P(X ≥ x) for x from 0 to all `rows`, where X adds up independent beta-binomial (`rows`, `events`, `others`).

    It is accurate to about 1e-12.

    >>> chance_of_at_least(np.array([2]), np.array([1]), np.array([1])).round(3).tolist()
    [1.0, 0.667, 0.333]
    """
    cells = zip(rows.flat, events.flat, others.flat, strict=True)
    pending = deque([np.ones(1), *(_beta_binomial(int(m), a, b) for m, a, b in cells if m)])
    while len(pending) > 1:  # in pairs, so that many cells cost little more than one
        pending.append(_convolved(pending.popleft(), pending.popleft()))
    return pending[0][::-1].cumsum()[::-1].clip(0, 1)


def interval(share: float, rows: float) -> tuple[float, float]:
    """A 95% interval for a `share` of `rows`: Wilson's, with the correction for continuity.

    >>> [round(end, 3) for end in interval(0.9, 100)]
    [0.82, 0.948]
    """

    def upper(share: float) -> float:
        share = min(share + 0.5 / rows, 1)
        width = _Z * math.sqrt(rows * share * (1 - share) + _Z**2 / 4)
        return min((rows * share + _Z**2 / 2 + width) / (rows + _Z**2), 1.0)

    return 1 - upper(1 - share), upper(share)


def _beta_binomial(rows: int, events: float, others: float) -> np.ndarray:
    """The probabilities of 0 to `rows` events, from the ratio of each to the one before."""
    counts = np.arange(rows + 1.0)
    if events == 0 or others == 0:
        return (counts == (rows if events else 0)).astype(float)
    x = counts[:-1]
    logs = np.append(0, np.log((rows - x) * (x + events) / ((x + 1) * (rows - x - 1 + others))).cumsum())
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _convolved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if min(len(first), len(second)) < 256:
        return np.convolve(first, second)
    size = len(first) + len(second) - 1
    padded = 2 ** size.bit_length()
    return np.fft.irfft(np.fft.rfft(first, padded) * np.fft.rfft(second, padded), padded)[:size]
