"""The options with which subcommands find a model's outputs and choose a device."""

import argparse
import warnings
from typing import Any

import torch

from tacp_torch.files import ModelOutputs, read_outputs

_OPTIONS = ("labels", "counts", "class_names", "logits_key", "labels_key", "counts_key", "names_key", "probs")


def add_input_arguments(
    parser: argparse.ArgumentParser,
    *,
    without_file: str | None = None,
    labels: bool = True,
    counts: bool = True,
) -> None:
    """Add FILE, the options that `load_outputs` reads, and --device.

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
        help=f"the model's logits, one row per example: .npz, .npy, .pt, .safetensors or CSV{default}",
    )
    add = parser.add_argument_group("input").add_argument
    add("--probs", action="store_true", help="FILE holds probabilities (implied by a key such as 'softmax')")
    if labels:
        add("--labels", metavar="PATH", help="the true labels, if they are not in FILE")
    if counts:
        add("--counts", metavar="PATH", help="the training set's examples per class, if they are not in FILE")
    add("--class-names", metavar="PATH", help="the class names in the order of the logits, one per line")
    add("--logits-key", metavar="KEY", help="the array of logits, or the prefix of their CSV columns")
    if labels:
        add("--labels-key", metavar="KEY", help="the array or column of labels")
    if counts:
        add("--counts-key", metavar="KEY", help="the array or column of counts")
    add("--names-key", metavar="KEY", help="the array or column of class names")
    add_device_argument(parser)


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    """Add --device, which leaves a usable `torch.device` in `args.device`."""
    parser.add_argument(
        "--device",
        type=_device,
        default="auto",
        help="cpu, cuda, cuda:1, mps, ... (default: the best present)",
    )


def load_outputs(args: argparse.Namespace, *, need_labels: bool = True) -> ModelOutputs:
    """Read the files that `args` name, onto `args.device`."""
    outputs = read_outputs(args.file, need_labels=need_labels, use_counts=hasattr(args, "counts"), **_given(args))
    return outputs.to(args.device)


def refuse_options_without_file(args: argparse.Namespace) -> None:
    """For a subcommand whose FILE is optional: raise if it is missing but an option describes it."""
    if args.file is None and (given := _given(args)):
        option = "--" + next(iter(given)).replace("_", "-")
        raise ValueError(f"{option} describes FILE, but none was given. Name the file of logits too.")


def best_device() -> torch.device:
    """CUDA, else Apple's MPS, else the CPU."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


def _given(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _OPTIONS if (value := getattr(args, name, None)) not in (None, False)}


def _device(text: str) -> torch.device:
    if text == "auto":
        return best_device()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            device = torch.device(text.lower())
            torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):  # each backend has its own way of being absent
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a device that torch can use here. The best present is '{best_device()}'"
        ) from None
    return device
