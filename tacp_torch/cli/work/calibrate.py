"""Calibrating the predictor that the options describe, and saying what came of it."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import tacp_torch as tacp
from tacp_torch.cli import terminal
from tacp_torch.cli.parts import SHARED, chosen_parts, flag
from tacp_torch.cli.remedies import in_flags
from tacp_torch.cli.work.budget import check_budget
from tacp_torch.cli.work.reading import check_kind, load_outputs, padding_note, report_reading
from tacp_torch.cli.work.shift import mix_note, target_mix
from tacp_torch.comparison.bench import mean_probabilities
from tacp_torch.comparison.named_parts import NamedPart
from tacp_torch.comparison.tables import printable
from tacp_torch.files import ModelOutputs
from tacp_torch.predictor import ConformalPredictor, band_summary_of, guarantee_message, method_of
from tacp_torch.support.warning import collected_warnings, warn

_LINES = 40  # of settings, and of bands


def run(args: argparse.Namespace) -> None:
    outputs = load_outputs(args)
    check_kind(args, outputs)
    assert outputs.labels is not None
    target, note = target_mix(args, outputs), mix_note(args, outputs)
    counted = _with_estimated_counts(outputs) if args.estimate_counts else outputs
    chosen = chosen_parts(args)
    need_counts = [f"{flag(slot)} {getattr(args, slot)}" for slot, part in chosen.items() if part.needs_counts]
    need_counts += ["--scaling"] if args.scaling else []
    if counted.class_counts is None and need_counts:
        raise ValueError(
            f"{need_counts[0]} needs the training set's examples per class, and {args.file} has none. "
            "Give their file with --counts, or pass --estimate-counts."
        )
    predictor = _calibrated(args, counted, target)
    predictor.save(args.output)

    report_reading(args, outputs)
    if note and args.quantile not in ("classwise", "label-weighted"):  # whose guarantees do not depend on the mix
        terminal.report("note", note)
    if (args.score, args.penalty, args.quantile) == ("aps", "none", "standard"):
        terminal.report("note", _method_to_start_with(outputs))
    method = " + ".join(type(part).__name__ for part in method_of(predictor).parts())
    rows, classes = outputs.logits.shape
    print(f"Calibrated {method} on {rows:,} rows of {classes:,} classes, and wrote {args.output}.")
    if left_out := padding_note(outputs):
        print(left_out)
    ids, names = predictor.group_ids, outputs.group_names or {}
    groups = None if ids is None else [printable(names[group]) for group in ids.tolist()]
    if predictor.tuned:
        print(_shortened(list(_settings(predictor, groups or [None]))))
    if chosen["quantile"].is_on_bands:
        print(_shortened(str(band_summary_of(predictor, groups)).splitlines()))
    estimated_counts = args.estimate_counts and bool(need_counts)
    print(in_flags(guarantee_message(predictor, estimated_counts=estimated_counts)))


def _method_to_start_with(outputs: ModelOutputs) -> str:
    flags = "--score pas --quantile partial-pooling"
    if outputs.class_counts is None:
        flags += ", with the training counts as --counts"
    return f"Plain APS promises nothing for rare classes. The method to start with covers every band: {flags}."


def _calibrated(args: argparse.Namespace, outputs: ModelOutputs, target: list[float] | None) -> ConformalPredictor:
    assert outputs.labels is not None
    chosen = chosen_parts(args)
    parts = [_build(part, args, outputs, target) for part in chosen.values()]
    options = {name: getattr(args, name) for name in (*SHARED, "seed", "unknown_index")}
    options |= {"inputs": outputs.inputs, "allow_empty": not args.no_empty, "class_names": outputs.class_names}
    if args.scaling:
        assert outputs.class_counts is not None
        rows = {"rows": args.scaling_rows} if "scaling_rows" in args else {}
        options["scaling"] = tacp.ClassScaling(outputs.class_counts, **rows)
    # What a guarantee for bands or classes costs, tuning cannot take back. The budget must not start a search for that.
    for_bands_or_classes = chosen["quantile"].is_on_bands or args.quantile == "classwise"
    checks_budget = args.size_budget is not None and for_bands_or_classes
    if checks_budget and not ConformalPredictor(*parts).calibration.grid.stages:
        options["size_budget"] = None

    predictor = ConformalPredictor(*parts, **options)
    with collected_warnings() as messages:
        predictor.calibrate(outputs.logits, outputs.labels, weights=outputs.weights, groups=outputs.groups)
    for message in messages:
        if not (checks_budget and message.kind == "costly-bands"):  # the user's own budget says what is too large
            warn(message)
    if checks_budget:
        check_budget(args, outputs, predictor)
    return predictor


def _with_estimated_counts(outputs: ModelOutputs) -> ModelOutputs:
    if outputs.class_counts is not None:
        raise ValueError("--estimate-counts stands in for missing training counts, but they are given. Leave it out.")
    warnings.warn(
        "The class frequencies are estimated from the calibration rows themselves, so the guarantee is only "
        "approximate. Give the training counts with --counts for an exact one.",
        stacklevel=2,
    )
    return replace(outputs, class_counts=mean_probabilities(outputs.logits, outputs.inputs == "probs"))


def _build(part: NamedPart, args: argparse.Namespace, outputs: ModelOutputs, target: list[float] | None) -> Any:
    arguments = part.arguments(vars(args))
    if part.class_name == "LabelWeighted" and target is not None and len(set(target)) > 1:
        arguments["target"] = target
    return part.build(outputs.class_counts, **arguments)


def _settings(predictor: ConformalPredictor, groups: Sequence[str | None]) -> Iterator[str]:
    tuned = {name: values.flatten().tolist() for name, values in predictor.tuned.items()}
    same = all(len(set(values)) == 1 for values in tuned.values())
    for place, group in enumerate([None] if same else groups):
        where = "" if group is None else f" in group {group}"
        yield f"Settings{where}: " + ", ".join(f"{name}={values[place]:g}" for name, values in tuned.items()) + "."


def _shortened(lines: Sequence[str]) -> str:
    shown = list(lines[:_LINES])
    if len(lines) > _LINES:
        shown.append(f"... and {len(lines) - _LINES:,} more lines.")
    return "\n".join(shown)
