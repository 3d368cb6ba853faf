"""Classes that are named by numbers, so that a label could be a class's number or its position.

scikit-learn's labels are the values in `classes_`, which may have gaps. Those of `ImageFolder` are positions among
folders that it sorts as text: 0, 1, 10, 11, 2. Coverage comes out right under either reading, so the scores decide,
and a remark says how.
"""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tacp_torch.files.fit import Fit, finite
from tacp_torch.files.headings import is_run, numbers_in
from tacp_torch.files.names import listing
from tacp_torch.files.scores import Scores
from tacp_torch.files.values import Classes, Found, as_array, class_indices

CLASSES_BY = ("number", "position")
_CLEAR = 3  # standard errors
_SETTLE = "pass --classes-by number or --classes-by position"


class Hints(NamedTuple):
    """What the user says of the numbering: the first class's label, and one of `CLASSES_BY`."""

    first_label: int | None
    classes_by: str | None


class Verdict(NamedTuple):
    """Which of two readings the scores favour: 1 for the first, -1 for the second, or 0 if they fit both alike."""

    side: int
    is_clear: bool
    reason: str


def whole_numbers(names: Sequence[str] | None) -> list[int] | None:
    """The numbers that `names` spell, if they all do and none recurs.

    >>> whole_numbers(["0", "4.0", "007"]), whole_numbers(["1", "a"])
    ([0, 4, 7], None)
    """
    if not names or not all(re.fullmatch(r"-?[0-9]{1,15}(\.0+)?", name) for name in names):
        return None
    numbers = [int(float(name)) for name in names]
    return numbers if len(set(numbers)) == len(numbers) else None


