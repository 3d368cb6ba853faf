"""Auditing a saved predictor on a file, and writing the report."""

import argparse
import json
from dataclasses import replace
from typing import Any

from tacp_torch.cli.remedies import in_flags
from tacp_torch.cli.work.reading import report_reading
from tacp_torch.cli.work.saved import load_matching_outputs, load_predictor
from tacp_torch.monitoring import Audit, audit
from tacp_torch.plots import audit_figure, figure_format, save_figure
from tacp_torch.predictor import guarantee_message
from tacp_torch.support.atomic import atomic_write


def run(args: argparse.Namespace) -> Audit:
    if args.plot is not None:
        figure_format(args.plot)
    predictor = load_predictor(args)
    outputs, predictor.class_names = load_matching_outputs(args, predictor, drop_padding=True)
    report_reading(args, outputs)
    shift: dict[str, Any] = {"weights": outputs.weights, "groups": outputs.groups, "group_names": outputs.group_names}
    report = audit(predictor, outputs.logits, outputs.labels, unknown_index=args.unknown_index, seed=args.seed, **shift)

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
