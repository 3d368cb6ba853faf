"""Holding class names that reach the callback twice to the same order."""

from collections.abc import Sequence
from typing import Any

from tacp_torch.support.class_names import misplaced
from tacp_torch.support.messages import ConformalError
from tacp_torch.support.warning import warn


def check_order(names: Sequence[str] | None, others: Sequence[str] | None, whose: str) -> None:
    """Refuse `names` that have a class in another place than `others`. Renaming the classes is allowed."""
    if names and others and len(names) == len(others) and (name := misplaced(names, others)) is not None:
        cause = f"The callback's `class_names` are in another order than those of {whose}, as {name!r} shows."
        raise ConformalError(cause, "List them in the order of the logits.", kind="class-order")


def compare_with_data(names: Sequence[str] | None, loader: Any) -> None:
    """Warn if a data set numbers its `classes` otherwise, as an `ImageFolder` does that lacks a folder."""
    dataset: Any = getattr(loader, "dataset", None)
    while hasattr(dataset, "indices") and hasattr(dataset, "dataset"):  # a `Subset`
        dataset = dataset.dataset
    classes = getattr(dataset, "classes", None)
    if not names or not isinstance(classes, list | tuple) or getattr(dataset, "target_transform", None) is not None:
        return
    places = {name: place for place, name in enumerate(names)}
    pairs = zip(map(str, classes), names, strict=False)
    moved = [own for own, name in pairs if own != name and own in places]
    if moved:
        own_place = [str(name) for name in classes].index(moved[0])
        warn(
            f"The data set has {moved[0]!r} as class {own_place}, but `class_names` have it as {places[moved[0]]}.",
            "Unless its labels are renumbered, they or the names are wrong. Give both the order of the logits.",
            kind="class-order",
        )
