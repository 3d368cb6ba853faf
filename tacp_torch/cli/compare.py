"""`tacp compare`: a recommendation, the paper's tables or the frontier, for a model's logits."""

import argparse
from pathlib import Path

from tacp_torch.cli.inputs import add_input_arguments, add_shift_arguments, input_files, refuse_options_without_file
from tacp_torch.cli.options import ALPHA, COUNT, ETA, FLOOR, PATH, RATIO, SEED, check_inputs, check_outputs, grid
from tacp_torch.comparison.names import AIMS, METHODS, SCORE_NAMES, SIZE_BUDGET, chosen

HELP = "Compare conformal methods on a model's logits, and recommend one."
EXAMPLE = """\
tacp compare outputs.npz                    # which method should I use?
tacp compare outputs.npz --methods paper    # the paper's full tables
tacp compare a.npz b.npz --latex table.tex  # side by side
tacp compare outputs.npz --frontier --plot frontier.png"""


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `load_data` reads."""
    add_input_arguments(parser, without_file="the embedded logits of a CIFAR100-LT network")
    parser.add_argument("--simulated", action="store_true", help="use simulated long-tailed logits in place of FILE")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser)
    parser.add_argument(
        "more_files", metavar="FILE", nargs="*", default=[], help="more such files, to show side by side"
    )
    add = parser.add_argument_group(
        "methods", "Name scores or methods to get full tables in place of the overview."
    ).add_argument
    scores, methods = ", ".join(SCORE_NAMES), ", ".join(METHODS)
    add("--scores", nargs="+", metavar="NAME", help=f"{scores}, paper (the first four, and the default) or all")
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help=f"{methods}, paper (the first eight, and the default) or all (the default of --frontier)",
    )
    add("--alpha", type=ALPHA, default=0.1, help="the share of misses allowed (default: 0.1)")
    add("--eta", type=ETA, default=0.5, help="the head's share of the training set (default: 0.5)")
    add(
        "--tuning",
        choices=("holdout", "reuse", "both"),
        default="holdout",
        help="holdout (the default) keeps the guarantee exact; reuse, as in the paper, tunes on the calibration rows",
    )
    add(
        "--grids",
        choices=("default", "paper"),
        default="default",
        help="paper tunes tacp and stacp on the paper's values alone; the default also solves for the penalty",
    )
    add(
        "--size-budget",
        type=RATIO,
        metavar="RATIO",
        help=f"recommend only sets within RATIO times the ordinary size (default: {SIZE_BUDGET:g}); if given without "
        "--frontier, it bounds the tuned methods too",
    )
    add(
        "--temperature",
        type=grid,
        default=1.0,
        metavar="GRID",
        help="divide the logits by it: one number, several with commas to tune on, or 'fit' (default: 1)",
    )
    add("--floor", type=FLOOR, metavar="P", help="measure coverage-floor and pas-floor with this coverage of each band")
    add("--scaling", action="store_true", help="apply a ClassScaling before every method's score")
    add("--max-size", type=COUNT, metavar="N", help="put at most N labels in any method's sets")
    add("--trials", type=COUNT, default=100, help="the number of random half splits (default: 100)")
    add("--seed", type=SEED, default=0, help="for the splits and the draws (default: 0)")

    add = parser.add_argument_group("choosing a method").add_argument
    add("--frontier", action="store_true", help="set balance against size for many settings, and recommend one")
    add("--aim", choices=tuple(AIMS), help="class balance (the default), head-tail balance, or the smallest sets")

    add_shift_arguments(parser)

    add = parser.add_argument_group("output").add_argument
    add("--percentiles", action="store_true", help="show the median and the 95th percentile of the set sizes too")
    add("--latex", type=PATH, metavar="PATH", help="write the tables for a paper; they need booktabs")
    add("--json", type=PATH, metavar="PATH", help="write the settings, notes and figures")
    add("--csv", type=PATH, metavar="PATH", help="write the figures, one line for each method")
    add("--plot", type=PATH, metavar="PATH", help="draw the figures: .png, .pdf, .svg or .jpg")


def run(args: argparse.Namespace) -> None:
    names = _names(args)
    if args.aim and names and not args.frontier:
        raise ValueError("--aim guides a recommendation, and named scores or methods get none. Add --frontier.")
    refuse_options_without_file(args)
    runs = _for_each_file(args)
    inputs = [path for own in runs for path in input_files(own)]
    check_outputs({"--json": args.json, "--csv": args.csv, "--plot": args.plot, "--latex": args.latex}, inputs)
    check_inputs(inputs)

    from tacp_torch.cli.work import compare

    if len(runs) == 1:
        compare.run(args, names)
    else:
        compare.run_side_by_side(runs, names)


def _for_each_file(args: argparse.Namespace) -> list[argparse.Namespace]:
    """The options as they would be with each FILE alone."""
    files = [args.file, *args.more_files]
    for file in args.more_files:
        if files.count(file) > 1:
            raise ValueError(f"{file} is named twice. Give each FILE once.")
    return [argparse.Namespace(**vars(args) | {"file": file}) for file in files]


def _names(args: argparse.Namespace) -> dict[str, tuple[str, ...]]:
    names = {}
    for option, words in (("scores", args.scores), ("methods", args.methods)):
        if words is None:
            continue
        if Path(words[-1]).suffix:
            raise ValueError(f"--{option} took {words[-1]} for a name. Put FILE before the options.")
        names[option] = chosen("score" if option == "scores" else "method", words)
    return names
