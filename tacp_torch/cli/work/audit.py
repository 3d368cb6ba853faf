"""Auditing a saved predictor or gate on a file, and writing the report."""

import argparse
import json
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor

from tacp_torch.cli.remedies import in_flags
from tacp_torch.cli.work.reading import report_reading
from tacp_torch.cli.work.saved import (
    load_matching_outputs,
    load_outputs_for_gate,
    open_saved,
    ready_gate,
    ready_predictor,
)
from tacp_torch.cli.work.served_rows import match_rows
from tacp_torch.cli.work.served_sets import read_sets
from tacp_torch.files.values import PADDING
from tacp_torch.gate import AutoAccept
from tacp_torch.monitoring import Audit
from tacp_torch.monitoring.auditing import audit_rows
from tacp_torch.monitoring.columns import Given
from tacp_torch.monitoring.gate_report import GateAudit
from tacp_torch.monitoring.gates import audit_gate
from tacp_torch.monitoring.omissions import counted
from tacp_torch.plots import audit_figure, figure_format, save_figure
from tacp_torch.plots.gates import gate_audit_figure
from tacp_torch.predictor import ConformalPredictor, guarantee_message
from tacp_torch.support.atomic import atomic_write


def run(args: argparse.Namespace) -> Audit | GateAudit:
    if args.plot is not None:
        figure_format(args.plot)
    saved = open_saved(args.predictor, args.name)
    report: Audit | GateAudit
    if isinstance(saved, AutoAccept):
        report = _audit_gate(args, ready_gate(saved, args.predictor))
        text, draw = str(report), partial(gate_audit_figure, report)
    else:
        report = _audit_predictor(args, ready_predictor(saved, args))
        text, draw = str(replace(report, guarantee=in_flags(guarantee_message(saved)))), partial(audit_figure, report)

    as_json = json.dumps(report.to_dict(), indent=2)
    if args.json not in (None, "-"):
        with atomic_write(args.json) as file:
            file.write(f"{as_json}\n".encode())
    if args.plot is not None:
        save_figure(draw(), args.plot)
    print(as_json if args.json == "-" else text)
    return report


def _audit_gate(args: argparse.Namespace, gate: AutoAccept) -> GateAudit:
    if read_sets(Path(args.file)) is not None:
        raise ValueError(f"{args.file} holds sets, and a gate is audited on logits. Give the file that they came from.")
    outputs = load_outputs_for_gate(args, gate)
    report_reading(args, outputs)
    given = _given(args, outputs.labels, None, None)
    if given.labels is None:
        raise ValueError(
            f"A gate's promises are about its errors, and {args.file} has no labels. Give their file with --labels, or "
            "their column with --labels-key."
        )
    report = audit_gate(gate, outputs.logits, given.labels, given.ignore_index, given.unknown_index, unused={})
    return replace(report, ignored_rows=report.ignored_rows + outputs.padding_rows)


def _audit_predictor(args: argparse.Namespace, predictor: ConformalPredictor) -> Audit:
    served = read_sets(Path(args.file))
    if served is None:
        return _audit_logits(args, predictor)
    rows = match_rows(args, predictor, served)
    report = audit_rows(predictor, None, rows.sets, rows.given, rows.group_names, args.seed)
    return _less_padding(report, rows.padding_rows)


def _audit_logits(args: argparse.Namespace, predictor: ConformalPredictor) -> Audit:
    outputs, predictor.class_names = load_matching_outputs(args, predictor, drop_padding=True)
    report_reading(args, outputs)
    given = _given(args, outputs.labels, outputs.weights, outputs.groups)
    report = audit_rows(predictor, outputs.logits, None, given, outputs.group_names or {}, args.seed)
    return _less_padding(report, outputs.padding_rows)


def _less_padding(report: Audit, rows: int) -> Audit:
    if not rows:
        return report
    return replace(report, padding_rows=rows, untested=[*report.untested, f"{counted(rows)} labelled -100 as padding"])


def _given(args: argparse.Namespace, labels: Tensor | None, weights: Tensor | None, groups: Tensor | None) -> Given:
    """Padding is gone by now, so -100 stands for a blank label, unless it is the label of unknown classes."""
    given = Given(labels, weights=weights, groups=groups, unknown_index=args.unknown_index, may_be_padding=False)
    if labels is None or args.unknown_index == PADDING:
        return given
    if (labels == PADDING).all():
        return given._replace(labels=None)
    return given._replace(ignore_index=PADDING)
