"""Opening the predictor that a command is given."""

import argparse

from tacp_torch.predictor import ConformalPredictor
from tacp_torch.saving.recipes import UnknownClassError
from tacp_torch.serving import load


def load_predictor(args: argparse.Namespace) -> ConformalPredictor:
    """The calibrated predictor `args.name` in the file `args.predictor`, set up for logits `[N, K]`."""
    try:
        predictor = load(args.predictor, name=args.name)
    except UnknownClassError as error:
        raise ValueError(f"{error} The command knows only the built-in classes of this release.") from None
    if not predictor.is_calibrated:
        raise ValueError(f"{args.predictor} was saved before it was calibrated. Calibrate it, then save it.")
    if predictor.thresholds.ndim > (1 if predictor.group_ids is None else 2):
        raise ValueError(f"{args.predictor} holds a batch of trials. Calibrate it without `mask`, then save it.")
    predictor.class_dim, predictor.validate_args = -1, True
    return predictor
