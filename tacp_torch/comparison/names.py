"""What scores, methods and aims are called. It imports no torch, since `tacp --help` reads it."""

from collections.abc import Iterable
from typing import Literal

from tacp_torch.comparison.named_methods import NAMED_METHODS
from tacp_torch.comparison.named_parts import PARTS
from tacp_torch.support.messages import ConformalError

SCORE_NAMES = tuple(PARTS["score"])
PAPER_SCORES = SCORE_NAMES[:4]

METHODS = {name: method.title for name, method in NAMED_METHODS.items()}
"""The title of each method, by its name."""
OWN = "own"
"""What stands for the name of a user's own predictor."""
PAPER_METHODS = tuple(name for name, method in NAMED_METHODS.items() if method.in_paper)
TUNED_METHODS = tuple(name for name, method in NAMED_METHODS.items() if method.tunes)
FLOORS = tuple(name for name, method in NAMED_METHODS.items() if method.has_floor)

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
                raise ConformalError(f"There is no {kind} {word!r}.", remedy, kind="no-such-choice")
            found += meanings[key]
    if not found:
        raise ConformalError(f"No {kind} was named.", remedy, kind="no-such-choice")
    return tuple(dict.fromkeys(found))
