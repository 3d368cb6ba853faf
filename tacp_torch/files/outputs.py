"""Gathering logits, labels, counts and names from one file or several."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.files import blanks, finding, values
from tacp_torch.files.finding import File
from tacp_torch.files.labels import of_classes
from tacp_torch.files.main_file import MainFile, open_main_file
from tacp_torch.files.matching import matched_counts, warn_of_numbered_counts
from tacp_torch.files.names import COUNTS, GROUPS, IDS, LABELS, LOGITS, PROBS, WEIGHTS
from tacp_torch.files.numbering import CLASSES_BY, Hints
from tacp_torch.files.placing import Placing
from tacp_torch.files.probabilities import as_probabilities
from tacp_torch.files.scores import Scores
from tacp_torch.files.top_k import refuse_sorted_rows
from tacp_torch.files.values import PADDING, Found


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
        remarks: Where classes that are named by numbers allow two readings, which was taken and why.
    """

    logits_key: str = ""
    class_columns: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    labels_key: str | None = None
    joined_on: str | None = None
    id_key: str | None = None
    sheet: str | None = None
    one_hot: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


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
        padding_rows: How many more rows the file has, which were left out since it labels them -100.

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
    padding_rows: int = 0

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
    drop_padding: bool | None = None,
    classes_by: str | None = None,
    known_names: Sequence[str] | None = None,
) -> ModelOutputs:
    """Read the logits in `file`, and the rest from there too unless given a file of its own.

    A key picks an array or a column whose name is not a usual one. Weights and groups are read only by their keys.
    `first_label` is the number that the labels give the first class. `unknown_index` is the label of a class that the
    model lacks, and is also given to any name that is no class. `num_classes`, if known, settles doubts about which
    columns of a table are classes. The values are probabilities if `probs` or their name says so. Without `use_counts`,
    counts are not read.

    Where classes are named by numbers, `classes_by` says whether labels and columns go by "number" or by "position".
    By default the scores decide. `known_names` are the model's classes in its own order, such as a predictor's. Labels
    may use them, and numbered columns are matched to them.

    Without `need_labels`, a file without labels gives None, and a blank label gives -100. With `drop_padding`, which
    by default follows `need_labels`, the rows that the file labels -100 are left out. With neither, faulty labels give
    None and a warning.

    A file that cannot be read for certain raises `ValueError`, or `OSError` if it cannot be
    opened. The formats are listed in `docs/files.md`. A table is read into memory whole.
    """
    if classes_by not in (None, *CLASSES_BY):
        raise ValueError(f'`classes_by` must be "number", "position" or None, but is {classes_by!r}.')
    main = open_main_file(Path(file), PROBS if probs else LOGITS, logits_key)
    weights = finding.find_per_row(main, WEIGHTS, weights_key)
    groups = finding.find_per_row(main, GROUPS, groups_key)
    ids = finding.find_per_row(main, IDS, id_key)

    # The labels as they are written come first, since they help to tell which columns are classes.
    labels_are_guessed = labels is None and labels_key is None
    if drop_padding is None:
        drop_padding = need_labels
    labels_are_optional = labels_are_guessed and not need_labels and not drop_padding
    written = None
    with finding.unless_faulty(LABELS, labels_are_optional):
        written = finding.find_labels(main, labels, labels_key, ids)
    scores = finding.find_scores(main, written, first_label, unknown_index, num_classes)
    logits = values.as_logits(scores.values, str(file))
    if written is None and need_labels:
        raise _no_labels(file, main)
    if written is not None:
        refuse_sorted_rows(logits, written.value[of_classes(written.value, unknown_index)], str(file))

    # Once the classes are known, each label becomes a place among them.
    given, stored = finding.find_class_names(main, scores, class_names, names_key)
    known = tuple(known_names) if known_names is not None and len(known_names) == logits.shape[1] else None
    placing = Placing(main.path, scores, given, stored, known, Hints(first_label, classes_by), unknown_index)
    placing.order_columns(written)
    if placing.scores is not scores:
        scores, logits = placing.scores, values.as_logits(placing.scores.values, str(file))
    true_classes = None
    if written is not None:
        with finding.unless_faulty(LABELS, labels_are_optional):
            written = placing.spelt_out(written)
            blanks.check_blanks(written.value, written.where, unknown_index, need_labels=need_labels)
            places = placing.place(written)
            finding.check_named_labels(main, written, places, placing.classes)
            if labels_are_guessed:
                finding.check_guessed_labels(main, written.name, places, scores, logits, placing.classes)
            true_classes = torch.from_numpy(places)

    found_counts = None
    if use_counts:
        found_counts = finding.find_per_class(main, COUNTS, counts, counts_key, logits.shape[1])
    if ids is None:
        ids = finding.find_usual_ids(main, given or scores.class_names or ())

    rows = _Rows(logits, true_classes, weights, groups, ids)
    padding = torch.zeros(len(logits), dtype=torch.bool, device="cpu")
    if drop_padding and unknown_index != PADDING and written is not None and true_classes is not None:
        padding = (true_classes == PADDING) & ~torch.from_numpy(blanks.is_blank(written.value))
    values.refuse_non_finite(logits, ~padding, str(file))
    rows = _without(rows, padding)
    origin = replace(_origin(main, scores, written, rows), remarks=tuple(placing.remarks))
    outputs = _outputs(rows, found_counts, placing, origin, are_probs=probs or scores.are_probs)
    return replace(outputs, padding_rows=int(padding.sum()))


