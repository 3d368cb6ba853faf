"""The class mix that a guarantee is for: the one asked for, or a note that the rows' own differs from training."""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from tacp_torch.cli import terminal
from tacp_torch.cli.inputs import NAMED_TARGETS
from tacp_torch.cli.work.reading import KINDS, known_rows
from tacp_torch.files import ModelOutputs, read_outputs, values
from tacp_torch.files.matching import matched_counts
from tacp_torch.files.names import COUNTS
from tacp_torch.files.probabilities import may_be_probabilities
from tacp_torch.files.side_files import read_per_class
from tacp_torch.longtail import frequency_bands, head_classes
from tacp_torch.prior import estimate_prior
from tacp_torch.support.class_names import misplaced

_PLAIN = 0.1  # the share of rows that must change class before two mixes plainly differ
_BY_LUCK = 1e-4  # the most that each test finds a difference in rows drawn from the training mix


def target_mix(args: argparse.Namespace, outputs: ModelOutputs) -> list[float] | None:
    """The mix `[K]` that --target or --target-from gives, if either does."""
    classes = outputs.logits.shape[1]
    if args.target_from is not None:
        return _estimated(args, outputs).tolist()
    if args.target is None:
        return None
    if args.target not in NAMED_TARGETS:
        found = read_per_class(Path(args.target), replace(COUNTS, option="--target"), None, classes)
        return matched_counts(found, values.Classes(classes, outputs.class_names)).double().tolist()
    if args.target == "uniform":
        return [1.0] * classes
    if outputs.class_counts is None:
        raise ValueError(
            "--target training needs the training set's examples per class. Give their file with --counts."
        )
    return outputs.class_counts.cpu().double().tolist()


def _estimated(args: argparse.Namespace, outputs: ModelOutputs) -> Tensor:
    path, classes = args.target_from, outputs.logits.shape[1]
    reading = {"logits_key": args.logits_key, "probs": args.probs, "num_classes": classes}
    reading |= {"classes_by": args.classes_by, "known_names": outputs.class_names}
    new = read_outputs(path, need_labels=False, use_counts=False, **reading).to(outputs.logits.device)
    if new.logits.shape[1] != classes:
        raise ValueError(f"{path} has {new.logits.shape[1]} classes, not {classes}. Give the same model's outputs.")
    if new.inputs != outputs.inputs or (
        new.inputs == "logits" and not args.logits and may_be_probabilities(new.logits)
    ):
        raise ValueError(f"--target-from needs {KINDS[outputs.inputs]}, like the labelled rows, but {path} has none.")
    if new.class_names and outputs.class_names and (name := misplaced(new.class_names, outputs.class_names)):
        raise ValueError(
            f"{path} has its classes in another order than the labelled rows, as {name!r} shows. Sort one."
        )
    mix = estimate_prior(*known_rows(args, outputs), new.logits, inputs="probs" if new.inputs == "probs" else "logits")
    terminal.report(
        "note",
        f"The target mix is estimated from the {len(new.logits):,} rows of {path}. The guarantee is for that "
        "estimate, not for the true mix.",
    )
    return mix.cpu().double()


def mix_note(args: argparse.Namespace, outputs: ModelOutputs) -> str | None:
    """Which mix the guarantee is for, if the labels' plainly differs from training and no option names another."""
    told = args.target is not None or args.target_from is not None or outputs.weights is not None
    if told or outputs.class_counts is None or outputs.labels is None:
        return None
    _, labels = known_rows(args, outputs)
    training, rows = outputs.class_counts.cpu().double(), len(labels)
    training, here = training / training.sum(), labels.cpu().bincount(minlength=len(training)).double() / rows
    cells = (torch.arange(len(training)), frequency_bands(training))  # few rows can show a difference only by band
    if not any(
        _differ(here.new_zeros(int(cell.max()) + 1).index_add(0, cell, here - training), rows) for cell in cells
    ):
        return None
    head = head_classes(training, eta=getattr(args, "eta", 0.5))
    shares = f"{here[head].sum():.0%}", f"{training[head].sum():.0%}"
    evidence = " (the head is {} of them, but {} of the training set)".format(*shares) * (shares[0] != shares[1])
    return (
        f"Overall coverage is guaranteed for the class mix of these rows, which is not the training mix{evidence}. "
        "If you expect another, run `tacp compare` with --target training, uniform or a file of counts."
    )


def _differ(differences: Tensor, rows: int) -> bool:
    """Whether the total variation is plain, and beyond luck by the Bretagnolle-Huber-Carol bound."""
    luck = math.sqrt((len(differences) * math.log(2) - math.log(_BY_LUCK)) / (2 * rows))
    return float(differences.abs().sum()) / 2 > max(_PLAIN, luck)
