"""The class columns of a table: picked by their headings, checked against their values, and put in order."""

import re
import shlex
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tacp_torch.files import headings
from tacp_torch.files.evidence import NAMED, WHOLE, Findings, weigh_columns
from tacp_torch.files.headings import option_for
from tacp_torch.files.names import (
    LOGITS,
    Role,
    is_detail,
    is_prediction,
    is_statistic,
    listing,
    names_scores,
    plain,
    says_probabilities,
)
from tacp_torch.files.probabilities import full_share
from tacp_torch.files.table import Table, is_number
from tacp_torch.files.values import ONE_PER_CLASS
from tacp_torch.support.class_names import folded, without_common_words

_RANKED_CLASS = re.compile(r".*(labels?|class(es)?|preds?|predictions?|names?|index|indices|ids?)_?[12]|.*_1_label")


@dataclass(frozen=True)
class Scores:
    """The logits or probabilities in a file, and what the file says about them.

    Attributes:
        values: `[N, K]`.
        name: The key of their array, or what their headings have in common.
        are_probs: Whether the file declares probabilities.
        headings: Of the K columns of a table, or their positions if it has no header.
        class_names: What the headings call the classes, unless they only count them.
        numbers: The number in each heading, if they differ in nothing else.
        left_out: The other columns of numbers.
        as_written: The K columns in the file's order, if they were put in numeric order and that moved any.
        is_reordered: Whether they were then put in another order again.
    """

    values: Any
    name: str
    are_probs: bool
    headings: tuple[str, ...] = ()
    class_names: tuple[str, ...] | None = None
    numbers: tuple[int, ...] | None = None
    left_out: tuple[str, ...] = ()
    as_written: tuple[int, ...] = ()
    is_reordered: bool = False

    def reordered(self, order: Sequence[int], class_names: tuple[str, ...]) -> "Scores":
        """Numbered columns in this `order`, in which they have these names."""
        assert self.numbers is not None
        return replace(
            self,
            values=self.values[:, list(order)],
            headings=tuple(self.headings[k] for k in order),
            class_names=class_names,
            numbers=tuple(self.numbers[k] for k in order),
            as_written=(),
            is_reordered=True,
        )

    def in_written_order(self) -> "Scores":
        """Numbered columns in the file's order. Their headings then name the classes, and no label refers to those."""
        if not self.as_written:
            return self
        names = [self.headings[k] for k in self.as_written]
        if names_scores(self.name):
            names = [str(number) for number in headings.numbers_in(names) or names]
        return replace(self.reordered(self.as_written, tuple(names)), numbers=None)


def read_scores(
    table: Table, columns: list[int], role: Role, key: str | None, labels: np.ndarray | None, expected: int | None
) -> Scores:
    """Find the classes among the `columns` of numbers, given any `labels` and the `expected` number of classes."""
    names = table.names
    words = (
        {folded(word) for word in set(labels.tolist())} if labels is not None and labels.dtype.kind == "U" else set()
    )
    _refuse_lists_in_cells(table)
    if key is not None:
        family = headings.keyed_family(table, columns, key)
    else:
        details = [j for j in columns if is_detail(names[j]) and folded(names[j]) not in words]
        usable = [j for j in columns if j not in details or all(map(is_number, table.column(j)))]  # a class has no gaps
        family = headings.find_family(table, usable, role, words)
        if len(family.columns) != expected and not family.covers(words) and (one := headings.first_of_several(family)):
            raise ValueError(
                f"{table.path} seems to hold several sets of scores. Pick one with {option_for(table, one, columns)}, "
                f"or if every column is a class pass {option_for(table, family.columns, columns)}."
            )
    if len(family.columns) < 2:
        raise _too_few(table, family.columns)
    values = table.numbers(family.columns)

    reasons: dict[int, str] = {}
    if not family.certain and len(family.columns) != expected:
        forms = (family.names, [names[j] for j in family.columns], without_common_words(family.names))
        labelled = np.array([any(folded(name) in words for name in column) for column in zip(*forms, strict=True)])
        numbered = table.header is not None and headings.numbers_in(forms[1]) not in (None, [*range(len(labelled))])
        by_place = not numbered or (labels is not None and not words and (labels == 0).any() and "0" not in forms[1])
        found = weigh_columns(values, family.names, labelled, labels if words or by_place else None)
        reasons = _decide(table, family.columns, columns, found, labels is not None, expected)
    kept = [k for k, j in enumerate(family.columns) if j not in reasons]
    if len(kept) < 2:
        raise _too_few(table, family.columns)
    numbers = _numbers(table, family, kept, values)
    as_written: tuple[int, ...] = ()
    if numbers and headings.is_run(numbers):
        if numbers != sorted(numbers):
            as_written = tuple(np.subtract(numbers, min(numbers)).tolist())
        kept, numbers = [k for _, k in sorted(zip(numbers, kept, strict=True))], sorted(numbers)
    chosen = [family.columns[k] for k in kept]
    if chosen != family.columns:
        values = table.numbers(chosen) if reasons else values[:, kept]  # a stray column may have widened the type
    _refuse_rankings(table, chosen, values)

    left_out = sorted({*columns} - {*chosen})
    surprising = [j for j in left_out if j in reasons or key is None if not is_prediction(names[j])]
    if surprising:
        why = "".join(f" {names[j]!r} {reasons[j]}." for j in surprising[:3] if j in reasons)
        warnings.warn(
            f"Left out these columns of {table.path}: {listing([names[j] for j in surprising])}.{why} "
            f"To settle which are classes, pass {option_for(table, chosen, columns)}.",
            stacklevel=2,
        )
    own = tuple(names[j] for j in chosen)
    named = table.header is not None and not (numbers and headings.is_run(numbers))
    in_percent = all("%" in cell for j, cell in enumerate(table.cells(0)) if j in chosen and cell != "0")
    by_letter = plain(family.affix) in ("p", "pr") and full_share(values, rows=0.9) is not None
    return Scores(
        values,
        family.affix,
        says_probabilities(family.affix) or by_letter or (in_percent and values[0].any()),
        own,
        headings.class_names(own, [family.names[k] for k in kept], words) if named else None,
        tuple(numbers) if numbers else None,
        tuple(names[j] for j in left_out),
        as_written,
    )