def weigh(scores: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> Verdict:
    """Compare two readings `[N]`, each of which gives every row of `scores` `[N, K]` the column of its label."""
    if (ours == theirs).all():
        return Verdict(0, False, "the labels cannot tell the two readings apart")
    _, first_rows, indices = np.unique(ours, return_index=True, return_inverse=True)
    hits, fit = Fit(scores, indices).compare(ours[first_rows].tolist(), theirs[first_rows].tolist())
    if abs(fit) > _CLEAR:
        side = int(np.sign(fit))
    elif hits != 0 and fit * np.sign(hits) > -1:
        side = int(np.sign(hits))
    else:
        return Verdict(0, False, "the scores fit both readings alike")
    top = scores.argmax(1)
    better, worse = [(top == reading).mean() for reading in (ours, theirs)][::side]
    reason = f"the scores fit that better, with a top-1 accuracy of {better:.1%} against {worse:.1%}"
    return Verdict(side, abs(fit) > _CLEAR, reason)


def order_columns(
    scores: Scores, names: Sequence[str] | None, labels: np.ndarray | None, known: np.ndarray, hints: Hints, where: str
) -> tuple[Scores, str | None]:
    """`scores`, whose numbered columns come in numeric order, in the model's order. A remark says why.

    Args:
        names: The model's classes in its own order, if anything but the headings names them.
        labels: `[N]`, as they are written.
        known: Bool `[N]`, the rows whose label should be a class.
    """
    if scores.numbers is None or not is_run(scores.numbers):
        return scores, None
    if hints.classes_by == "position":
        return scores.in_written_order(), None
    if names is not None and (order := _order_of_names(scores, names, hints, where)):
        remark = "The columns are matched to the class names by the numbers in their headings."
        return scores.reordered(order, tuple(names)), remark
    if not scores.as_written or hints.classes_by == "number":
        return scores, None

    headings = [scores.headings[k] for k in scores.as_written]
    verdict = Verdict(0, False, "there are no labels to tell")
    if labels is not None and known.any():
        verdict = _weigh_orders(scores, names, labels, known, hints.first_label)
    columns = f"The numbered columns of {where}, {listing(headings)},"
    if verdict.side > 0:
        warnings.warn(
            f"{columns} keep that order, and the labels are taken for positions in it, since {verdict.reason}. "
            f"To settle it, {_SETTLE}.",
            stacklevel=2,
        )
        return scores.in_written_order(), None
    remark = f"{columns} are put in numeric order: {verdict.reason}."
    if not verdict.is_clear and headings == sorted(headings):  # as folders are sorted
        warnings.warn(f"{remark} The model may have them in the file's order. To settle it, {_SETTLE}.", stacklevel=2)
        return scores, None
    return scores, remark


def _order_of_names(scores: Scores, names: Sequence[str], hints: Hints, where: str) -> list[int] | None:
    """The column of each of `names`, if they have the headings' numbers in another order and so refer to those."""
    numbers = numbers_in(names)
    if numbers is None or numbers == sorted(numbers) or tuple(sorted(numbers)) != scores.numbers:
        return None
    first = min(numbers)
    order = [number - first for number in numbers]
    if scores.as_written or hints.classes_by == "number":
        return order
    # Headings in numeric order may only count the columns, as those of pandas and of a list of logits do.
    may_count = first == 0 and (scores.headings[0] == "0" or set(scores.headings) != set(names))
    if not may_count and set(scores.headings) == set(names):
        return order
    if not may_count or scores.headings[0] == "0":
        warnings.warn(
            f"The headings of {where} are taken to count its columns, which are then the classes {listing(names)}. "
            f"They could also name the classes. To settle it, {_SETTLE}.",
            stacklevel=2,
        )
    return None


def _weigh_orders(
    scores: Scores, names: Sequence[str] | None, labels: np.ndarray, known: np.ndarray, first_label: int | None
) -> Verdict:
    """The labels as positions in the file's order, against each way in which they could refer to the numeric one."""
    assert scores.numbers is not None
    size, labels = len(scores.numbers), labels[known]
    if labels.dtype.kind == "U" and names is None:
        return Verdict(-1, True, "the labels name them")
    places = class_indices(labels, "", Classes(size, names, _counting(first_label, size)))
    by_number = places
    if labels.dtype.kind != "U" and first_label is None:
        by_number = class_indices(labels, "", Classes(size, None, scores.numbers))
    if (by_number >= 0).sum() > (places >= 0).sum():
        return Verdict(-1, True, "the labels are those numbers")

    rows = places >= 0
    values, as_written = scores.values[known][rows], np.array(scores.as_written)[places[rows]]
    rivals = [reading[rows] for reading in (by_number, places) if (reading[rows] >= 0).all()]
    verdicts = [weigh(values, as_written, rival) for rival in rivals]
    return min(verdicts, key=lambda verdict: verdict.side * (1 + verdict.is_clear))


def label_numbers(
    found: Found, known: np.ndarray, scores: Scores, numbers: Sequence[int], hints: Hints
) -> tuple[bool, str | None]:
    """Whether the `known` labels are the classes' `numbers` and not their positions, and a remark that says why."""
    labels, where = found.value, found.where
    size, first = len(numbers), hints.first_label or 0
    if list(numbers) == list(_counting(first, size)) or hints.first_label not in (None, numbers[0]):
        return False, None
    if hints.classes_by is not None:
        return hints.classes_by == "number", None
    by_number = class_indices(labels[known], where, Classes(size, None, numbers))
    by_place = class_indices(labels[known], where, Classes(size, None, _counting(first, size)))
    if (by_number == by_place).all():
        return True, None

    both = (by_number >= 0) & (by_place >= 0)
    values = as_array(scores.values)[np.flatnonzero(known)[both]]
    verdict = weigh(values, by_number[both], by_place[both])
    readings = {
        1: f"the classes' numbers, {listing([str(number) for number in numbers])}",
        -1: f"positions from {first}, and not for the classes' numbers",
    }
    if not both.all() and not verdict.is_clear:
        side = 1 if (by_number >= 0).sum() > (by_place >= 0).sum() else -1
        return side > 0, f"The labels are taken for {readings[side]}: the other reading leaves some without a class."
    if verdict.is_clear:
        return verdict.side > 0, f"The labels are taken for {readings[verdict.side]}: {verdict.reason}."

    in_order, of_headings = list(numbers) == sorted(numbers), numbers is scores.numbers
    if in_order and not of_headings:  # as `classes_` is, where only the few labels past a gap may tell
        verdict = _by_own_scores(values, by_number, by_place)
    if verdict.side == 0:
        remedy = f"To settle it, {_SETTLE}."
        if of_headings and in_order and numbers[0] != 0:
            remedy = f"Say which number the first class has: --first-label {numbers[0]} or --first-label 0."
        raise ValueError(
            f"{where} could hold {readings[1]}, or count the columns from {first}, and the scores fit both alike. "
            f"{remedy}"
        )
    remark = f"The labels are taken for {readings[verdict.side]}: {verdict.reason}. To settle it, {_SETTLE}."
    if verdict.side > 0 and in_order:  # the usual reading
        return True, remark
    warnings.warn(remark, stacklevel=2)
    return verdict.side > 0, None


def _by_own_scores(scores: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> Verdict:
    """As `weigh`, where too few rows differ for a test: the reading that gives their labels the higher scores."""
    rows = np.flatnonzero(ours != theirs)
    gain = (finite(scores[rows, ours[rows]]) - finite(scores[rows, theirs[rows]])).sum()
    return Verdict(int(np.sign(gain)), False, f"that fits better in the {len(rows):,} row(s) where the readings differ")


def _counting(first_label: int | None, size: int) -> range:
    return range(first_label or 0, (first_label or 0) + size)
