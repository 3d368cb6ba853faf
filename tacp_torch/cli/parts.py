"""The options of `tacp calibrate` that choose a method: from flags to parts, and from a predictor back to flags."""

import argparse
from collections.abc import Mapping
from typing import Any

from tacp_torch.comparison.named_parts import PARTS, NamedPart

SHARED = ("alpha", "confidence", "tuning", "size_budget", "aim", "max_size")
"""The options that are the predictor's own arguments, under the same names."""


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def chosen_parts(args: argparse.Namespace) -> dict[str, NamedPart]:
    """The score, the penalty and the quantile that the options name, by slot."""
    return {slot: choices[getattr(args, slot)] for slot, choices in PARTS.items()}


def check_options(args: argparse.Namespace) -> None:
    """An option that no chosen part takes is a mistake, and would otherwise be dropped in silence."""
    taken = {option for part in chosen_parts(args).values() for option in part.options}
    for option in sorted(vars(args).keys() - taken):
        users = [f"--{slot} {name}" for slot in PARTS for name, part in PARTS[slot].items() if option in part.options]
        if users:
            raise ValueError(f"{flag(option)} applies only with {' or '.join(users)}. Leave it out.")
    if args.quantile == "interpq" and "tau" not in args:
        raise ValueError("--quantile interpq needs --tau, the weight of the classwise threshold, such as 0.99.")
    if args.quantile == "coverage-floor" and "floor" not in args:
        raise ValueError("--quantile coverage-floor needs --floor, the coverage of each band, such as 0.7.")
    if "scaling_rows" in args and not args.scaling:
        raise ValueError("--scaling-rows applies only with --scaling. Add that, or leave it out.")
    if args.quantile == "tail-aware" and not isinstance(getattr(args, "k_r", 0.0), float):
        raise ValueError("--quantile tail-aware tunes nothing, so --k-r must be one number, such as 3.")


def flags_of(predictor: Any, grouping: Mapping[str, Any]) -> list[str]:
    """The words after which `tacp calibrate` builds a predictor that `tacp compare` measured.

    A quantile on groups remembers only those, so `grouping` gives the `bands` and `eta` that made them.
    """
    words: list[str] = []
    for slot, name in _names_of_parts(predictor).items():
        part, named = getattr(predictor, slot), PARTS[slot][name]
        values, defaults = part.arguments(), part.defaults()
        if named.built_from == "groups":
            values = {**values, **grouping}
            defaults = {**defaults, "bands": named.default_bands, "eta": 0.5}
        words += [flag(slot), name, *_changed(named.options, values, defaults)]
    if predictor.scaling is not None:
        words.append("--scaling")
    shared = {name: name for name in SHARED if name != "tuning" or predictor.calibration.grid.varying}
    return words + _changed(shared, predictor.arguments(), predictor.defaults())


def needs_counts(predictor: Any) -> bool:
    """Whether `tacp calibrate` needs the training counts to build `predictor`."""
    if predictor.scaling is not None:
        return True
    return any(PARTS[slot][name].needs_counts for slot, name in _names_of_parts(predictor).items())


def _names_of_parts(predictor: Any) -> dict[str, str]:
    """By slot. No penalty and the standard quantile go without saying."""
    names = {}
    for slot, choices in PARTS.items():
        part = getattr(predictor, slot)
        class_name = type(part).__name__
        if part is not None and class_name != "Standard":
            names[slot] = next(name for name, named in choices.items() if named.class_name == class_name)
    return names


def _changed(options: Mapping[str, str], values: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    changed = {option: values[name] for option, name in options.items() if values[name] != defaults.get(name)}
    return [word for option, value in changed.items() for word in (flag(option), spelt(value))]


def spelt(value: Any) -> str:
    """A value as its option takes it."""
    if isinstance(value, list | tuple):
        return ",".join(map(spelt, value))
    return "fit" if value is None else str(value).removesuffix(".0")
