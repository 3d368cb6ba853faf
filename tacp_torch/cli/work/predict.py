"""Applying a saved predictor to a file, and summing up the sets."""

import argparse
import sys
import warnings
from typing import Any

import torch
from torch import Tensor

from tacp_torch.cli.work.accepted import decisions_of, load_gate
from tacp_torch.cli.work.reading import counted, has_label, report_reading
from tacp_torch.cli.work.saved import load_matching_outputs, load_predictor
from tacp_torch.cli.work.set_files import Result, as_csv, as_json, as_text
from tacp_torch.engine.diagnostics.agreement import check_agreement
from tacp_torch.files import ModelOutputs
from tacp_torch.metrics import functional
from tacp_torch.metrics.bands import HEAD_AND_TAIL, bands_of, head_of
from tacp_torch.ops.counting import is_covered
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.serving import request_draws
from tacp_torch.support.atomic import atomic_write
from tacp_torch.support.text import printable

_MOST_SHOWN = 10


def run(args: argparse.Namespace, kind: str) -> None:
    """Write the sets in the format `kind`."""
    predictor = load_predictor(args)
    gate = load_gate(args, predictor)
    outputs, names = load_matching_outputs(args, predictor)
    if args.seed is not None:
        u = _seeded_draws(outputs.logits, args.seed)
    else:  # not from the global generator, which a caller may have seeded
        generator = torch.Generator()
        generator.seed()
        u = torch.rand(len(outputs.logits), generator=generator, device="cpu")
    groups = None if predictor.group_ids is None else outputs.groups
    sets = predictor(outputs.logits, u, weights=outputs.weights, groups=groups)
    covered = labelled = None
    if outputs.labels is not None:
        labelled = has_label(outputs.labels, args.unknown_index)
        known = (outputs.labels >= 0) & (outputs.labels < sets.shape[1])
        covered = is_covered(sets, outputs.labels * known) & known
        if known.any():
            check_agreement(outputs.logits[known], outputs.labels[known], inputs=outputs.inputs, score=predictor.score)
    if any("\ufffd" in name for name in outputs.ids or ()):
        warnings.warn(f"{args.file} is not UTF-8, so some identifiers lose letters. Save it as UTF-8.", stacklevel=2)
    result = Result(sets, covered, labelled, outputs, names, _summary(predictor, sets, covered, labelled, outputs))
    if gate is not None:
        decisions = decisions_of(args, gate, outputs)
        result = result._replace(answers=decisions.answers(names))
        result.summary.update(decisions.summary(outputs.labels, labelled))
    if args.with_probs:
        result = result._replace(probs=predictor.probabilities(outputs.logits, groups=groups))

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
    if gate is not None:
        print(_sentence_of_gate(result.summary), file=sys.stderr)


def _seeded_draws(logits: Tensor, seed: int) -> Tensor:
    """Draws from each row's place and values. By place alone, all one-row files would share a single draw."""
    rows = (row for chunk in logits.split(1024) for row in chunk.cpu().float().numpy().astype("<f4"))
    return request_draws((b"%d:%b" % (place, row.tobytes()) for place, row in enumerate(rows)), seed=seed)


def _summary(
    predictor: ConformalPredictor, sets: Tensor, hits: Tensor | None, labelled: Tensor | None, outputs: ModelOutputs
) -> dict[str, Any]:
    """`hits` `[N]` tell whether each set holds its label, and coverage is of the `labelled` rows `[N]`.

    A row of an unknown class is a miss, and in no band.
    """
    (rows, classes), labels = sets.shape, outputs.labels
    summary: dict[str, Any] = {"rows": rows, "alpha": predictor.alpha, "avg_size": int(sets.count_nonzero()) / rows}
    if labels is None or hits is None or labelled is None:
        return summary
    if not labelled.all():
        summary["unlabelled_rows"] = int((~labelled).sum())
    if not labelled.any():
        return summary
    labels, hits = labels[labelled], hits[labelled]
    known = labels[(labels >= 0) & (labels < classes)]
    total, covered = (own.bincount(minlength=classes).cpu() for own in (known, labels[hits]))
    summary["coverage"] = int(covered.sum()) / len(labels)
    if len(known):
        summary["cov_gap"] = float(functional.cov_gap(covered, total, predictor.alpha))

    def coverages(classes: dict[str, Tensor]) -> dict[str, float]:
        """Of those sets of `classes` that have rows."""
        return {
            name: int(covered[own].sum()) / int(total[own].sum()) for name, own in classes.items() if total[own].any()
        }

    if (head := head_of(predictor, total)) is not None:
        summary |= coverages({"cov_head": head, "cov_tail": ~head})
    if (bands := bands_of(predictor, total)) is not None:
        summary["band_coverage"] = coverages(bands.members())
    if outputs.groups is not None and outputs.group_names is not None:
        ids, place, sizes = outputs.groups[labelled].unique(return_inverse=True, return_counts=True)
        found = zip(ids.tolist(), place[hits].bincount(minlength=len(ids)).tolist(), sizes.tolist(), strict=True)
        summary["group_coverage"] = dict(
            sorted((outputs.group_names[group], hit / count) for group, hit, count in found)
        )
    return summary


def _sentence(summary: dict[str, Any]) -> str:
    text = f"Rows: {summary['rows']:,}. Average set size: {summary['avg_size']:.2f}."
    if "coverage" not in summary:
        return text
    if unlabelled := summary.get("unlabelled_rows"):
        text += f" Coverage leaves out {counted(unlabelled, 'row')} whose label is blank or -100."
    groups = "".join(f", {name} {summary[key]:.1%}" for name in ("head", "tail") if (key := f"cov_{name}") in summary)
    bands = summary.get("band_coverage", {})
    return (
        f"{text} Coverage: {summary['coverage']:.1%} (target {100 * (1 - summary['alpha']):.6g}%){groups}."
        + (f" CovGap: {summary['cov_gap']:.2f}." if "cov_gap" in summary else "")
        + _lowest_first("band", {} if bands.keys() <= set(HEAD_AND_TAIL) else bands)
        + _lowest_first("group", summary.get("group_coverage", {}))
        + "\n`tacp audit` tests whether each band still gets what was promised." * bool(bands)
    )


def _sentence_of_gate(summary: dict[str, Any]) -> str:
    text = f"Accepted: {summary['accepted_share']:.1%} of the rows."
    if "accepted_error" in summary:
        text += f" Wrong among them: {summary['accepted_error']:.1%}."
    return text


def _lowest_first(what: str, coverages: dict[str, float]) -> str:
    worst = sorted(coverages, key=coverages.__getitem__)
    shown = ", ".join(f"{printable(name)} {coverages[name]:.1%}" for name in worst[:_MOST_SHOWN])
    more = f", and {len(worst) - _MOST_SHOWN:,} more" * (len(worst) > _MOST_SHOWN)
    return f"\nCoverage by {what}, lowest first: {shown}{more}." if worst else ""
