"""The names of the classes, which a predictor and its file carry along."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import takewhile
from typing import Any


def checked_names(names: Any, num_classes: int | None) -> tuple[str, ...] | None:
    """`names` as text in class order, from a list or from a mapping such as transformers' `id2label`.

    >>> checked_names({1: "dog", 0: "cat"}, 2)
    ('cat', 'dog')
    """
    if names is None:
        return None
    if isinstance(names, Mapping):
        by_index = {str(index): name for index, name in names.items()}  # JSON turns the keys into text
        if set(by_index) != set(map(str, range(len(names)))):
            raise ValueError(
                f"A dict of `class_names` must have the keys 0 to {len(names) - 1}, but has {list(names)!r:.60}. "
                "For one from names to indices, pass `sorted(names, key=names.get)`."
            )
        names = [by_index[str(index)] for index in range(len(names))]
    if isinstance(names, str | bytes | Set) or not isinstance(names, Iterable):
        raise TypeError(f"`class_names` must list one name for each class, in class order, but is {names!r:.60}.")
    listed = names.tolist() if hasattr(names, "tolist") else names
    texts = tuple(name.decode() if isinstance(name, bytes) else str(name) for name in listed)
    if num_classes not in (None, len(texts)):
        raise ValueError(f"There are {len(texts)} `class_names` for {num_classes} classes. Give one for each.")
    return texts


def folded(name: str) -> str:
    """`name` regardless of case, spacing and the form of its accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_common_words(names: Sequence[str]) -> list[str]:
    """
    >>> without_common_words(["resnet_cat (%)", "resnet_cow (%)"])
    ['cat', 'cow']
    """

    def common_words(texts: Sequence[str]) -> str:
        same = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
        return re.sub(r"[^\W_]+$", "", "".join(letters[0] for letters in same))

    start = common_words(names)
    end = common_words([name[len(start) :][::-1] for name in names])
    return [name[len(start) : len(name) - len(end)] for name in names]


def misplaced(names: Sequence[str], others: Sequence[str]) -> str | None:
    """A name that two lists of classes have in different places, if there is one.

    >>> misplaced(["p_dog", "p_cat"], ["Cat", "Dog"]), misplaced(["cat", "fox"], ["cat", "dog"])
    ('p_dog', None)
    """
    for ours, theirs in ((names, others), (without_common_words(names), without_common_words(others))):
        for spell in (str, folded):
            known = {spell(name) for name in theirs}
            for name, own, other in zip(names, ours, theirs, strict=True):
                if spell(own) != spell(other) and spell(own) in known:
                    return name
    return None
