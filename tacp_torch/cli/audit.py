"""`tacp audit`: from a predictor and a file of new rows, or of their sets, to a verdict."""

import argparse

from tacp_torch.cli.inputs import add_input_arguments, add_shift_arguments, input_files
from tacp_torch.cli.options import PATH, SEED, add_predictor_arguments, check_inputs, check_outputs

HELP = "Test new rows, or their sets from `tacp predict`, against each promise and for drift. A finding exits with 3."
EXAMPLE = "tacp audit predictor.tacp march.npz --json audit.json --plot audit.png\ntacp audit gate.tacp march.npz"

FINDING = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_predictor_arguments(parser)
    add_input_arguments(parser, counts=False)
    add = parser.add_argument
    add("--json", type=PATH, metavar="PATH", nargs="?", const="-", help="write the report as JSON, to PATH or stdout")
    add("--plot", type=PATH, metavar="PATH", help="draw the report: .png, .pdf, .svg or .jpg")
    add("--seed", type=SEED, default=0, help="for the draws of a randomised score (default: 0)")
    add_shift_arguments(parser, calibrates=False)


def run(args: argparse.Namespace) -> int:
    inputs = [args.predictor, *input_files(args)]
    check_outputs({"--json": None if args.json == "-" else args.json, "--plot": args.plot}, inputs)
    check_inputs(inputs)

    from tacp_torch.cli.work import audit

    return 0 if audit.run(args).ok else FINDING
