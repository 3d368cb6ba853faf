"""Which column holds the true labels, and the class that each stands for."""

import re
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tacp_torch.files.blanks import is_blank
from tacp_torch.files.joining import Columns
from tacp_torch.files.names import (
    LABELS,
    is_detail,
    is_identifier,
    is_prediction,
    is_truth,
    listing,
    names_scores,
    plain,
)
from tacp_torch.files.table import as_number, counts_rows, is_number, is_word, without_zero_decimals
from tacp_torch.files.values import PADDING, Classes, as_texts, class_indices, no_such_class
from tacp_torch.support.class_names import folded
from tacp_torch.support.messages import ConformalError


def may_be_labels(name: str) -> bool:
    return LABELS.is_usual(name) or is_truth(name)


def marks_labels(heading: str, key: str | None) -> bool:
    """Whether `heading` starts or ends with `key`, or without one with a word for labels, as `true_cat` does."""
    if key is not None:
        return heading.startswith(key) or heading.endswith(key)
    words = plain(heading).split("_")
    return any(map(may_be_labels, (words[0], words[-1]))) and not any(map(names_scores, words))


def may_be_class(heading: str, cells: Sequence[str]) -> bool:
    """Whether a column such as `key` or `Y`, which is named like identifiers or labels, may be a rare class's."""
    if re.search(r"^$|(^|_)(ids?|idx|index|labels?|\d+)$|y_|true_|_true", plain(heading)):
        return False
    return all(map(is_number, cells)) and sum(as_number(cell) == 0 for cell in cells) > max(1, len(cells) / 3)


def pick_labels(candidates: Columns, path: Path, headings: Sequence[str] = ()) -> str | None:
    """The one of `candidates`, by name, that holds the true labels. `label` beside `actual` may be a prediction."""
    usual = LABELS.find(list(candidates), None, path)
    if usual is not None and plain(usual) in LABELS.usual[0]:
        return usual
    found = [] if usual is None else [usual]
    for name, cells in candidates.items():
        if is_truth(name) and (not found or _is_rival(name, cells, candidates[found[0]], headings)):
            found.append(name)
    if len(found) > 1:
        raise ValueError(
            f"{path} has more than one candidate for labels, and they differ, so it is ambiguous which are the "
            f"true ones. {LABELS.choices(found)}"
        )
    return found[0] if found else None


def _is_rival(name: str, cells: Sequence[str], labels: Sequence[str], headings: Sequence[str]) -> bool:
    """Whether column `name` holds classes, and other ones than `labels`."""
    if counts_rows(cells) or _say_the_same(labels, cells):
        return False
    if plain(name) not in ("obs", "reference", "expected") or is_number(cells[0]):
        return True
    known = "|".join(f"_{plain(word)}_" for word in {*labels, *headings})  # those three also head remarks
    return any(f"_{plain(cell)}_" in known for cell in set(cells) if plain(cell))


def _say_the_same(cells: Sequence[str], others: Sequence[str]) -> bool:
    """Whether two columns are equal, or one names what the other numbers."""
    pairs = {tuple(folded(without_zero_decimals(cell)) for cell in pair) for pair in zip(cells, others, strict=True)}
    if is_number(cells[0]) == is_number(others[0]):
        return all(a == b for a, b in pairs)
    return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})


def refuse_predictions(name: str, top: np.ndarray, others: Columns, classes: Classes, path: Path) -> None:
    """Column `name` is the `top` class in every row. Stop if one of the `others` looks more like true labels."""
    for other, cells in others.items():
        if is_prediction(other) or is_detail(other) or is_identifier(other) or len(set(cells)) < 2:
            continue
        found = class_indices(np.array([without_zero_decimals(cell) for cell in cells]), other, classes)
        by_chance = np.bincount(found + 1, minlength=classes.size + 1)[top + 1].mean() / len(top)
        margin = 2 * np.sqrt(by_chance * (1 - by_chance) / len(top)) if is_number(cells[0]) else 0
        if found.min() >= 0 and by_chance + margin <= (found == top).mean() < 1:
            raise ValueError(
                f"Column {name!r} of {path} is the top class in every row, and {other!r} also holds classes, so "
                f"it is ambiguous which are the true labels. Pass --labels-key {shlex.quote(other)} or "
                f"--labels-key {shlex.quote(name)}."
            )


def of_classes(labels: np.ndarray, unknown_index: int | None) -> np.ndarray:
    """Bool `[N]`: the labels that are not blank, padding or `unknown_index`. Those two may stand among names."""
    others = [str(PADDING)] if unknown_index is None else [str(PADDING), str(unknown_index)]
    return ~np.isin(as_texts(labels), others) & ~is_blank(labels)


def as_labels(labels: np.ndarray, where: str, classes: Classes, unknown_index: int | None) -> np.ndarray:
    """Int64 places among the classes, or `unknown_index` for a class that the model lacks. Blanks become `PADDING`."""
    if unknown_index in {*range(classes.size), *(classes.numbers or ())}:
        cause = f"--unknown-index {unknown_index} is one of the labels in use: it stands for one of the classes."
        raise ConformalError(cause, "Use a label such as -1.", kind="unknown-is-a-class")
    texts, given = np.array(as_texts(labels)), of_classes(labels, unknown_index)
    places = np.full(len(labels), -1, np.int64)
    places[given] = class_indices(labels[given], where, classes)
    faulty = given & (places < 0)
    strangers = [*filter(is_word, dict.fromkeys(texts[faulty].tolist()))] if unknown_index is not None else []
    if places.max() < 0 and (faulty.any() or not is_blank(labels).any()):  # then the fault is not in some rows
        raise no_such_class(labels, faulty, where, classes, "No label is a class, so check --labels-key too.")
    if (unexplained := faulty & ~np.isin(texts, strangers)).any():
        number = re.fullmatch(r"-?\d+", texts[unexplained][0])
        flag = f"--unknown-index {number[0] if number else -1}"
        remedy = f"If it is a class that the model lacks, pass {flag}. Otherwise mend or remove that row."
        if number and int(number[0]) in range(classes.size):  # in a gap of the classes' numbers, but another's position
            remedy = "If it is a class that the model lacks, label it -1 and pass --unknown-index -1."
        raise no_such_class(labels, unexplained, where, classes, remedy)
    if strangers:
        warnings.warn(
            f"{where} names no class of the model in {faulty.sum():,} of {len(labels):,} rows, so those count as "
            f"unknown. Check the spelling of {listing(strangers)}.",
            stacklevel=2,
        )
    return np.where(
        places >= 0, places, np.where((texts == str(PADDING)) | is_blank(labels), PADDING, unknown_index or 0)
    )
