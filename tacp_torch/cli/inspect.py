"""`tacp inspect`: what a predictor file or a checkpoint holds."""

import argparse

from tacp_torch.cli.options import PATH, check_inputs

HELP = "Print a saved predictor's or gate's method, promise, rows, bands and class names."
EXAMPLE = "tacp inspect predictor.tacp"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=PATH, metavar="FILE", help="a file from `tacp calibrate` or `predictor.save`, or a checkpoint")
    add("--name", help="the predictor to show, if a checkpoint holds several (default: all)")
    add("--all-names", action="store_true", help="list every class name, and not only the first and last few")


def run(args: argparse.Namespace) -> None:
    check_inputs([args.file])

    from tacp_torch.cli.work import inspect

    inspect.run(args)
