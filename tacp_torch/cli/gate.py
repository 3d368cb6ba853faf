"""`tacp gate`: from a file of logits and labels to the trade-off of accepting rows, and to a gate file."""

import argparse

from tacp_torch.cli.inputs import add_input_arguments, input_files
from tacp_torch.cli.options import CONFIDENCE, COUNT, PATH, SEED, bounded, check_inputs, check_outputs

HELP = "Show how many rows can be accepted without review at each error, and calibrate a gate that does so."
EXAMPLE = "tacp gate val.npz --plot trade-off.png\ntacp gate val.npz --error 0.1 --lost 0.05 -o gate.tacp"

_SHARE = bounded(float, lambda v: 0 < v < 1, "a share between 0 and 1, such as 0.05")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=PATH, metavar="PATH", help="calibrate on all rows, and write the gate here")
    add("--plot", type=PATH, metavar="PATH", help="draw the trade-off: .png, .pdf, .svg or .jpg")
    add_input_arguments(parser)
    add = parser.add_argument_group("promises", "For -o, give --error, --lost or both.").add_argument
    add("--error", type=_SHARE, metavar="P", help="at most this share of the accepted rows are wrong")
    add("--confidence", type=CONFIDENCE, default=0.9, metavar="P", help="how surely an error is kept (default: 0.9)")
    add("--lost", type=_SHARE, metavar="P", help="at most this share of each band is accepted under a wrong label")
    add("--bands", type=COUNT, default=6, metavar="N", help="bands of classes by frequency; 1 for none (default: 6)")
    add("--seed", type=SEED, default=0, help="for the splits, and the rows that are set aside (default: 0)")


def run(args: argparse.Namespace) -> None:
    if args.output is not None and args.error is None and args.lost is None:
        raise ValueError("A gate needs a promise. Give --error, --lost or both, or leave out -o to see the choices.")
    check_outputs({"-o": args.output, "--plot": args.plot}, input_files(args))
    check_inputs(input_files(args))

    from tacp_torch.cli.work import gate

    gate.run(args)
