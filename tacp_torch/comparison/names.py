"""What scores, methods and aims are called. It imports no torch, since `tacp --help` reads it."""

from collections.abc import Iterable
from typing import Literal

SCORE_NAMES = ("lac", "aps", "topk", "raps", "saps", "margin", "pas")
METHODS = {
    "standard": "Standard",
    "partition-wise": "Partition-Wise",
    "tacp": "TACP",
    "classwise": "Classwise",
    "clustered": "Clustered",
    "rc3p": "RC3P",
    "rc3p-relaxed": "RC3P",
    "stacp": "sTACP",
    "pas": "PAS",
    "interpq": "InterpQ",
    "label-weighted": "Label-weighted",
    "tail-aware": "TailAware",
    "tail-aware-bands": "TailAware",
    "partition-wise-bands": "Partition-Wise",
    "pas-bands": "Partition-Wise",
    "partial-pooling": "Partial pooling",
    "pas-pooling": "Partial pooling",
    "coverage-floor": "Coverage floor",
    "pas-floor": "Coverage floor",
}
ON_PAS = {"pas-bands": "partition-wise-bands", "pas-pooling": "partial-pooling", "pas-floor": "coverage-floor"}
"""Short names for other methods on the score PAS."""
FLOORS = ("coverage-floor", "pas-floor")
PAPER_SCORES, PAPER_METHODS = SCORE_NAMES[:4], tuple(METHODS)[:8]
TUNED_METHODS = ("tacp", "stacp", "pas")
AIMS = {
    "class": ("class balance", "cov_gap", "avg_size"),
    "head-tail": ("head-tail balance", "cov_gap_ht", "avg_size"),
    "size": ("the smallest sets", "avg_size", "cov_gap"),
}
"""Each aim's description, the figure to minimise, and the figure that settles ties."""
SIZE_BUDGET = 2.0

_ALIASES = {"pw": "partitionwise", "softtacp": "stacp", "cluster": "clustered"}


def spelt_as(word: str, names: Iterable[str]) -> str:
    """The one of `names` that `word` means, however it is cased or hyphenated, or else `word`.

    >>> [spelt_as(word, METHODS) for word in ("SoftTACP", "label_weighted", "best")]
    ['stacp', 'label-weighted', 'best']
    """
    key = word.lower().replace("-", "").replace("_", "")
    return next((name for name in names if name.replace("-", "") == _ALIASES.get(key, key)), word)


def chosen(kind: Literal["score", "method"], names: str | Iterable[str]) -> tuple[str, ...]:
    """`names` as `SCORE_NAMES` or keys of `METHODS`, however they are cased or hyphenated. "paper" and "all" expand.

    >>> chosen("method", ["TACP,PartitionWise", "tacp"])
    ('tacp', 'partition-wise')
    """
    known, paper = (SCORE_NAMES, PAPER_SCORES) if kind == "score" else (tuple(METHODS), PAPER_METHODS)
    meanings = {"all": known, "paper": paper, **{name: (name,) for name in known}}
    remedy = f"Choose from {', '.join(known)}, paper and all."
    found: list[str] = []
    for item in [names] if isinstance(names, str) else names:
        if not isinstance(item, str):
            raise TypeError(f"A {kind} is given here by its name, not as a {type(item).__name__}. {remedy}")
        for word in item.replace(",", " ").split():
            if (key := spelt_as(word, meanings)) not in meanings:
                raise ValueError(f"There is no {kind} {word!r}. {remedy}")
            found += meanings[key]
    if not found:
        raise ValueError(f"No {kind} was named. {remedy}")
    return tuple(dict.fromkeys(found))
