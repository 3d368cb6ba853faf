"""Opening the predictor that a command is given, and reading a file after checking that the two belong together."""

import argparse
import warnings
from collections.abc import Sequence

from tacp_torch.cli import terminal
from tacp_torch.cli.work.reading import KINDS, check_kind, load_outputs
from tacp_torch.files import ModelOutputs
from tacp_torch.files.headings import numbers_in
from tacp_torch.files.names import listing
from tacp_torch.gate import AutoAccept
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.saving.recipes import UnknownClassError
from tacp_torch.serving import load
from tacp_torch.support.class_names import folded, misplaced, without_common_words
from tacp_torch.support.headings import check_one_order, names_among, only_count


def open_saved(path: str, name: str | None) -> ConformalPredictor | AutoAccept:
    try:
        return load(path, name=name)
    except UnknownClassError as error:
        raise ValueError(f"{error} The command knows only the built-in classes of this release.") from None


def open_predictor(path: str, name: str | None) -> ConformalPredictor:
    predictor = open_saved(path, name)
    if isinstance(predictor, AutoAccept):
        raise ValueError(
            f"{path} holds a gate, not a predictor. Give a file from `tacp calibrate`. `predict` and `export` take "
            "the gate as --gate, and `tacp gate` calibrates one."
        )
    return predictor


def ready_gate(gate: AutoAccept, path: str) -> AutoAccept:
    """The `gate` that was opened from `path`, set up for logits `[N, K]`."""
    if not gate.is_calibrated:
        raise ValueError(f"{path} was saved before it was calibrated. Calibrate it, then save it.")
    gate.class_dim, gate.validate_args = -1, True
    return gate


def load_predictor(args: argparse.Namespace) -> ConformalPredictor:
    """The calibrated predictor `args.name` in the file `args.predictor`, set up for logits `[N, K]`."""
    return ready_predictor(open_predictor(args.predictor, args.name), args)


def ready_predictor(predictor: ConformalPredictor, args: argparse.Namespace) -> ConformalPredictor:
    if not predictor.is_calibrated:
        raise ValueError(f"{args.predictor} was saved before it was calibrated. Calibrate it, then save it.")
    if predictor.thresholds.ndim > (1 if predictor.group_ids is None else 2):
        raise ValueError(f"{args.predictor} holds a batch of trials. Calibrate it without `mask`, then save it.")
    predictor.class_dim, predictor.validate_args = -1, True
    return predictor


def load_matching_outputs(
    args: argparse.Namespace, predictor: ConformalPredictor, *, drop_padding: bool = False, new_groups: bool = False
) -> tuple[ModelOutputs, Sequence[str] | None]:
    """The rows of `args.file`, and what to call their classes. A row whose label is blank is labelled -100.

    With `drop_padding`, the rows that the file itself labels -100 are left out and counted in `padding_rows`, and
    faulty labels are an error. Without it every row stays. `new_groups` admits groups that had no calibration rows.
    """
    _check_columns(args, predictor)
    if args.unknown_index is None:
        args.unknown_index = predictor.unknown_index
    headings, known_names = predictor.calibration.notes.headings, predictor.class_names
    if known_names is None and headings is not None and not only_count(headings):
        known_names = headings
    known = {"num_classes": predictor.num_classes, "known_names": known_names}
    outputs = load_outputs(args, need_labels=False, drop_padding=drop_padding, **known)
    _check_match(args, predictor, outputs)
    check_one_order(
        {f"the calibration of {args.predictor}": names_among(headings), str(args.file): outputs.class_names}
    )
    if not new_groups:
        _check_groups(args, predictor, outputs)
    return outputs, _names(args, outputs, predictor.class_names)


def load_outputs_for_gate(args: argparse.Namespace, gate: AutoAccept) -> ModelOutputs:
    """The rows of `args.file` less its padding, for the `gate` in `args.predictor`. A blank label is -100."""
    for option in ("groups", "weights"):
        if getattr(args, f"{option}_key") is not None:
            raise ValueError(
                f"{args.predictor} holds a gate, which takes no {option} of rows. Leave out --{option}-key."
            )
    if args.unknown_index is None:
        args.unknown_index = gate.unknown_index
    known = {"num_classes": gate.num_classes, "known_names": gate.class_names}
    outputs = load_outputs(args, need_labels=False, drop_padding=True, **known)
    _check_match(args, gate, outputs)
    _names(args, outputs, gate.class_names)
    return outputs


