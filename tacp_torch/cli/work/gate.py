"""Measuring what a gate would accept, and calibrating the one that the options describe."""

import argparse
import textwrap
from collections.abc import Sequence

import torch
from torch import Tensor

from tacp_torch.cli import terminal
from tacp_torch.cli.work.reading import check_kind, load_outputs, padding_note, report_reading
from tacp_torch.files import ModelOutputs
from tacp_torch.gate.auto_accept import AutoAccept
from tacp_torch.gate.odds import Odds, odds_of
from tacp_torch.gate.results import share_accepted
from tacp_torch.gate.rows import as_labelled, check_rows, warn_of_misreading
from tacp_torch.gate.thresholds import Terms
from tacp_torch.gate.tradeoff import Offer, splits_for, trade_off
from tacp_torch.longtail import frequency_bands
from tacp_torch.plots import figure_format, save_figure
from tacp_torch.plots.gates import trade_off_figure
from tacp_torch.support.text import aligned

_ERRORS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3)
_LOSSES = (0.01, 0.02, 0.05, 0.1)
_WIDTH = 100


def run(args: argparse.Namespace) -> None:
    if args.plot is not None:
        figure_format(args.plot)
    outputs = load_outputs(args)
    check_kind(args, outputs)
    if len(outputs.logits) < 2:
        raise ValueError(f"{args.file} has one row, and a gate takes some hundreds. Give more labelled rows.")
    report_reading(args, outputs)
    odds = _odds(args, outputs)
    bands = _bands(args, outputs, odds)

    terms = Terms(None, args.confidence, args.lost, bands, outputs.inputs == "probs", args.seed)
    splits = splits_for(len(odds.hit), args.seed)
    offers = trade_off(terms, odds, sorted({*_ERRORS, args.error or _ERRORS[0]}), splits)
    for lost in _LOSSES if args.lost is None else [args.lost]:
        offers += trade_off(terms._replace(lost=lost), odds, [None], splits)
    about = (
        f"Calibrated on half of the {len(odds.hit):,} rows and measured on the others, in {len(splits)} random "
        f"split{'s' * (len(splits) > 1)}."
    )
    if args.plot is not None:
        save_figure(trade_off_figure(offers, about), args.plot)
    gate = None if args.output is None else _written(args, outputs, bands)

    print(about, *filter(None, [padding_note(outputs)]))
    print(f"\n{_table(offers)}\n")
    legend = "A row is lost if it is accepted under a wrong label. Band 0 has the commonest classes. "
    print(textwrap.fill(legend + "A gate that is calibrated on all rows usually accepts more.", _WIDTH))
    if gate is None:
        print("To write one, give -o with --error, --lost or both.")
        return
    accepted, threshold = share_accepted(gate), float(gate.threshold)
    sentence = f"Calibrated on all rows, and wrote {args.output}. It accepts {accepted:.1%} of them"
    if 0 < accepted < 1:
        sentence += f": those whose top label has log-odds above {threshold:.4g}"
    print(f"\n{sentence}.")
    print(gate.guarantee)


def _odds(args: argparse.Namespace, outputs: ModelOutputs) -> Odds:
    are_probs = outputs.inputs == "probs"
    data = as_labelled(outputs.logits, outputs.labels, -1, None, None, args.unknown_index)
    check_rows(data, are_probs)
    odds = odds_of(data.values, data.labels, data.rows, are_probs)
    if args.output is None:  # or else calibration does
        warn_of_misreading(data, odds, are_probs)
    return odds


def _bands(args: argparse.Namespace, outputs: ModelOutputs, odds: Odds) -> Tensor:
    """Each class's band, int64 `[K]`."""
    classes = outputs.logits.shape[-1]
    if args.bands == 1:
        return torch.zeros(classes, dtype=torch.long, device="cpu")
    if outputs.class_counts is not None:
        return frequency_bands(outputs.class_counts, args.bands).cpu()
    if args.lost is not None:
        raise ValueError(
            f"--lost needs the training set's examples per class for its bands, and {args.file} has none. Give their "
            "file with --counts, or pass --bands 1 for a promise to all classes together."
        )
    terminal.report("note", "There are no training counts (--counts), so the table's bands follow these rows' labels.")
    return frequency_bands(odds.labels.bincount(minlength=classes)[:classes], args.bands)


def _written(args: argparse.Namespace, outputs: ModelOutputs, bands: Tensor) -> AutoAccept:
    assert outputs.labels is not None
    gate = AutoAccept(
        error=args.error,
        confidence=args.confidence,
        lost=args.lost,
        groups=None if args.lost is None or args.bands == 1 else bands,
        inputs="probs" if outputs.inputs == "probs" else "logits",
        unknown_index=args.unknown_index,
        seed=args.seed,
        class_names=outputs.class_names,
    )
    gate.calibrate(outputs.logits, outputs.labels).save(args.output)
    return gate


def _table(offers: Sequence[Offer]) -> str:
    lines = [["--error", "--lost", "Accepted", "Wrong among them", "Worst band's loss", "Band", "Splits with none"]]
    for offer in offers:
        promises = ["" if share is None else f"{share:g}" for share in (offer.error, offer.lost)]
        wrong = "" if offer.wrong is None else f"{offer.wrong:.1%}"
        band = str(offer.worst_group) if offer.worst_loss else ""
        lines.append([*promises, f"{offer.accepted:.1%}", wrong, f"{offer.worst_loss:.1%}", band, f"{offer.idle:.0%}"])
    return "\n".join(aligned(lines, [True] * len(lines[0])))
