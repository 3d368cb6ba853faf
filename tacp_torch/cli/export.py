"""`tacp export`: from a predictor file to an ONNX file."""

import argparse

from tacp_torch.cli.options import PATH, add_predictor_arguments, check_inputs, check_outputs

HELP = "Export a predictor to ONNX, as a graph from logits to sets."
EXAMPLE = "tacp export predictor.tacp -o sets.onnx"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_predictor_arguments(parser)
    parser.add_argument("-o", "--output", type=PATH, metavar="PATH", required=True, help="the ONNX file to write")
    parser.add_argument("--gate", type=PATH, metavar="PATH", help="a file from `tacp gate`: add the output `accepted`")
    parser.add_argument(
        "--probabilities", action="store_true", help="add the output `probabilities`, after any scaling and temperature"
    )
    parser.add_argument(
        "--precision",
        choices=["float32", "float16"],
        default="float32",
        help="float16 adds the margin that keeps the coverage if the whole graph is converted to it; "
        "only LAC and PAS without ranks, weights or a scaling allow that",
    )


def run(args: argparse.Namespace) -> None:
    check_outputs({"-o": args.output}, [args.predictor, args.gate])
    check_inputs([args.predictor, args.gate])

    from tacp_torch.cli.work import export

    export.run(args)
