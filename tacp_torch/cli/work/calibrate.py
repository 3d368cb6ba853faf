"""Calibrating the predictor that the options describe, and saying what came of it."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import tacp_torch as tacp
from tacp_torch.cli import terminal
from tacp_torch.cli.parts import NEED_COUNTS, PARTS, SHARED, arguments_of
from tacp_torch.cli.remedies import errors_in_flags, in_flags
from tacp_torch.cli.work.reading import check_kind, load_outputs, report_reading
from tacp_torch.cli.work.shift import mix_note, target_mix
from tacp_torch.comparison.bench import mean_probabilities
from tacp_torch.comparison.tables import Cell, Table, printable
from tacp_torch.engine.method import Method
from tacp_torch.files import ModelOutputs
from tacp_torch.predictor import ConformalPredictor

_LINES = 40  # of settings, and of bands


def run(args: argparse.Namespace) -> None:
    outputs = load_outputs(args)
    check_kind(args, outputs)
    assert outputs.labels is not None
    target, note = target_mix(args, outputs), mix_note(args, outputs)
    counted = _with_estimated_counts(outputs) if args.estimate_counts else outputs
    if counted.class_counts is None and (slot := next((s for s in PARTS if getattr(args, s) in NEED_COUNTS), None)):
        raise ValueError(
            f"--{slot} {getattr(args, slot)} needs the training set's examples per class, and {args.file} has none. "
            "Give their file with --counts, or pass --estimate-counts."
        )
    with errors_in_flags():
        predictor = ConformalPredictor(
            *(_build(slot, args, counted, target) for slot in PARTS),
            **{name: getattr(args, name) for name in SHARED},
            inputs="probs" if outputs.inputs == "probs" else "logits",
            allow_empty=not args.no_empty,
            seed=args.seed,
            class_names=outputs.class_names,
        ).calibrate(outputs.logits, outputs.labels, weights=outputs.weights, groups=outputs.groups)
    predictor.save(args.output)

    report_reading(args, outputs)
    if note and args.quantile not in ("classwise", "label-weighted"):  # whose guarantees do not depend on the mix
        terminal.report("note", note)
    method = " + ".join(type(part).__name__ for part in Method.of(predictor).parts())
    rows, classes = outputs.logits.shape
    print(f"Calibrated {method} on {rows:,} rows of {classes:,} classes, and wrote {args.output}.")
    ids, names = predictor.group_ids, outputs.group_names or {}
    groups = [None] if ids is None else [printable(names[group]) for group in ids.tolist()]
    if predictor.tuned:
        print(_shortened(list(_settings(predictor, groups))))
    if args.quantile in ("tail-aware", "partition-wise"):
        print(_shortened(_bands(predictor, groups).text().splitlines()))
    promise = in_flags(predictor.guarantee)
    if args.estimate_counts and any(getattr(args, slot) in NEED_COUNTS for slot in PARTS):
        promise = promise.replace("this is exact in finite samples", "with estimated counts this holds approximately")
    print(promise)


def _with_estimated_counts(outputs: ModelOutputs) -> ModelOutputs:
    if outputs.class_counts is not None:
        raise ValueError("--estimate-counts stands in for missing training counts, but they are given. Leave it out.")
    warnings.warn(
        "The class frequencies are estimated from the calibration rows themselves, so the guarantee is only "
        "approximate. Give the training counts with --counts for an exact one.",
        stacklevel=2,
    )
    return replace(outputs, class_counts=mean_probabilities(outputs.logits, outputs.inputs == "probs"))


def _build(slot: str, args: argparse.Namespace, outputs: ModelOutputs, target: list[float] | None) -> Any:
    name, given = getattr(args, slot), arguments_of(slot, args)
    if (class_name := PARTS[slot][name][0]) is None:
        return None
    kind = getattr(tacp, class_name)
    if name == "label-weighted" and target is not None and len(set(target)) > 1:
        given["target"] = target
    if name not in NEED_COUNTS:
        return kind(**given)
    assert outputs.class_counts is not None
    if name == "partition-wise":
        return kind((tacp.frequency_bands if "bands" in given else tacp.head_classes)(outputs.class_counts, **given))
    return kind(outputs.class_counts, **given)


def _settings(predictor: ConformalPredictor, groups: Sequence[str | None]) -> Iterator[str]:
    tuned = {name: values.flatten().tolist() for name, values in predictor.tuned.items()}
    same = all(len(set(values)) == 1 for values in tuned.values())
    for place, group in enumerate([None] if same else groups):
        where = "" if group is None else f" in group {group}"
        yield f"Settings{where}: " + ", ".join(f"{name}={values[place]:g}" for name, values in tuned.items()) + "."


def _bands(predictor: ConformalPredictor, groups: Sequence[str | None]) -> Table:
    summary = predictor.band_summary()
    classes = summary.band_of_class.bincount().tolist()
    order = list(range(len(classes)))
    if predictor.quantile.head is not None and summary.band_of_class[predictor.quantile.head][0]:
        order.reverse()  # `PartitionWise` numbers a head 1
    rows, limits, lams = (x.reshape(len(groups), -1).tolist() for x in (summary.rows, summary.thresholds, summary.lam))
    lines: list[list[Cell]] = [
        [*filter(None, [group]), place, classes[band], rows[g][band], limits[g][band], lams[g][band]]
        for g, group in enumerate(groups)
        for place, band in enumerate(order)
    ]
    columns = ["Group"] * (groups[0] is not None) + ["Band", "Classes", "Rows", "Limit", "lam"]
    return Table("Bands of classes, commonest first", columns, lines)


def _shortened(lines: Sequence[str]) -> str:
    more = [f"... and {len(lines) - _LINES:,} more lines."] * (len(lines) > _LINES)
    return "\n".join([*lines[:_LINES], *more])
