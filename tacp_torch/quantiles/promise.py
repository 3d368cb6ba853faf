"""A guarantee of coverage, as data."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from torch import Tensor

Whose = Literal["all rows", "known classes", "each band", "each class", "each cluster", "mean of classes", "as stated"]
"""Only "all rows" includes rows of unknown classes. "as stated" is a user's promise, of which only words are known."""


class Promise(NamedTuple):
    """Coverage of at least 1 − `alpha`. A quantile states the first fields, and the method around it the rest.

    Attributes:
        claim: The promise in words, with `{}` for the coverage.
        bands, num_bands: For a promise to each of B bands: each class's band `[K]`, and B.
        standing: "exact" in finite samples, "approximate" because the same rows also tune, or a mere "aim".
        premise: What must stay the same from calibration to deployment: the "rows" as a whole, the rows of
            each of the "classes", or the labels given the inputs, whose shift the "weights" describe.
        confidence: The share of calibration sets for which it holds. If None, it holds on average over them.
    """

    whose: Whose
    alpha: float
    claim: str
    bands: Tensor | None = None
    num_bands: int = 0
    standing: Literal["exact", "approximate", "aim"] = "exact"
    premise: Literal["rows", "classes", "weights"] = "rows"
    confidence: float | None = None


def in_words(promises: Sequence[Promise]) -> str | None:
    """One sentence without its full stop, or None if nothing is promised.

    >>> in_words([Promise("each class", 0.1, "coverage is at least {} for every class")])
    'Coverage is at least 90% for every class'
    """
    if not promises:
        return None
    sentence = ", and ".join(promise.claim.format(percent(1 - promise.alpha)) for promise in promises)
    return sentence[0].upper() + sentence[1:]


def to_each_band(promises: Sequence[Promise]) -> Promise | None:
    """The promise that holds within every band of classes. What holds for each class holds for their union."""
    for promise in promises:
        if promise.whose in ("each band", "each class") and promise.standing != "aim":
            return promise
    return None


def covers_each_band(promises: Sequence[Promise]) -> bool:
    """Whether the full coverage is promised to each band, and not only a floor under a marginal promise."""
    return [promise.whose for promise in promises] == ["each band"]


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"
