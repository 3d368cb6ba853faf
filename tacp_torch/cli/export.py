"""`tacp export`: from a predictor file to an ONNX file."""

import argparse

from tacp_torch.cli.options import PATH, check_inputs, check_outputs

HELP = "Export a predictor to ONNX, as a graph from logits to sets."
EXAMPLE = "tacp export predictor.tacp -o sets.onnx"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "predictor",
        type=PATH,
        metavar="PREDICTOR",
        help="a file from `tacp calibrate` or `predictor.save`, or a checkpoint",
    )
    add("-o", "--output", type=PATH, metavar="PATH", required=True, help="the ONNX file to write")
    add("--name", help="the predictor to use, if a checkpoint holds several")


def run(args: argparse.Namespace) -> None:
    check_outputs({"-o": args.output}, [args.predictor])
    check_inputs([args.predictor])

    from tacp_torch.cli.work import export

    export.run(args)
