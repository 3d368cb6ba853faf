"""Labels that come as one column for each class, with a 1 in the true class's."""

import warnings
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from tacp_torch.files.headings import is_run, numbers_in
from tacp_torch.files.names import is_detail, listing, plain
from tacp_torch.files.table import Table, as_number, is_number
from tacp_torch.files.values import Classes, Found, as_array
from tacp_torch.support.class_names import folded, without_common_words

_WORDS = {"true": 1, "false": 0, "": 0}


def find_one_hot(table: Table, columns: Iterable[int], classes: Collection[str] = ()) -> dict[int, list[float]]:
    """Those of `columns` that hold only 0 and 1, or else those among them that mark one column in each row."""
    names, cells = table.names, {j: table.column(j) for j in columns}
    flags = {j: [as_number(c) if is_number(c) else _WORDS.get(c.lower(), 2) for c in cells[j]] for j in cells}
    flags = {j: column for j, column in flags.items() if {*column} <= {0, 1} and any(cells[j])}
    starts = {j: plain(names[j]).partition("_")[0] for j in flags}
    for chosen in (
        [j for j in flags if table.header and names[j] in classes],
        [j for j in flags if not is_detail(names[j])],
        *([j for j in flags if starts[j] == start] for start in dict.fromkeys(starts.values())),
    ):
        if is_one_hot(some := {j: flags[j] for j in chosen}):
            return some
    return flags


def is_one_hot(flags: dict[int, list[float]]) -> bool:
    return len(flags) > 1 and bool((np.sum([*flags.values()], 0) == 1).all())


def from_columns(table: Table, flags: dict[int, list[float]]) -> Found:
    found = Found(np.array([*flags.values()]).T, str(table.path))
    return from_flags(found, [table.names[j] if table.header else str(k) for k, j in enumerate(flags)])


def from_flags(flags: Found, headings: Sequence[str] = ()) -> Found:
    """The column that `flags` `[N, C]` mark in each row. A vector is left as it is."""
    array = as_array(flags.value, flags.where)
    if array.ndim != 2 or (1 in array.shape and not headings):
        return flags
    if not np.isin(array, (0, 1)).all():
        soft = array.dtype.kind == "f" and (array % 1).any()
        remedy = "`labels.argmax(1)`" if soft else "`labels.ravel()`, with a row of logits for each, before any argmax"
        raise ValueError(f"{flags.where} has shape {list(array.shape)}, and is not one-hot. Save {remedy}.")
    headings = tuple(headings or map(str, range(array.shape[1])))
    if len(faulty := np.flatnonzero(array.sum(1) != 1)):
        raise ValueError(
            f"{flags.where}: row {faulty[0] + 1} marks {array[faulty[0]].sum():g} of the columns {listing(headings)}, "
            "but one-hot labels mark exactly one. Give each row one true class, and remove columns that are no class."
        )
    return flags._replace(value=array.argmax(1), one_hot=headings)


def meanings(found: Found, classes: Classes) -> np.ndarray:
    """The label that each one-hot column stands for: `cat` for `is_cat`, and the third class for `label_2`."""
    headings, numbers, names = found.one_hot, numbers_in(found.one_hot), classes.names
    labels = np.array(classes.numbers or range(classes.size))
    if numbers and len(numbers) == classes.size and is_run(numbers):
        named = numbers_in(names or ()) or []
        if numbers != sorted(numbers) and sorted(named) == sorted(numbers):  # they name the classes, and do not count
            return labels[np.argsort(named)[np.array(numbers) - min(numbers)]]
        return labels[np.array(numbers) - min(numbers)]
    forms = [without_common_words(names), names] if names else []
    known = {folded(word): name for form in forms for word, name in zip(form, forms[1], strict=True)}
    for form in (headings, without_common_words(headings)):
        if any(folded(word) in known for word in form):
            return np.array([known.get(folded(word), word) for word in form])
    if numbers and not is_run(numbers):  # `get_dummies` gives no column to a class without rows
        return np.array(numbers)
    if len(headings) != classes.size or names:
        raise ValueError(
            f"{found.where} has {len(headings)} one-hot columns, {listing(headings)}, which are not the {classes.size} "
            "classes of the logits. Give one for each class, under its name or its number."
        )
    warnings.warn(f"Took the columns {listing(headings)} of {found.where} for the classes in order.", stacklevel=2)
    return labels
