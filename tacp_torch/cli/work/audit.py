"""Auditing a saved predictor on a file, and writing the report."""

import argparse
import json
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from tacp_torch.cli.remedies import in_flags
from tacp_torch.cli.work.reading import report_reading
from tacp_torch.cli.work.saved import load_matching_outputs, load_predictor
from tacp_torch.cli.work.served_rows import match_rows
from tacp_torch.cli.work.served_sets import read_sets
from tacp_torch.files.values import PADDING
from tacp_torch.monitoring import Audit
from tacp_torch.monitoring.auditing import audit_rows
from tacp_torch.monitoring.columns import Given
from tacp_torch.monitoring.omissions import counted
from tacp_torch.plots import audit_figure, figure_format, save_figure
from tacp_torch.predictor import ConformalPredictor, guarantee_message
from tacp_torch.support.atomic import atomic_write


def run(args: argparse.Namespace) -> Audit:
    if args.plot is not None:
        figure_format(args.plot)
    predictor = load_predictor(args)
    served = read_sets(Path(args.file))
    if served is None:
        report = _audit_logits(args, predictor)
    else:
        rows = match_rows(args, predictor, served)
        report = audit_rows(predictor, None, rows.sets, rows.given, rows.group_names, args.seed)
        report = _less_padding(report, rows.padding_rows)

    as_json = json.dumps(report.to_dict(), indent=2)
    if args.json not in (None, "-"):
        with atomic_write(args.json) as file:
            file.write(f"{as_json}\n".encode())
    if args.plot is not None:
        save_figure(audit_figure(report), args.plot)
    if args.json == "-":
        print(as_json)
    else:
        print(replace(report, guarantee=in_flags(guarantee_message(predictor))))
    return report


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
