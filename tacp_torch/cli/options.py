"""The kinds of value that options take, so that an option reads the same in every command."""

import argparse
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from tacp_torch.support.atomic import check_writable

File = str | Path | None


def bounded(kind: type, accepts: Callable[[float], bool], expected: str) -> Callable[[str], Any]:
    """An argparse type for a finite number that `accepts` admits."""

    def parse(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and accepts(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, but got {text!r}")

    return parse


ALPHA = bounded(float, lambda v: 0 < v < 1, "a share of misses between 0 and 1 (0.1 asks for 90% coverage)")
ETA = bounded(float, lambda v: 0 < v < 1, "a share between 0 and 1, such as 0.5")
CONFIDENCE = bounded(float, lambda v: 0 < v < 1, "a probability between 0 and 1, such as 0.95")
FLOOR = bounded(float, lambda v: 0 < v < 1, "a coverage between 0 and 1, such as 0.7")
BANDS = bounded(int, lambda v: v >= 2, "a whole number from 2 up")
RATIO = bounded(float, lambda v: v > 0, "a positive ratio, such as 1.5")
COUNT = bounded(int, lambda v: v >= 1, "a whole number from 1 up")
SEED = bounded(int, lambda v: v >= 0, "a whole number from 0 up")
PATH = os.path.expanduser  # a shell leaves the ~ in --option=~/file alone


def grid(text: str) -> float | list[float] | None:
    """An argparse type for a tunable value: one number, several with commas, or "fit" for the default grid."""
    if text.lower() == "fit":
        return None
    try:
        values = [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, numbers with commas, or 'fit'") from None
    return values if len(values) > 1 else values[0]


def add_predictor_arguments(parser: argparse.ArgumentParser) -> None:
    """Add PREDICTOR and --name, which `load_predictor` reads."""
    origins = "a file from `tacp calibrate` or `predictor.save`, or a checkpoint"
    parser.add_argument("predictor", type=PATH, metavar="PREDICTOR", help=origins)
    parser.add_argument("--name", help="the predictor to use, if a checkpoint holds several")


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the options `names` that have a value."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def check_inputs(inputs: Iterable[File]) -> None:
    """Fail now if a file is missing, and not after the seconds that importing torch takes."""
    for path in inputs:
        if path is not None and not Path(path).exists():
            raise FileNotFoundError(f"{path}: No such file or directory. Check the name.")


def check_outputs(outputs: Mapping[str, File], inputs: Iterable[File]) -> None:
    """Fail before any work if an option's file cannot be written, or would replace an input or another output."""
    taken = {Path(path).resolve(): "an input" for path in inputs if path is not None}
    for option, path in outputs.items():
        if path is None:
            continue
        check_writable(path)
        target = Path(path).resolve()
        if target.exists() and not target.is_file():  # a pipe or a device loses nothing
            continue
        for other, what in taken.items():
            if target == other or (target.exists() and other.exists() and target.samefile(other)):
                raise ValueError(f"{option} {path} would overwrite {what}. Give another file name.")
        taken[target] = f"the file of {option}"
