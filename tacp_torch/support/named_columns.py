"""Holding a data frame's columns to all the class names that a predictor or a gate knows."""

from collections.abc import Mapping
from typing import Any

from tacp_torch.support.headings import Names, check_one_order, headings_of, names_among, warn_of_shuffled_numbers
from tacp_torch.support.part import indexes_given

Owner = Any  # a predictor or a gate, which lie some layers above


def checked_headings(owner: Owner, logits: Any, others: Mapping[str, Names] | None = None) -> Names:
    """The headings of `logits`, if they are a data frame. They must follow all names that `owner` was given."""
    headings = headings_of(logits, owner.class_dim)
    if headings is not None or others is not None:
        given = {"`class_names`": owner.class_names, **indexes_given(owner), **(others or {})}
        check_one_order({**given, "`logits`": names_among(headings)})
    return headings


def check_new_columns(owner: Owner, at_calibration: Names, logits: Any) -> None:
    """A data frame of new rows must also have its columns in the order of calibration."""
    headings = checked_headings(owner, logits)
    check_one_order({"the calibration rows": at_calibration, "`logits`": headings})
    if owner.validate_args and owner.class_names is None and at_calibration is None:
        warn_of_shuffled_numbers(headings)


def headings_to_keep(owner: Owner, headings: Names) -> Names:
    """Those of the calibration rows, or else the index of any counts, which is not saved with them."""
    if names_among(headings) is not None:
        return headings
    return next(iter(indexes_given(owner).values()), headings)
