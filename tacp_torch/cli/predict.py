"""`tacp predict`: from a predictor and a file of logits to lists of labels."""

import argparse
from pathlib import Path

from tacp_torch.cli.inputs import add_input_arguments, add_shift_arguments, input_files
from tacp_torch.cli.options import PATH, SEED, add_predictor_arguments, check_inputs, check_outputs

HELP = "List the labels in each row's prediction set, most likely first."
EXAMPLE = "tacp predict predictor.tacp test.npz -o sets.csv"

_BINARY = ("xlsx", "xls", "ods", "parquet", "npz", "npy", "pt", "pth", "safetensors")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_predictor_arguments(parser)
    add_input_arguments(parser, counts=False)
    add("-o", "--output", type=PATH, metavar="PATH", help="write the sets here (default: the terminal)")
    add("--format", choices=("text", "csv", "json"), help="(default: by the ending of --output, or else text)")
    add("--seed", type=SEED, help="make a randomised predictor give the same sets for the same FILE")
    add(
        "--gate",
        type=PATH,
        metavar="PATH",
        help="a file from `tacp gate`: say which rows are `accepted`, and give their `answer`. That is the model's top "
        "label, which a set may lack",
    )
    add("--with-probs", action="store_true", help="give the probability of each label in a set, as `set_probs`")
    add_shift_arguments(parser, calibrates=False)


def run(args: argparse.Namespace) -> None:
    kind = _format(args)
    check_outputs({"-o": args.output}, [args.predictor, args.gate, *input_files(args)])
    check_inputs([args.predictor, args.gate, *input_files(args)])

    from tacp_torch.cli.work import predict

    predict.run(args, kind)


def _format(args: argparse.Namespace) -> str:
    ending = Path(args.output or "").suffix.lower().removeprefix(".")
    if args.format is None and ending in _BINARY:
        raise ValueError(f"The sets cannot be written as .{ending}. End the name of -o in .csv, .json or .txt.")
    return args.format or (ending if ending in ("csv", "json") else "text")
