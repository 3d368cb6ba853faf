"""Holding a calibrated predictor's sets against the ordinary size, as `tacp compare` measures it."""

import argparse
import warnings
from contextlib import suppress
from typing import Any

import torch

from tacp_torch.files import ModelOutputs
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.scores import LAC
from tacp_torch.support.warning import OutOfReachError, collected_warnings


def check_budget(args: argparse.Namespace, outputs: ModelOutputs, predictor: ConformalPredictor) -> None:
    """Warn if the sets of the calibration rows are over --size-budget."""
    size, ordinary = (_mean_size(each, outputs) for each in (predictor, _ordinary(args, outputs)))
    if size > args.size_budget * ordinary:
        warnings.warn(
            f"The sets are over the size budget: they hold {size:.1f} labels, where ordinary ones hold {ordinary:.1f}. "
            f"That is the cost of the guarantee. `tacp compare --size-budget {args.size_budget:g}` on the same file "
            "finds the highest one that fits, such as a --floor for --quantile coverage-floor.",
            stacklevel=2,
        )


def _ordinary(args: argparse.Namespace, outputs: ModelOutputs) -> ConformalPredictor:
    """LAC with one threshold: for all rows where that can be promised, and otherwise for the known classes."""
    score = LAC(temperature=getattr(args, "temperature", 1.0))
    options = {name: getattr(args, name) for name in ("alpha", "confidence", "seed")}
    options["inputs"] = outputs.inputs
    rows: dict[str, Any] = {name: getattr(outputs, name) for name in ("logits", "labels", "weights", "groups")}
    with collected_warnings():
        # One threshold cannot make up for unknown rows if the rows have weights, or if there are too many of them.
        if args.unknown_index is not None and outputs.weights is None:
            with suppress(OutOfReachError):
                return ConformalPredictor(score, unknown_index=args.unknown_index, **options).calibrate(**rows)
        return ConformalPredictor(score, **options).calibrate(**rows, ignore_index=args.unknown_index)


def _mean_size(predictor: ConformalPredictor, outputs: ModelOutputs) -> float:
    generator = torch.Generator().manual_seed(0)
    sets = predictor(outputs.logits, generator=generator, weights=outputs.weights, groups=outputs.groups)
    return int(sets.count_nonzero()) / len(sets)
