"""The names of the classes, which a predictor and its file carry along."""

from collections.abc import Iterable, Mapping, Set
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
