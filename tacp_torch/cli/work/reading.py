"""Reading the files that the options name, and saying what was read.

Coverage looks right on almost any misread, so the report is how a user can tell.
"""

import argparse
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tacp_torch.cli import terminal
from tacp_torch.cli.inputs import device_of, reading_options, refuse_options_without_file
from tacp_torch.data.examples import EXAMPLE_NAME, SIMULATED_NAME, example_outputs, simulated_outputs
from tacp_torch.files import ModelOutputs, Origin, read_outputs
from tacp_torch.files.probabilities import may_be_probabilities
from tacp_torch.files.values import PADDING
from tacp_torch.support.inputs import not_probabilities
from tacp_torch.support.messages import ConformalError

KINDS = {"logits": "logits", "probs": "probabilities"}


def load_outputs(args: argparse.Namespace, **options: Any) -> ModelOutputs:
    """Read the files that `args` name, onto its device. The `options` are further ones of `read_outputs`."""
    device = device_of(args)
    outputs = read_outputs(args.file, use_counts=hasattr(args, "counts"), **options, **reading_options(args))
    return outputs.to(device)


def load_data(args: argparse.Namespace) -> tuple[str, ModelOutputs]:
    """What to call the data, and FILE's outputs or else the embedded or simulated ones."""
    refuse_options_without_file(args)
    if args.file is not None:
        if args.simulated:
            raise ValueError("--simulated takes the place of FILE. Give one of the two.")
        outputs = load_outputs(args)
        check_kind(args, outputs)
        return args.file, outputs
    name, data = (SIMULATED_NAME, simulated_outputs()) if args.simulated else (EXAMPLE_NAME, example_outputs())
    return name, data.to(device_of(args))


def known_rows(args: argparse.Namespace, outputs: ModelOutputs) -> tuple[Tensor, Tensor]:
    """The logits and labels of the rows whose class the model has."""
    assert outputs.labels is not None
    known = slice(None) if args.unknown_index is None else outputs.labels != args.unknown_index
    return outputs.logits[known], outputs.labels[known]


def has_label(labels: Tensor, unknown_index: int | None) -> Tensor:
    """Bool `[N]`: the rows whose label is neither blank nor padding. That of an unknown class counts."""
    return (labels != PADDING) | (unknown_index == PADDING)


def padding_note(outputs: ModelOutputs) -> str | None:
    """What a command's result must say of the rows that it did not use."""
    if not outputs.padding_rows:
        return None
    total = len(outputs.logits) + outputs.padding_rows
    return f"This leaves out {outputs.padding_rows:,} of the file's {total:,} rows, which are labelled -100 as padding."


def check_kind(args: argparse.Namespace, outputs: ModelOutputs) -> None:
    """Refuse to take logits for probabilities, or, unless told to, what may be probabilities for logits."""
    if outputs.inputs == "probs":
        if args.logits:
            raise ValueError(f"{args.file} holds probabilities, by --probs or by their key. Leave out --logits.")
        if outputs.logits.min() < 0:
            remedy = "leave out --probs" if args.probs else "store them under the name 'logits'"
            raise ValueError(
                f"{args.file} is read as probabilities, which are non-negative and sum to 1, but has negative "
                f"values. If they are logits or log-probabilities, {remedy}."
            )
        _check_sums(args, outputs.logits)
    elif not args.logits and may_be_probabilities(outputs.logits):
        raise ValueError(
            f"Each row of {args.file} is non-negative and sums to 1 or to 100, or nearly so. Say whether the "
            "values are probabilities (--probs) or logits (--logits)."
        )


def _check_sums(args: argparse.Namespace, probs: Tensor) -> None:
    """Refuse values `[N, K]` from 0 to 1 whose rows do not sum to 1. Larger ones get the predictor's own error."""
    faulty = not_probabilities(probs)
    if not faulty.any() or probs.max() > 1:
        return
    row = int(faulty.nonzero()[0])
    remedy = (
        "If each class has its own sigmoid (one-vs-rest), divide each row by its sum, or save the logits. "
        "Otherwise check that every class has its column, and that no other column was read."
    )
    cause = (
        f"{args.file} is read as probabilities, but {int(faulty.sum()):,} of its {len(probs):,} rows do not sum to 1: "
        f"row {row + 1} sums to {float(probs[row].float().sum()):.4g}."
    )
    raise ConformalError(cause, remedy, kind="not-probabilities")


