"""Numbering a data set's classes as the model does: by the names that it carries, or else by its logits."""

import argparse
import warnings
from collections.abc import Sequence

from torch import Tensor

from tacp_torch.cli import terminal
from tacp_torch.data.class_order import places_among, usual_orders
from tacp_torch.files.names import listing
from tacp_torch.files.numbering import weigh
from tacp_torch.support.class_names import folded


def as_the_model_names_them(
    args: argparse.Namespace, names: Sequence[str] | None, of_model: Sequence[str] | None, source: str
) -> tuple[str, ...] | None:
    """The data set's `names` in the order of those `of_model`, with any that it lacks. None if they are unrelated."""
    if not names or not of_model or args.class_order is not None:
        return None
    spellings = {folded(name): name for name in names}
    ordered = tuple(name if name in names else spellings.get(folded(name), name) for name in of_model)
    if set(names) <= set(ordered) and len(set(ordered)) == len(ordered):
        if ordered != tuple(names):
            terminal.report("note", f"The classes are matched by name to those of {source}: {listing(ordered)}.")
        return ordered
    places = {name: place for place, name in enumerate(ordered)}
    moved = [name for place, name in enumerate(names) if places.get(name, place) != place]
    if moved and len(ordered) == len(names):
        lacking = next((name for name in names if name not in places), moved[0])
        raise ValueError(
            f"{moved[0]!r} is class {list(names).index(moved[0])} of the data set but output {places[moved[0]]} of "
            f"{source}, which has no class {lacking!r}. Give the classes the model's names, or give the class of each "
            "output with --class-order."
        )
    return None


def order_that_fits(
    args: argparse.Namespace, names: Sequence[str], logits: Tensor, labels: Tensor
) -> tuple[str, ...] | None:
    """Another usual order of the folders' `names`, if the logits clearly fit it better and no option forbids it."""
    best, best_labels, found = tuple(names), labels, None
    doubts = []
    for description, order in usual_orders(names).items():
        if order == tuple(names):
            continue
        renumbered = places_among(names, order)[labels]
        verdict = weigh(logits.numpy(), renumbered.numpy(), best_labels.numpy())
        if verdict.side > 0 and verdict.is_clear:
            best, best_labels = order, renumbered
            found = f"The model seems to number the folders in {description} ({listing(order)}): {verdict.reason}."
        elif not verdict.is_clear:
            doubts.append(description)

    if found is None:
        if doubts and args.class_names is None:
            terminal.report(
                "note",
                f"The folders are numbered in sorted order. The logits cannot rule out {doubts[0]}. To settle it, "
                "list the classes in the model's order with --class-names.",
            )
        return None
    if args.class_names is not None:
        warnings.warn(f"{found} If so, put {args.class_names} in that order.", stacklevel=2)
        return None
    warnings.warn(f"{found} The classes are saved in that order. --class-names gives another.", stacklevel=2)
    return best
