"""Adding a file's rows to those that a saved predictor keeps."""

import argparse

from tacp_torch.calibrator import Calibrator
from tacp_torch.cli.remedies import in_flags
from tacp_torch.cli.work.reading import padding_note, report_reading
from tacp_torch.cli.work.saved import load_matching_outputs, open_predictor
from tacp_torch.files import ModelOutputs
from tacp_torch.files.values import PADDING
from tacp_torch.predictor import ConformalPredictor, guarantee_message
from tacp_torch.support.part import replica


def run(args: argparse.Namespace) -> None:
    args.predictor = args.resume
    stored = open_predictor(args.predictor, args.name)
    predictor = replica(stored)
    predictor.class_dim, predictor.validate_args = -1, True
    calibrator = Calibrator(predictor, resume=True, window=args.window)
    outputs = _new_rows(args, predictor)
    assert outputs.labels is not None

    before = int(predictor.calibration.used.sum())
    calibrator.update(outputs.logits, outputs.labels, weights=outputs.weights, groups=outputs.groups)
    calibrator.finish()
    predictor.class_dim, predictor.validate_args = stored.class_dim, stored.validate_args
    predictor.save(args.output)

    report_reading(args, outputs)
    kept = int(predictor.calibration.used.sum())
    print(f"Added {len(calibrator):,} rows to the {before:,} of {args.resume}, kept {kept:,}, and wrote {args.output}.")
    if left_out := padding_note(outputs):
        print(left_out)
    print(in_flags(guarantee_message(predictor)))


def _new_rows(args: argparse.Namespace, predictor: ConformalPredictor) -> ModelOutputs:
    if args.unknown_index not in (None, predictor.unknown_index):
        own = "no" if predictor.unknown_index is None else f"{predictor.unknown_index} for"
        raise ValueError(
            f"{args.resume} was calibrated with {own} --unknown-index, and --resume keeps that. Leave it out, or "
            "calibrate afresh on all rows."
        )
    if args.groups_key is not None and predictor.group_ids is None:
        raise ValueError(f"{args.resume} was calibrated without groups. Leave out --groups-key, or calibrate afresh.")
    outputs, _ = load_matching_outputs(args, predictor, drop_padding=True, new_groups=True)
    if outputs.labels is None:
        raise ValueError(f"{args.file} has no labels. Give them with --labels or --labels-key.")
    if predictor.unknown_index != PADDING and (blank := int((outputs.labels == PADDING).sum())):
        raise ValueError(
            f"{args.file} lacks the labels of {blank:,} rows, and the others are a fair sample only if those were left "
            "out at random. Label them, or remove them."
        )
    return outputs
