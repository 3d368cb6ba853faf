"""The class names that come with a data frame or a series, and the refusal of two orders of the same classes.

Columns are never reordered for the caller: the sets have no headings, and would be read in the order of the frame.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from tacp_torch.support.class_names import misplaced, without_common_words
from tacp_torch.support.messages import ConformalError
from tacp_torch.support.warning import warn

Names = Sequence[str] | None


def headings_of(table: Any, class_dim: int = -1) -> tuple[str, ...] | None:
    """What a table of pandas, Polars, Arrow or xarray calls the entries along `class_dim`. Others give None."""
    if hasattr(table, "dims") and hasattr(table, "indexes"):
        axes = [table.indexes.get(name) for name in table.dims]
    elif hasattr(table, "axes"):
        axes = table.axes
    elif hasattr(table, "column_names"):
        axes = [None, table.column_names]
    elif hasattr(table, "columns"):
        axes = [None, table.columns]
    else:
        return None
    if not -len(axes) <= class_dim < len(axes) or axes[class_dim] is None:
        return None
    return tuple(str(name) for name in axes[class_dim])


def names_among(headings: Names) -> Names:
    """`headings`, unless they are just the numbers that a frame gives to columns without names."""
    if headings is None or all(name == str(place) for place, name in enumerate(headings)):
        return None
    return headings


def check_one_order(lists: Mapping[str, Names]) -> None:
    """Refuse `lists` of class names, each under the words that cite it, if two have a name in different places.

    >>> check_one_order({"`class_names`": ["cat", "dog"], "`logits`": ["p_cat", "p_dog"], "`class_counts`": None})
    """
    given = [(what, tuple(names)) for what, names in lists.items() if names is not None]
    for number, (what, names) in enumerate(given):
        for earlier, known in given[:number]:
            if names == known or len(names) != len(known):  # another number of classes has an error of its own
                continue
            if _are_renumbered(names, known):
                continue
            name = misplaced(names, known)
            if name is not None:
                place = names.index(name)
                raise ConformalError(
                    f"The classes come in another order in {what} than in {earlier}: class {place} is {name!r:.60} "
                    f"in the first, and {known[place]!r:.60} in the second.",
                    "Put both in the order of the model's outputs, as `frame[names]` and `series[names]` do.",
                    kind="class-order",
                )


def warn_of_shuffled_numbers(headings: Names) -> None:
    """For a reader who knows the classes by position alone. Folders that were sorted as text give such headings too."""
    names = names_among(headings)
    if names is None or set(names) != set(map(str, range(len(names)))):
        return
    warn(
        "The columns of `logits` are numbered in another order than 0, 1, 2, ..., and were read by position.",
        "If the numbers are the classes, sort the columns. If not, give the predictor its `class_names`.",
        kind="class-order",
    )


def only_count(names: Sequence[str]) -> bool:
    """Whether `names` just count the columns, from any start.

    >>> only_count(["V2", "V3", "V4"]), only_count(["0", "1", "3"])
    (True, False)
    """
    numbers = _rising_numbers(names)
    return bool(numbers) and numbers[-1] - numbers[0] == len(numbers) - 1


def _are_renumbered(names: Sequence[str], others: Sequence[str]) -> bool:
    """Counted columns beside rising numbers are in one order, as when a column of labels stood in front of some."""
    both_rise = bool(_rising_numbers(names) and _rising_numbers(others))
    return both_rise and (only_count(names) or only_count(others))


def _rising_numbers(names: Sequence[str]) -> list[int]:
    """The numbers in `names`, if each has one and they rise. Otherwise none."""
    found = [re.fullmatch(r"\D*([0-9]{1,15})", name) for name in without_common_words(names)]
    numbers = [int(each[1]) for each in found if each is not None]
    if len(numbers) < len(names) or any(later <= earlier for earlier, later in pairwise(numbers)):
        return []
    return numbers
