"""Gathering logits, labels, counts and names from one file or several."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tacp_torch.files import values
from tacp_torch.files.joining import best_identifier
from tacp_torch.files.labels import as_labels, label_numbers, of_classes, refuse_predictions
from tacp_torch.files.main_file import MainFile, open_main_file
from tacp_torch.files.names import (
    COUNTS,
    GROUPS,
    IDS,
    LABELS,
    LOGITS,
    NAMES,
    PROBS,
    WEIGHTS,
    Role,
    misplaced,
    plain,
)
from tacp_torch.files.one_hot import meanings
from tacp_torch.files.probabilities import as_probabilities
from tacp_torch.files.scores import Scores
from tacp_torch.files.side_files import read_labels, read_per_class
from tacp_torch.files.values import PADDING, Found

File = str | os.PathLike[str]


@dataclass(frozen=True)
class Origin:
    """Where in their files the outputs were found.

    Attributes:
        logits_key: The name of the array of logits, or what the headings of their columns have in common.
        class_columns: A table's K headings in the order of the classes, or positions if it has no header.
        left_out: A table's other columns of numbers that were not used.
        labels_key: The name of the array or column of labels; empty if it has none.
        joined_on: The column by which a file of labels was matched to the logits, unless that was by order.
        id_key: The name of the array or column of `ids`.
        sheet: The sheet that holds the logits, in a workbook.
        one_hot: The headings of the labels' columns, if they were one-hot.
    """

    logits_key: str = ""
    class_columns: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    labels_key: str | None = None
    joined_on: str | None = None
    id_key: str | None = None
    sheet: str | None = None
    one_hot: tuple[str, ...] = ()


@dataclass(frozen=True)
class ModelOutputs:
    """A model's outputs on N examples of K classes.

    Attributes:
        logits: `[N, K]`, in the stored precision (float64 from text). Probabilities if `inputs` says so.
        inputs: "logits" or "probs", as `ConformalPredictor` takes it.
        labels: Int64 `[N]`.
        class_counts: The training set's counts (int64) or frequencies (floating-point), `[K]`.
        class_names: K names.
        weights: Float64 `[N]`, each row's weight.
        groups: Int64 `[N]`, each row's group. The same text gives the same number in every file.
        group_names: The text of each number in `groups`.
        ids: N identifiers or file names, as text.
        origin: Where all this was found, if it was read from a file.

    >>> ModelOutputs(torch.zeros(5, 3)).to("meta").logits
    tensor(..., device='meta', size=(5, 3))
    """

    logits: Tensor
    inputs: str = "logits"
    labels: Tensor | None = None
    class_counts: Tensor | None = None
    class_names: tuple[str, ...] | None = None
    weights: Tensor | None = None
    groups: Tensor | None = None
    group_names: dict[int, str] | None = None
    ids: tuple[str, ...] | None = None
    origin: Origin | None = None

    def to(self, device: torch.device | str) -> "ModelOutputs":
        """The same outputs on `device`. MPS has no float64, and gets float32 in its place."""

        def move(tensor: Tensor) -> Any:
            narrow = tensor.dtype == torch.float64 and torch.device(device).type == "mps"
            return (tensor.float() if narrow else tensor).to(device)

        return replace(self, **{name: move(value) for name, value in vars(self).items() if isinstance(value, Tensor)})


def read_outputs(
    file: File,
    *,
    labels: File | None = None,
    counts: File | None = None,
    class_names: File | None = None,
    logits_key: str | None = None,
    labels_key: str | None = None,
    counts_key: str | None = None,
    names_key: str | None = None,
    weights_key: str | None = None,
    groups_key: str | None = None,
    id_key: str | None = None,
    first_label: int | None = None,
    unknown_index: int | None = None,
    num_classes: int | None = None,
    probs: bool = False,
    need_labels: bool = True,
    use_counts: bool = True,
) -> ModelOutputs:
    """Read the logits in `file`, and the rest from there too unless given a file of its own.

    A key picks an array or a column whose name is not a usual one. Weights and groups are read only by their keys.
    `first_label` is the number that the labels give the first class. `unknown_index` is the label of a class that the
    model lacks, and is also given to any name that is no class. `num_classes`, if known, settles doubts about which
    columns of a table are classes. The values are probabilities if `probs` or their name says so. Rows labelled -100
    are left out. Without `need_labels` every row stays, and missing or faulty labels give None; without `use_counts`,
    counts are not read. A file that cannot be read for certain raises `ValueError`, or `OSError` if it cannot be
    opened. The formats are listed in `docs/files.md`.
    """
    main = open_main_file(Path(file), PROBS if probs else LOGITS, logits_key)
    weights, groups, ids = (
        _one_per_row(main.find(role, key), main, role)
        for role, key in ((WEIGHTS, weights_key), (GROUPS, groups_key), (IDS, id_key))
    )
    labels_optional = not need_labels and labels is None and labels_key is None
    found = None
    with _unless_faulty(LABELS, labels_optional):
        found = _find_labels(main, labels, labels_key, ids)

    scores = main.scores(_evidence(found, first_label, unknown_index), num_classes, found.keys if found else ())
    logits = values.as_logits(scores.values, str(file))
    if found is None and need_labels:
        choices = f" {LABELS.choices(main.names)}" if len(main.names) > 1 else ""
        raise ValueError(f"{file} has no labels under a usual name. Give their file with --labels.{choices}")
    names = _class_names(main, scores, class_names, names_key)

    spellings = names or (None if all(heading.isdecimal() for heading in scores.headings) else scores.headings)
    numbers = range(first_label, first_label + logits.shape[1]) if first_label else None
    as_headed = first_label and scores.numbers and scores.numbers[0] == first_label
    classes, y = values.Classes(logits.shape[1], spellings, scores.numbers if as_headed else numbers), None
    with _unless_faulty(LABELS, labels_optional):
        if found:
            if found.one_hot:
                found = found._replace(value=meanings(found, classes)[found.value])
            if first_label is None and not found.one_hot:
                classes = classes._replace(numbers=label_numbers(found, scores, unknown_index))
            places = as_labels(found.value, found.where, classes, unknown_index)
            guessed = labels is None and labels_key is None and plain(found.name) not in LABELS.usual[0]
            if guessed and places.tolist() == logits.argmax(1).tolist():
                others = {n: cells for n, cells in main.identifiers(numbers=True).items() if n not in scores.headings}
                refuse_predictions(found.name, places, others, classes, main.path)
            y = torch.from_numpy(places)
    n = _find_per_class(main, COUNTS, counts, counts_key, classes.size) if use_counts else None

    ids = ids or _usual_ids(main, names or ())
    used = y != PADDING if y is not None and need_labels and unknown_index != PADDING else torch.tensor(True)
    values.refuse_non_finite(logits, used, str(file))
    if y is not None and not used.all():
        warnings.warn(f"Left out {(~used).sum():,} of {len(y):,} rows, labelled -100 as padding.", stacklevel=2)
        logits, y = logits[used], y[used]
        weights, groups, ids = (x and x._replace(value=x.value[used.numpy()]) for x in (weights, groups, ids))
    group_ids, group_names = values.as_groups(groups.value, groups.where) if groups else (None, None)
    are_probs = probs or scores.are_probs
    origin = Origin(scores.name, scores.headings, scores.left_out, id_key=ids.name if ids else None, sheet=main.sheet)
    if found and y is not None:
        origin = replace(origin, labels_key=found.name, joined_on=found.joined_on, one_hot=found.one_hot)
    return ModelOutputs(
        as_probabilities(logits) if are_probs else logits,
        "probs" if are_probs else "logits",
        y,
        values.as_counts(n.value, n.where, classes) if n else None,
        names or (tuple(map(str, classes.numbers)) if classes.numbers else None),
        values.as_weights(weights.value, weights.where) if weights else None,
        group_ids,
        group_names,
        tuple(values.as_texts(ids.value)) if ids else None,
        origin,
    )


@contextmanager
def _unless_faulty(role: Role, optional: bool) -> Iterator[None]:
    """Turn a fault in something `optional`, which nobody asked for, into a warning."""
    try:
        yield
    except ValueError as error:
        if not optional:
            raise
        warnings.warn(f"Going on without the {role.what}: {error}", stacklevel=4)


def _one_per_row(found: Found | None, main: MainFile, role: Role) -> Found | None:
    return found and found._replace(value=values.as_column(found.value, found.where, main.rows, role.what))


def _find_labels(main: MainFile, own: File | None, key: str | None, ids: Found | None) -> Found | None:
    if own is None:
        return _one_per_row(main.find(LABELS, key), main, LABELS)
    keys = main.identifiers(numbers=True) if ids is None else {ids.name: values.as_texts(ids.value)}
    return _one_per_row(read_labels(Path(own), key, main.path, main.rows, main.names, keys), main, LABELS)


def _evidence(labels: Found | None, first_label: int | None, unknown_index: int | None) -> np.ndarray | None:
    """What the labels tell of the class columns: names, or places from 0 with -1 in the rows that tell nothing."""
    if labels is None or labels.one_hot:
        return None if labels is None else np.array(labels.one_hot)
    known = of_classes(labels.value, unknown_index)
    if labels.value.dtype.kind == "U":
        return labels.value[known]
    return np.where(known, labels.value.astype(float) - (first_label or 0), -1)


def _find_per_class(main: MainFile, role: Role, own: File | None, key: str | None, classes: int) -> Found | None:
    return main.find(role, key) if own is None else read_per_class(Path(own), role, key, classes)


def _class_names(main: MainFile, scores: Scores, own: File | None, key: str | None) -> tuple[str, ...] | None:
    names, classes = None, scores.values.shape[1]
    with _unless_faulty(NAMES, own is None and key is None):
        found = _find_per_class(main, NAMES, own, key, classes)
        names = values.as_names(found.value, found.where, classes) if found else None
    if names and scores.class_names and (name := misplaced(scores.class_names, names)):
        raise ValueError(
            f"{own} and the header of {main.path} order the classes differently, as {name!r} shows. Sort one."
        )
    return names or scores.class_names


def _usual_ids(main: MainFile, class_names: Sequence[str]) -> Found | None:
    columns = main.identifiers()
    name = best_identifier(columns, main.names[0], class_names)
    return None if name is None else Found(values.as_column(columns[name], name, main.rows, IDS.what), name, name)
