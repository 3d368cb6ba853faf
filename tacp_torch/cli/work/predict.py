"""Applying a saved predictor to a file, after checking that the two belong together."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.cli import terminal
from tacp_torch.cli.work.reading import KINDS, check_kind, load_outputs, report_reading
from tacp_torch.cli.work.saved import load_predictor
from tacp_torch.cli.work.set_files import Result, as_csv, as_json, as_text
from tacp_torch.comparison.tables import printable
from tacp_torch.engine.agreement import check_agreement
from tacp_torch.files import ModelOutputs
from tacp_torch.files.headings import numbers_in
from tacp_torch.files.names import folded, listing, misplaced, without_common_words
from tacp_torch.metrics import functional
from tacp_torch.ops.counting import is_covered
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.serving import request_draws
from tacp_torch.support.atomic import atomic_write

_GROUPS_SHOWN = 10


def run(args: argparse.Namespace, kind: str) -> None:
    """Write the sets in the format `kind`."""
    predictor = load_predictor(args)
    _check_columns(args, predictor)
    outputs = load_outputs(args, need_labels=False, num_classes=predictor.num_classes)
    _check_match(args, predictor, outputs)
    _check_groups(args, predictor, outputs)
    names = _names(args, outputs, predictor.class_names)
    if args.seed is not None:
        u = _seeded_draws(outputs.logits, args.seed)
    else:  # not from the global generator, which a caller may have seeded
        generator = torch.Generator()
        generator.seed()
        u = torch.rand(len(outputs.logits), generator=generator)
    groups = None if predictor.group_ids is None else outputs.groups
    sets = predictor(outputs.logits, u, weights=outputs.weights, groups=groups)
    if outputs.labels is not None:
        check_agreement(outputs.logits, outputs.labels, inputs=outputs.inputs, score=predictor.score)
    if any("\ufffd" in name for name in outputs.ids or ()):
        warnings.warn(f"{args.file} is not UTF-8, so some identifiers lose letters. Save it as UTF-8.", stacklevel=2)
    result = Result(sets, outputs, names, _summary(predictor, sets, outputs))

    write = {"text": as_text, "csv": as_csv, "json": as_json}[kind]
    text = "".join([*(names or ()), *(outputs.ids or ()), result.id_key, *(outputs.group_names or {}).values()])
    if args.output is None:
        unicode = text.isprintable() and (sys.stdout.encoding or "").lower() == "utf-8"
        sys.stdout.writelines(write(result, not unicode))
        sys.stdout.flush()
    else:
        with atomic_write(args.output) as file:
            if kind == "csv" and not text.isascii():
                file.write("\ufeff".encode())  # without this mark Excel takes UTF-8 for a local encoding
            file.writelines(line.encode() for line in write(result, not text.isprintable()))
    report_reading(args, outputs)
    print(_sentence(result.summary), file=sys.stderr)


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
        terminal.report("note", f"{cause}, so they divide only the report, and no group has a guarantee.")
        return
    known = set(predictor.group_ids.tolist())
    if unseen := [name for group, name in outputs.group_names.items() if group not in known]:
        raise ValueError(
            f"{args.predictor} has no threshold for the group{'s' * (len(unseen) > 1)} {listing(unseen)} "
            f"in {args.file}, which had no calibration rows. Check the spelling, or calibrate again with such rows."
        )


def _check_match(args: argparse.Namespace, predictor: ConformalPredictor, outputs: ModelOutputs) -> None:
    if outputs.logits.shape[1] != predictor.num_classes:
        columns = outputs.origin.class_columns if outputs.origin else ()
        hint = f" Or pick the classes among {listing(columns)} with --logits-key." if columns else ""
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


def _seeded_draws(logits: Tensor, seed: int) -> Tensor:
    """Draws from each row's place and values. By place alone, all one-row files would share a single draw."""
    rows = (row for chunk in logits.split(1024) for row in chunk.cpu().float().numpy().astype("<f4"))
    return request_draws((b"%d:%b" % (place, row.tobytes()) for place, row in enumerate(rows)), seed=seed)


def _summary(predictor: ConformalPredictor, sets: Tensor, outputs: ModelOutputs) -> dict[str, Any]:
    (rows, classes), labels = sets.shape, outputs.labels
    summary: dict[str, Any] = {"rows": rows, "alpha": predictor.alpha, "avg_size": int(sets.count_nonzero()) / rows}
    if labels is None:
        return summary
    total, covered = labels.bincount(minlength=classes), labels[is_covered(sets, labels)].bincount(minlength=classes)
    summary["coverage"] = int(covered.sum()) / rows
    summary["cov_gap"] = float(functional.cov_gap(covered, total, predictor.alpha))
    if predictor.head is not None:
        head = predictor.head.to(labels.device)
        for name, group in (("cov_head", head), ("cov_tail", ~head)):
            if total[group].any():
                summary[name] = int(covered[group].sum()) / int(total[group].sum())
    if outputs.groups is not None and outputs.group_names is not None:
        ids, place, counts = outputs.groups.unique(return_inverse=True, return_counts=True)
        hits = place[is_covered(sets, labels)].bincount(minlength=len(ids))
        found = zip(ids.tolist(), hits.tolist(), counts.tolist(), strict=True)
        summary["group_coverage"] = dict(
            sorted((outputs.group_names[group], hit / count) for group, hit, count in found)
        )
    return summary


def _sentence(summary: dict[str, Any]) -> str:
    text = f"Rows: {summary['rows']:,}. Average set size: {summary['avg_size']:.2f}."
    if "coverage" not in summary:
        return text
    groups = "".join(f", {name} {summary[key]:.1%}" for name in ("head", "tail") if (key := f"cov_{name}") in summary)
    return (
        f"{text} Coverage: {summary['coverage']:.1%} (target {100 * (1 - summary['alpha']):.6g}%){groups}. "
        f"CovGap: {summary['cov_gap']:.2f}.{_by_group(summary.get('group_coverage', {}))}"
    )


def _by_group(coverages: dict[str, float]) -> str:
    worst = sorted(coverages, key=coverages.__getitem__)
    shown = ", ".join(f"{printable(name)} {coverages[name]:.1%}" for name in worst[:_GROUPS_SHOWN])
    more = f", and {len(worst) - _GROUPS_SHOWN:,} more" * (len(worst) > _GROUPS_SHOWN)
    return f"\nCoverage by group, lowest first: {shown}{more}." if worst else ""