def report_reading(args: argparse.Namespace, outputs: ModelOutputs) -> None:
    """Print on stderr what was taken for the scores and the labels, and how well the two agree."""
    origin = outputs.origin
    if origin is None:  # built-in data
        return
    terminal.report("read", _scores_read(args, outputs, origin))
    for remark in origin.remarks:
        terminal.report("read", remark)
    if outputs.group_names is not None:
        names = sorted(outputs.group_names.values())
        terminal.report("read", f"{counted(len(names), 'group')} from {args.groups_key!r}: {_abridged(names)}.")
    if outputs.weights is not None:
        ends = f"{float(outputs.weights.min()):.3g} to {float(outputs.weights.max()):.3g}"
        terminal.report("read", f"weights from {args.weights_key!r}, {ends}.")
    if outputs.labels is None:
        terminal.report("read", "no labels.")
        return
    accuracy = _accuracy(outputs.logits, outputs.labels, args.unknown_index)
    terminal.report("read", f"labels from {_place_of_labels(args, origin)}. {accuracy}")


def _scores_read(args: argparse.Namespace, outputs: ModelOutputs, origin: Origin) -> str:
    place = str(args.file)
    if origin.sheet:
        place += f", sheet {origin.sheet!r}"
    if origin.class_columns:
        place += f", columns {_abridged(origin.class_columns)}"
    elif origin.logits_key:
        place += f", array {origin.logits_key!r}"

    rows, classes = outputs.logits.shape
    text = f"{counted(rows, 'row')} of {KINDS[outputs.inputs]} for {classes:,} classes from {place}."
    if origin.left_out:
        text += f" Left out: {_abridged(origin.left_out)}."
    return text


def _place_of_labels(args: argparse.Namespace, origin: Origin) -> str:
    """Their array or columns. For a file of their own, also its name and how it was matched to the logits."""
    if args.labels is None:
        if origin.one_hot:
            return _one_hot_columns(origin)
        kind = "column" if origin.class_columns else "array"
        return f"{kind} {origin.labels_key!r}"

    if origin.one_hot:
        place = f"{_one_hot_columns(origin)} in {args.labels}"
    elif origin.labels_key:
        place = f"{origin.labels_key!r} in {args.labels}"
    else:
        place = str(args.labels)
    if origin.joined_on is None:
        return f"{place}, paired in order"
    return f"{place}, joined on {origin.joined_on or 'the index'!r}"


def _one_hot_columns(origin: Origin) -> str:
    text = f"the one-hot columns {_abridged(origin.one_hot)}"
    if origin.labels_key:
        text += f" of {origin.labels_key!r}"
    return text


def _accuracy(logits: Tensor, labels: Tensor, unknown_index: int | None) -> str:
    hits, labelled = int((logits.argmax(1) == labels).sum()), int(has_label(labels, unknown_index).sum())
    if not labelled:
        return "No row has a label."
    text = f"Top-1 accuracy is {hits / labelled:.1%}"
    if labelled < len(labels):
        text += f" on the {counted(labelled, 'row')} with a label, of {len(labels):,}"
    unknown = 0 if unknown_index is None else int((labels == unknown_index).sum())
    if unknown:
        text += f", with {counted(unknown, 'row')} of unknown classes as misses"
    return f"{text}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}s" if count > 1 else f"{count} {noun}"


def _abridged(names: Sequence[str]) -> str:
    """Both ends are shown, since that is where a column that is no class would be."""
    quoted = [repr(name[:40]) for name in names]
    return ", ".join(quoted if len(quoted) <= 10 else [*quoted[:4], "...", *quoted[-4:]])