def _decide(
    table: Table, family: list[int], columns: list[int], found: Findings, has_labels: bool, expected: int | None
) -> dict[int, str]:
    """The columns to leave out, with the reasons. Where that is unclear, ask."""
    stray, doubtful = ({family[k]: why for k, why in part.items()} for part in found)
    kept = [j for j in family if j not in stray]
    if not doubtful or len(kept) in (0, 1, expected):
        return stray
    rest = [j for j in kept if j not in doubtful]
    if len(rest) == expected:
        return stray | doubtful
    j, why = next(iter(doubtful.items()))
    name, with_it = table.names[j], option_for(table, kept, columns)
    if not has_labels and set(doubtful.values()) == {NAMED}:
        warnings.warn(f"Took column {name!r} of {table.path} for a class. If it is one, pass {with_it}.", stacklevel=2)
        return stray
    as_labels = f" If it is the labels, pass --labels-key {shlex.quote(name)}." if why == WHOLE else ""
    without = f"If it is not, pass {option_for(table, rest, columns)}." if len(rest) > 1 else ONE_PER_CLASS
    raise ValueError(
        f"Column {name!r} of {table.path} {why}, so it may not be a class.{as_labels} "
        f"If it is a class, pass {with_it}. {without}"
    )


def _numbers(table: Table, family: headings.Family, kept: list[int], values: np.ndarray) -> list[int] | None:
    if table.header is None:
        return None
    numbers = headings.numbers_in([family.names[k] for k in kept])
    if numbers is None or headings.is_run(numbers):
        return numbers
    repeats = len(set(numbers)) < len(numbers)
    if LOGITS.is_usual(family.affix) and 0 <= min(numbers) <= 1 and (repeats or not full_share(values[:, kept])):
        raise ValueError(f"The {family.affix!r} columns of {table.path} skip or repeat a number. Save one per class.")
    return None if repeats else numbers


def _too_few(table: Table, columns: list[int]) -> ValueError:
    names = [table.names[j] for j in columns]
    if not names:
        return ValueError(f"{table.path} has no columns of numbers among {listing(table.names)}. {ONE_PER_CLASS}")
    may_be_classes = len(names) > 1 and not all(map(is_statistic, names))
    hint = " If those are classes, list them with --logits-key." if may_be_classes else ""
    return ValueError(f"{table.path} has scores only in {listing(names)}. {ONE_PER_CLASS}{hint}")


def _refuse_lists_in_cells(table: Table) -> None:
    for name, cell in zip(table.names, table.cells(0), strict=True):
        if LOGITS.is_usual(name) and re.match(r"(tensor\(|array\()?\[.*\d[\s,]+-?\d", cell, re.DOTALL):
            raise ValueError(
                f"Column {name!r} of {table.path} holds whole lists as text. Save one column per class, or save "
                "the table as Parquet or JSON Lines, which keep lists."
            )


def _refuse_rankings(table: Table, chosen: list[int], values: np.ndarray) -> None:
    """Stop at the scores of each row's best, second best, ... class, which look like those of classes 1, 2, ..."""
    others = (name for j, name in enumerate(table.names) if j not in chosen and _RANKED_CLASS.fullmatch(plain(name)))
    ranked = [*(name for name in table.names if re.search(r"(top|rank)_?2(_|$)", plain(name))), *others]
    if ranked and len(values) > 2 and (values[:, :-1] >= values[:, 1:]).all():
        raise ValueError(
            f"The scores of {table.path} fall from left to right in every row, and it has a column "
            f"{ranked[0]!r}, so they seem to be sorted by rank and not by class. {ONE_PER_CLASS}"
        )
