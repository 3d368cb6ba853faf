"""Finding each thing that goes with the logits, in their file or in a file of its own."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from torch import Tensor

from tacp_torch.files import values
from tacp_torch.files.blanks import without_marks
from tacp_torch.files.joining import best_identifier
from tacp_torch.files.labels import of_classes, refuse_predictions
from tacp_torch.files.main_file import MainFile
from tacp_torch.files.matching import refuse_other_classes, refuse_other_order
from tacp_torch.files.names import IDS, LABELS, NAMES, Role, plain
from tacp_torch.files.numbering import whole_numbers
from tacp_torch.files.scores import Scores
from tacp_torch.files.side_files import read_labels, read_per_class
from tacp_torch.files.values import Classes, Found

File = str | os.PathLike[str]
Names = tuple[str, ...] | None


@contextmanager
def unless_faulty(role: Role, optional: bool) -> Iterator[None]:
    """Turn a fault in something `optional`, which nobody asked for, into a warning."""
    try:
        yield
    except ValueError as error:
        if not optional:
            raise
        warnings.warn(f"Going on without the {role.what}: {error}", stacklevel=4)


def find_per_row(main: MainFile, role: Role, key: str | None) -> Found | None:
    """The array or column of `main` that has the `role`, with one entry for each row."""
    return _as_column(main.find(role, key), main, role)


def find_per_class(main: MainFile, role: Role, own: File | None, key: str | None, classes: int) -> Found | None:
    """The counts or the names, from their `own` file if they have one."""
    if own is None:
        return main.find(role, key)
    return read_per_class(Path(own), role, key, classes)


def find_labels(main: MainFile, own: File | None, key: str | None, ids: Found | None) -> Found | None:
    """The labels as they are written. Their `own` file is joined on the `ids`, or else on any identifiers."""
    if own is None:
        return find_per_row(main, LABELS, key)
    identifiers = main.identifiers(numbers=True) if ids is None else {ids.name: values.as_texts(ids.value)}
    found = read_labels(Path(own), key, main.path, main.rows, main.names, identifiers)
    return _as_column(found, main, LABELS)


def find_scores(
    main: MainFile, labels: Found | None, first_label: int | None, unknown_index: int | None, num_classes: int | None
) -> Scores:
    """The model's outputs. In a table, the `labels` help to tell which columns are classes."""
    if labels is None:
        return main.scores(None, num_classes, ())
    labels = labels._replace(value=without_marks(labels.value, main.names))
    return main.scores(_evidence(labels, first_label, unknown_index), num_classes, labels.keys)


def find_class_names(main: MainFile, scores: Scores, own: File | None, key: str | None) -> tuple[Names, Names]:
    """The names from their `own` file or else from `main`, and those from `main`. A table's headings are neither."""
    stored, classes = None, scores.values.shape[1]
    if own is None:
        with unless_faulty(NAMES, optional=key is None):
            stored = _as_names(main.find(NAMES, key), classes)
        return stored, stored
    with suppress(ValueError):  # which may be why they have a file of their own
        stored = _as_names(main.find(NAMES, None), classes)
    given = _as_names(read_per_class(Path(own), NAMES, key, classes), classes)
    refuse_other_order(scores.class_names, given, f"{own} and the header of {main.path}")
    refuse_other_order(stored, given, f"{own} and the names in {main.path}")
    return given, stored


def _as_names(found: Found | None, classes: int) -> Names:
    if found is None:
        return None
    return values.as_names(found.value, found.where, classes)


def find_usual_ids(main: MainFile, class_names: Sequence[str]) -> Found | None:
    """The column that identifies the rows best, where no key names one."""
    columns = main.identifiers()
    name = best_identifier(columns, main.names[0], class_names)
    if name is None:
        return None
    return Found(values.as_column(columns[name], name, main.rows, IDS.what), name, name)


def check_named_labels(main: MainFile, labels: Found, places: np.ndarray, classes: Classes) -> None:
    """Labels that are numbers, with `places` `[N]`, must agree with any names that come with them."""
    if labels.value.dtype.kind == "U" or not classes.names:
        return
    if not classes.numbers or not whole_numbers(labels.class_names):
        refuse_other_order(labels.class_names, classes.names, f"The names beside {labels.where} and the logits")
    refuse_other_classes(places, main.identifiers(), classes, main.path)


def check_guessed_labels(
    main: MainFile, name: str, places: np.ndarray, scores: Scores, logits: Tensor, classes: Classes
) -> None:
    """Column `name` was taken for the labels, with `places` `[N]`. Stop if it seems to hold predictions instead."""
    if plain(name) in LABELS.usual[0]:  # a name that leaves no doubt
        return
    if places.tolist() != logits.argmax(1).tolist():
        return
    columns = main.identifiers(numbers=True)
    others = {heading: cells for heading, cells in columns.items() if heading not in scores.headings}
    refuse_predictions(name, places, others, classes, main.path)


def _as_column(found: Found | None, main: MainFile, role: Role) -> Found | None:
    if found is None:
        return None
    return found._replace(value=values.as_column(found.value, found.where, main.rows, role.what))


def _evidence(labels: Found, first_label: int | None, unknown_index: int | None) -> np.ndarray:
    """What the labels tell of the class columns: names, or places from 0 with -1 in the rows that tell nothing."""
    if labels.one_hot:
        return np.array(labels.one_hot)
    known = of_classes(labels.value, unknown_index)
    if labels.value.dtype.kind == "U":
        return labels.value[known]
    return np.where(known, labels.value.astype(float) - (first_label or 0), -1)