class _Rows(NamedTuple):
    """All that has an entry for each of N rows. The last three are still as their file has them."""

    logits: Tensor  # [N, K]
    labels: Tensor | None  # int64 [N]
    weights: Found | None
    groups: Found | None
    ids: Found | None


def _no_labels(file: File, main: MainFile) -> ValueError:
    message = f"{file} has no labels under a usual name. Give their file with --labels."
    if len(main.names) > 1:
        message += f" {LABELS.choices(main.names)}"
    return ValueError(message)


def _without(rows: _Rows, padding: Tensor) -> _Rows:
    """The rows that are not `padding`, bool `[N]`."""
    if rows.labels is None or not padding.any():
        return rows
    kept = ~padding

    def shortened(column: Found | None) -> Found | None:
        return None if column is None else column._replace(value=column.value[kept.numpy()])

    warnings.warn(f"Left out {(~kept).sum():,} of {len(kept):,} rows, labelled -100 as padding.", stacklevel=3)
    logits, labels = rows.logits[kept], rows.labels[kept]
    return _Rows(logits, labels, shortened(rows.weights), shortened(rows.groups), shortened(rows.ids))


def _origin(main: MainFile, scores: Scores, labels: Found | None, rows: _Rows) -> Origin:
    origin = Origin(scores.name, scores.headings, scores.left_out, sheet=main.sheet)
    if rows.ids is not None:
        origin = replace(origin, id_key=rows.ids.name)
    if labels is not None and rows.labels is not None:  # found, and not given up as faulty
        origin = replace(origin, labels_key=labels.name, joined_on=labels.joined_on, one_hot=labels.one_hot)
    return origin


def _outputs(
    rows: _Rows,
    counts: Found | None,
    placing: Placing,
    origin: Origin,
    *,
    are_probs: bool,
) -> ModelOutputs:
    """Check the values that are still as their file has them, and give each its type."""
    outputs = ModelOutputs(rows.logits, labels=rows.labels, class_names=placing.class_names, origin=origin)
    if rows.groups is not None:
        groups, group_names = values.as_groups(rows.groups.value, rows.groups.where)
        outputs = replace(outputs, groups=groups, group_names=group_names)
    if are_probs:
        outputs = replace(outputs, logits=as_probabilities(rows.logits), inputs="probs")
    if counts is not None:
        outputs = replace(outputs, class_counts=matched_counts(counts, placing.classes))
        if rows.labels is not None:
            warn_of_numbered_counts(counts, placing.classes)
    if rows.weights is not None:
        outputs = replace(outputs, weights=values.as_weights(rows.weights.value, rows.weights.where))
    if rows.ids is not None:
        outputs = replace(outputs, ids=tuple(values.as_texts(rows.ids.value)))
    return outputs
