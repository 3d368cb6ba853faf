"""The class names that come with a data frame or a series, and the refusal of two orders of the same classes.

Columns are never reordered for the caller: the sets have no headings, and would be read in the order of the frame.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from tacp_torch.support.class_names import misplaced
from tacp_torch.support.messages import ConformalError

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
            name = misplaced(names, known)
            if name is not None:
                place = names.index(name)
                raise ConformalError(
                    f"The classes come in another order in {what} than in {earlier}: class {place} is {name!r:.60} "
                    f"in the first, and {known[place]!r:.60} in the second.",
                    "Put both in the order of the model's outputs, as `frame[names]` and `series[names]` do.",
                    kind="class-order",
                )