def _check_columns(args: argparse.Namespace, predictor: ConformalPredictor) -> None:
    for what, needed in (("groups", predictor.group_ids is not None), ("weights", predictor.needs_weights)):
        if needed and getattr(args, f"{what}_key") is None:
            raise ValueError(
                f"{args.predictor} was calibrated with {what}, so its guarantee needs them for these rows too. Name "
                f"their array or column in {args.file} with --{what}-key."
            )
    if args.weights_key is not None and not predictor.needs_weights:
        raise ValueError(
            f"{args.predictor} was calibrated without weights. Leave out --weights-key, or calibrate with it."
        )


def _check_groups(args: argparse.Namespace, predictor: ConformalPredictor, outputs: ModelOutputs) -> None:
    if outputs.group_names is None:
        return
    if predictor.group_ids is None:
        cause = f"{args.predictor} was calibrated without groups"
        if outputs.labels is None:
            raise ValueError(f"{cause}, and there are no labels to report on. Leave out --groups-key.")
        if args.command == "audit":
            raise ValueError(f"{cause}, so no group has a promise. Leave out --groups-key, or use `tacp predict`.")
        terminal.report("note", f"{cause}, so they divide only the report, and no group has a guarantee.")
        return
    known = set(predictor.group_ids.tolist())
    if unseen := [name for group, name in outputs.group_names.items() if group not in known]:
        raise ValueError(
            f"{args.predictor} has no threshold for the group{'s' * (len(unseen) > 1)} {listing(unseen)} "
            f"in {args.file}, which had no calibration rows. Check the spelling, or calibrate again with such rows."
        )


def _check_match(args: argparse.Namespace, predictor: ConformalPredictor | AutoAccept, outputs: ModelOutputs) -> None:
    if outputs.logits.shape[1] != predictor.num_classes:
        columns = outputs.origin.class_columns if outputs.origin else ()
        hint = f" Or pick the classes among {listing(columns)} with --logits-key." if columns else ""
        if len(columns) > (predictor.num_classes or 0):
            hint += " If a column identifies the rows, name it with --id-key."
        raise ValueError(
            f"{args.file} has {outputs.logits.shape[1]} classes, but {args.predictor} was calibrated for "
            f"{predictor.num_classes}. Use the outputs of the model that it was calibrated on.{hint}"
        )
    if outputs.inputs != predictor.inputs:
        remedy = (
            "If it does hold probabilities, pass --probs. Otherwise give" if predictor.inputs == "probs" else "Give"
        )
        raise ValueError(
            f"{args.predictor} was calibrated on {KINDS[predictor.inputs]}, but {args.file} is read as "
            f"{KINDS[outputs.inputs]}. {remedy} the model's {KINDS[predictor.inputs]}, or calibrate again."
        )
    check_kind(args, outputs)


def _names(args: argparse.Namespace, outputs: ModelOutputs, saved: Sequence[str] | None) -> Sequence[str] | None:
    """What to call the classes. The file's names must be in the order of calibration."""
    names = outputs.class_names
    if not names or not saved:
        return names or saved
    if (name := misplaced(names, saved)) is not None:
        raise ValueError(
            f"{args.file} has its classes in another order than {args.predictor} was calibrated in, as {name!r} "
            "shows. Put its columns, and their names, in that order."
        )
    if args.class_names is not None:
        return names
    if numbers_in(names) and not numbers_in(saved):  # codes in the header, for which calibration was given names
        return saved
    bare = zip(names, saved, without_common_words(names), without_common_words(saved), strict=True)
    others = [(own, known) for own, known, *rests in bare if own != known and folded(rests[0]) != folded(rests[1])]
    if others and (numbers_in(names) or not numbers_in(saved)):
        warnings.warn(
            f"{args.file} has the class {others[0][0]!r} where {args.predictor} has {others[0][1]!r}. Check that "
            "these are the same model's outputs, in the same order. --class-names renames the classes.",
            stacklevel=2,
        )
    return names
