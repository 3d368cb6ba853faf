"""The options with which subcommands find a model's outputs and choose a device."""

import argparse
import re
import warnings
from pathlib import Path
from typing import Any

from tacp_torch.cli.options import CONFIDENCE, PATH
from tacp_torch.cli.parts import flag

NAMED_TARGETS = ("uniform", "training")

_OPTIONS = (
    *("labels", "counts", "class_names", "probs", "first_label", "classes_by", "unknown_index"),
    *("logits_key", "labels_key", "counts_key", "names_key", "id_key", "weights_key", "groups_key"),
)


class BadDevice(argparse.ArgumentTypeError, ValueError):
    """A mistake in --device, whether it shows while parsing or later."""


def add_input_arguments(
    parser: argparse.ArgumentParser,
    *,
    without_file: str | None = None,
    labels: bool = True,
    counts: bool = True,
) -> None:
    """Add FILE, the options that `load_outputs` and `check_kind` read, and --device.

    Args:
        parser: The subcommand's parser.
        without_file: Makes FILE optional, and tells the help what is used in its place.
        labels: Whether to offer --labels and --labels-key.
        counts: Whether to offer --counts and --counts-key. If not, counts in FILE are not read.
    """
    default = f" (default: {without_file})" if without_file else ""
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?" if without_file else None,
        help=f"the model's logits, one row per example: .npz, .npy, .pt, .safetensors, CSV, Parquet, "
        f"JSON Lines or a workbook, as book.xlsx or book.xlsx#SHEET{default}",
    )
    add = parser.add_argument_group("input").add_argument
    add("--probs", action="store_true", help="FILE holds probabilities (implied by a key such as 'softmax')")
    add("--logits", action="store_true", help="FILE holds logits, even though its rows sum to 1")
    if labels:
        add("--labels", type=PATH, metavar="PATH", help="the true labels, if they are not in FILE")
    if counts:
        add(
            "--counts", type=PATH, metavar="PATH", help="the training set's examples per class, if they are not in FILE"
        )
    add("--class-names", type=PATH, metavar="PATH", help="the class names in the order of the logits, one per line")
    add(
        "--logits-key",
        metavar="KEY",
        help="the array of logits, what their headings start or end with, or their columns: cat,dog or cat:zebra",
    )
    if labels:
        add("--labels-key", metavar="KEY", help="the array or column of labels, or how one-hot headings start or end")
        add("--first-label", type=int, metavar="N", help="the number that the labels give the first class, such as 1")
        add(
            "--unknown-index",
            type=int,
            metavar="N",
            help="the label of a class that the model lacks, such as -1; a name that is no class gets it too",
        )
    add(
        "--classes-by",
        choices=("number", "position"),
        help="where classes are named by numbers, whether labels and columns go by those or by their position in FILE "
        "(default: what fits the scores)",
    )
    if counts:
        add("--counts-key", metavar="KEY", help="the array or column of counts")
    add("--names-key", metavar="KEY", help="the array or column of class names")
    add("--id-key", metavar="KEY", help="the array or column that identifies the rows, such as their file names")
    add_device_argument(parser)


def add_shift_arguments(parser: argparse.ArgumentParser, *, calibrates: bool = True) -> None:
    """Add the options for a deployment that differs from the calibration rows."""
    group = parser.add_argument_group("when deployment differs from calibration")
    add = group.add_argument
    add("--groups-key", metavar="KEY", help="the array or column of each row's group, such as its site")
    add("--weights-key", metavar="KEY", help="the array or column of each row's likelihood ratio, new over old")
    if not calibrates:
        return
    add("--confidence", type=CONFIDENCE, metavar="P", help="reach the coverage with probability P, not just on average")
    add = group.add_mutually_exclusive_group().add_argument
    add("--target", type=PATH, metavar="MIX", help="the class mix to cover: uniform, training or a file of counts")
    add("--target-from", type=PATH, metavar="PATH", help="estimate that mix from these unlabelled logits")


def add_device_argument(parser: argparse.ArgumentParser, *, runs_model: bool = False) -> None:
    """Add --device, which `device_of` reads.

    Apple's MPS is the default only if the command `runs_model`. Calibration is thousands of small operations.
    """
    parser.add_argument(
        "--device",
        type=_device_name,
        default="auto",
        help=f"cpu, cuda, cuda:1, mps, ... (default: {'the best present' if runs_model else 'cuda, else cpu'})",
    )
    parser.set_defaults(runs_model=runs_model)


def device_of(args: argparse.Namespace) -> Any:
    """The `torch.device` that --device means. It imports torch, so call it after every check that does not."""
    return _device(args.device, args.runs_model)


def input_files(args: argparse.Namespace) -> list[str | None]:
    """The files that the options ask to read."""
    files = [getattr(args, name, None) for name in ("file", "labels", "counts", "class_names", "target_from")]
    target = getattr(args, "target", None)
    return [file and _without_sheet(file) for file in (*files, None if target in NAMED_TARGETS else target)]


def _without_sheet(path: str) -> str:
    """`book.xlsx` for `book.xlsx#Scores`."""
    starts = [path, *(path[:i] for i, letter in enumerate(path) if letter == "#")]
    return next((start for start in starts if Path(start).is_file()), path)


def refuse_options_without_file(args: argparse.Namespace) -> None:
    """For a subcommand whose FILE is optional: raise if it is missing but an option describes it."""
    if args.file is None and (given := [*reading_options(args), *["logits"] * args.logits]):
        raise ValueError(f"{flag(given[0])} describes FILE, but none was given. Name the file of logits too.")


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that the options give `read_outputs`."""
    return {name: value for name in _OPTIONS if (value := getattr(args, name, None)) is not None and value is not False}


def reading_flags(args: argparse.Namespace, *, with_target: bool) -> list[str]:
    """The words with which another subcommand reads the same files in the same way."""
    given = reading_options(args) | ({"logits": True} if args.logits else {})
    if with_target:
        given |= {name: value for name in ("target", "target_from") if (value := getattr(args, name)) is not None}
    words = []
    for name, value in given.items():
        pair = [f"{flag(name)}={value}"] if str(value).startswith("-") else [flag(name), str(value)]
        words += [flag(name)] if value is True else pair
    return words


def _device_name(text: str) -> str:
    """A usual name is checked later, so that it does not make a mistake in another option wait for torch."""
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", text):
        _device(text, runs_model=False)
    return text


def _device(text: str, runs_model: bool) -> Any:
    from tacp_torch.data.inference import best_device, choose_device

    if text == "auto":
        best = best_device()
        return best if runs_model or best.type != "mps" else choose_device("cpu")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return choose_device(text.lower())
    except ValueError:
        raise BadDevice(
            f"{text!r} is not a device that torch can use here. The best present is '{best_device()}'"
        ) from None
