"""Class names that reach us twice must agree, and counts that come with names go by those."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from tacp_torch.files.joining import Columns
from tacp_torch.files.labels import may_be_labels
from tacp_torch.files.names import plain
from tacp_torch.files.numbering import whole_numbers
from tacp_torch.files.values import Classes, Found, as_array, as_counts, as_texts, class_indices
from tacp_torch.support.class_names import folded, misplaced


def refuse_other_order(names: Sequence[str] | None, others: Sequence[str] | None, sources: str) -> None:
    """Stop if two lists of the classes, from these `sources`, have a name in different places."""
    if not names or not others or len(names) != len(others):
        return
    numbers, other_numbers = whole_numbers(names), whole_numbers(others)
    if numbers and other_numbers and set(numbers) != set(other_numbers):  # such as 0, 1, 2 renamed 1, 2, 3
        return
    if name := misplaced(names, others):
        raise ValueError(f"{sources} order the classes differently, as {name!r} shows. Sort one.")


def refuse_other_classes(places: np.ndarray, columns: Columns, classes: Classes, path: Path) -> None:
    """Stop if one of the `columns`, such as `label_name`, spells out the labels as other classes than `places`."""
    numbers = {folded(name): k for k, name in enumerate(classes.names or ())}
    rows = np.flatnonzero((places >= 0) & (places < classes.size))
    for heading, cells in columns.items():
        if not may_be_labels(re.sub(r"_(name|text|str)s?$", "", plain(heading))):
            continue
        named = np.array([numbers.get(folded(cell), -1) for cell in cells])[rows]
        pairs = set(zip(places[rows].tolist(), named.tolist(), strict=True))
        is_one_to_one = len(pairs) == len(np.unique(named)) == len(np.unique(places[rows]))
        if len(rows) and named.min() >= 0 and is_one_to_one and (named != places[rows]).any():
            row = rows[(named != places[rows]).argmax()]
            raise ValueError(
                f"The labels of {path} number the classes in another order than its scores have: the label of row "
                f"{row + 1} is class {places[row]}, but {heading!r} calls it {cells[row]!r}. To go by the names, pass "
                f"--labels-key {heading!r}."
            )


def matched_counts(found: Found, classes: Classes) -> Tensor:
    """What `as_counts` gives. Names that stand beside the counts say whose they are, if the classes have them too."""
    counts = found.value
    if found.class_names and (classes.names or classes.numbers):
        own = list(counts.values()) if isinstance(counts, Mapping) else as_array(counts, found.where).ravel().tolist()
        if len(own) == len(found.class_names) == len(set(found.class_names)) and _are_known(found, classes):
            return as_counts(dict(zip(found.class_names, own, strict=True)), found.where, classes)
        if not isinstance(counts, Mapping):
            refuse_other_order(found.class_names, classes.names, f"{found.where} and the logits")
    return as_counts(counts, found.where, classes)


def warn_of_numbered_counts(found: Found, classes: Classes) -> None:
    """The labels are positions. Say so if the keys of the counts are taken for names, but could be positions too."""
    names = whole_numbers(classes.names)
    if classes.numbers or names is None or not isinstance(found.value, Mapping):
        return
    keys = whole_numbers(as_texts(np.array([str(key) for key in found.value])))
    if keys is None or not set(keys) <= set(names) & set(range(classes.size)):
        return
    if any(names[key] != key for key in keys):
        warnings.warn(
            f"The classes in {found.where} are taken for names, though the labels are positions. If they are "
            "positions too, give the counts alone, in the order of the logits.",
            stacklevel=2,
        )


def _are_known(found: Found, classes: Classes) -> bool:
    """Whether each name beside the counts is a class's name, or a number that the labels use."""
    if classes.numbers and whole_numbers(found.class_names):
        return bool((class_indices(np.array(found.class_names), found.where, classes) >= 0).all())
    known = {folded(name) for name in classes.names or ()}
    return all(folded(name) in known for name in found.class_names)
