"""`tacp calibrate`: from a file of logits and labels to a predictor file."""

import argparse
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any

from tacp_torch.cli.inputs import add_input_arguments, add_shift_arguments, input_files
from tacp_torch.cli.options import (
    ALPHA,
    BANDS,
    COUNT,
    ETA,
    FLOOR,
    PATH,
    RATIO,
    SEED,
    check_inputs,
    check_outputs,
    given,
    grid,
)
from tacp_torch.cli.parts import check_options, flag
from tacp_torch.comparison.named_parts import PARTS
from tacp_torch.comparison.names import AIMS, spelt_as

HELP = "Calibrate a predictor on a model's logits and labels, and save it."
EXAMPLE = "tacp calibrate val.npz -o predictor.tacp --score pas --quantile partial-pooling"


_OFF_UNLESS_GIVEN = (
    *(
        "scaling",
        "max_size",
        "size_budget",
        "aim",
        "estimate_counts",
        "no_empty",
        "confidence",
        "target",
        "target_from",
    ),
    *("counts", "counts_key"),
)


class _Noted(argparse.Action):
    """Stores an option and adds it to `noted`, since its value cannot tell whether it was given."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None) -> None:
        setattr(namespace, self.dest, values)
        namespace.noted = (*namespace.noted, self.dest)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(noted=())
    parser.add_argument("-o", "--output", type=PATH, metavar="PATH", required=True, help="the predictor file to write")
    add_input_arguments(parser)

    add: Callable[..., Any] = parser.add_argument_group("new rows for a calibrated predictor").add_argument
    add("--resume", type=PATH, metavar="PREDICTOR", help="add FILE to the rows that it keeps; -o may name it again")
    add("--window", type=COUNT, metavar="N", help="with --resume: keep only the N youngest rows")
    add("--name", help="with --resume: the predictor to use, if a checkpoint holds several")

    add = parser.add_argument_group("method").add_argument
    for slot, default in (("score", "aps"), ("penalty", "none"), ("quantile", "standard")):
        choices = list(PARTS[slot])
        text = f"{', '.join(choices)} (default: {default})"
        add(
            f"--{slot}",
            type=partial(spelt_as, names=choices),
            choices=choices,
            default=default,
            action=_Noted,
            metavar="NAME",
            help=text,
        )
    add("--alpha", type=ALPHA, default=0.1, action=_Noted, help="the share of misses allowed (default: 0.1)")
    add(
        "--tuning",
        choices=("holdout", "reuse"),
        default="holdout",
        action=_Noted,
        help="tune on half the rows, with an exact guarantee, or on all, as the paper does (default: holdout)",
    )
    add("--scaling", action="store_true", help="fit a ClassScaling to some of the rows, and apply it before the score")
    add("--max-size", type=COUNT, metavar="N", help="put at most N labels in a set, under the same guarantee")
    add(
        "--size-budget",
        type=RATIO,
        metavar="RATIO",
        help="tune within RATIO times the unadjusted score's sets; with a guarantee for bands or classes, warn if the "
        "sets are over RATIO times the ordinary size",
    )
    add(
        "--aim",
        choices=tuple(AIMS),
        help="what tuning minimises (default: size for --score-lam, head-tail for tacp, otherwise class)",
    )
    add("--estimate-counts", action="store_true", help="without training counts, use the mean predicted probabilities")
    add("--no-empty", action="store_true", help="give an empty set the most likely label")
    add("--seed", type=SEED, default=0, action=_Noted, help="for calibration's draws and splits (default: 0)")
    add_shift_arguments(parser)

    about = "A GRID is one number, several with commas to tune on, or 'fit' for the defaults."
    add = parser.add_argument_group("options of the parts", about, argument_default=argparse.SUPPRESS).add_argument
    add("--temperature", type=grid, metavar="GRID", help="divide the logits by it (default: 1)")
    add("--no-randomize", action="store_false", help="aps, raps, topk, saps: use no random draw")
    add("--score-lam", type=grid, metavar="GRID", help="raps, saps: the cost of a rank (default: 0.01, 0.2)")
    add("--k-reg", type=int, metavar="N", help="raps: the ranks that go free (default: 5)")
    add("--gamma", type=grid, metavar="GRID", help="pas: the exponent of the class frequency (default: 1)")
    add(
        "--bands",
        type=BANDS,
        metavar="N",
        help="bands of classes by frequency, for tail-aware and partition-wise (default: 2), and for partial-pooling "
        "and coverage-floor (default: 6)",
    )
    add("--eta", type=ETA, help="tacp, and wherever --bands applies: the head's share of training (default: 0.5)")
    add("--strength", type=float, metavar="X", help="partial-pooling: how many rows a band counts as (default: 8)")
    add("--floor", type=FLOOR, metavar="P", help="coverage-floor: the coverage of each band, such as 0.7 (required)")
    add("--scaling-rows", type=COUNT, metavar="N", help="--scaling: the rows set aside to fit it (default: 400)")
    add("--lam", type=grid, metavar="GRID", help="tacp, stacp: the strength (default: fit)")
    add(
        "--k-r",
        type=grid,
        metavar="GRID",
        help="tacp, stacp, tail-aware: the ranks that go free (default: fit; tail-aware 3)",
    )
    add("--num-clusters", type=int, metavar="N", help="clustered: the number of clusters (default: 4)")
    add(
        "--cluster-fraction",
        type=float,
        metavar="X",
        help="clustered: the share of rows that form clusters (default: 0.8)",
    )
    add("--relax", type=float, metavar="X", help="rc3p: loosen the rank caps, from 0 to 1 (default: 0)")
    add("--tau", type=float, metavar="X", help="interpq: the weight of the classwise threshold (required)")
    add("--absent", choices=("count", "ignore"), help="label-weighted: for classes without rows (default: count)")


def run(args: argparse.Namespace) -> None:
    if args.resume is not None:
        _resume(args)
        return
    for option in given(args, "window", "name"):
        raise ValueError(f"{flag(option)} applies only with --resume. Add that, or leave it out.")
    if args.target is not None or args.target_from is not None:
        if args.quantile not in ("standard", "label-weighted"):
            raise ValueError(
                f"A target mix sets one threshold for all classes, so it cannot go with --quantile {args.quantile}. "
                "Drop one. With --quantile classwise, the guarantee holds for any mix."
            )
        args.quantile = "label-weighted"
    check_options(args)
    check_outputs({"-o": args.output}, input_files(args))
    check_inputs(input_files(args))

    from tacp_torch.cli.work import calibrate

    calibrate.run(args)


def _resume(args: argparse.Namespace) -> None:
    of_parts = {
        "scaling_rows",
        *(option for parts in PARTS.values() for part in parts.values() for option in part.options),
    }
    chosen = [*args.noted, *sorted(of_parts & vars(args).keys()), *filter(vars(args).get, _OFF_UNLESS_GIVEN)]
    if chosen:
        raise ValueError(
            f"--resume keeps the predictor's method, so it cannot go with {flag(chosen[0])}. Leave that out, or "
            "calibrate afresh on all rows."
        )
    check_inputs([args.resume, *input_files(args)])
    is_checkpoint = zipfile.is_zipfile(args.resume)  # it holds a model too, which a predictor file must not replace
    check_outputs({"-o": args.output}, [*input_files(args), args.resume if is_checkpoint else None])

    from tacp_torch.cli.work import resume

    resume.run(args)
