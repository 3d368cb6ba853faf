"""The options of `tacp calibrate` that choose a method: from flags to parts, and from a predictor back to flags."""

import argparse
from collections.abc import Mapping
from typing import Any

_RANKED = {"temperature": "temperature", "no_randomize": "randomized"}

PARTS: dict[str, dict[str, tuple[str | None, dict[str, str]]]] = {
    "score": {
        "lac": ("LAC", {"temperature": "temperature"}),
        "aps": ("APS", _RANKED),
        "topk": ("TopK", _RANKED),
        "raps": ("RAPS", {**_RANKED, "score_lam": "lam", "k_reg": "k_reg"}),
        "saps": ("SAPS", {**_RANKED, "score_lam": "lam"}),
        "margin": ("Margin", {"temperature": "temperature"}),
        "pas": ("PAS", {"temperature": "temperature", "gamma": "gamma"}),
    },
    "penalty": {
        "none": (None, {}),
        "tacp": ("TACP", {"eta": "eta", "lam": "lam", "k_r": "k_r"}),
        "stacp": ("SoftTACP", {"lam": "lam", "k_r": "k_r"}),
    },
    "quantile": {
        "standard": ("Standard", {}),
        "tail-aware": ("TailAware", {"bands": "bands", "eta": "eta", "k_r": "k_r"}),
        "partition-wise": ("PartitionWise", {"bands": "bands", "eta": "eta"}),
        "partial-pooling": ("PartialPooling", {"bands": "bands", "eta": "eta", "strength": "strength"}),
        "coverage-floor": ("CoverageFloor", {"bands": "bands", "eta": "eta", "floor": "coverage"}),
        "classwise": ("Classwise", {}),
        "clustered": ("Clustered", {"num_clusters": "num_clusters", "cluster_fraction": "cluster_fraction"}),
        "rc3p": ("RC3P", {"relax": "relax"}),
        "interpq": ("InterpQ", {"tau": "tau"}),
        "label-weighted": ("LabelWeighted", {"absent": "absent"}),
    },
}
"""For each slot and choice: the class in `tacp_torch`, and the argument that each option of the command sets."""

GROUPED = {"partition-wise": None, "partial-pooling": 6, "coverage-floor": 6}
"""The quantiles that take groups of classes, with their default number of bands. None is the head and the tail."""

ON_BANDS = ("tail-aware", *GROUPED)
NEED_COUNTS = ("pas", "tacp", "stacp", *ON_BANDS)
SHARED = ("alpha", "confidence", "tuning", "size_budget", "aim", "max_size")
"""The options that are the predictor's own arguments, under the same names."""


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def arguments_of(slot: str, args: argparse.Namespace) -> dict[str, Any]:
    """The keywords that the options give the part in `slot`."""
    options = PARTS[slot][getattr(args, slot)][1]
    return {argument: getattr(args, option) for option, argument in options.items() if option in args}


def check_options(args: argparse.Namespace) -> None:
    """An option that no chosen part takes is a mistake, and would otherwise be dropped in silence."""
    taken = {option for slot, choices in PARTS.items() for option in choices[getattr(args, slot)][1]}
    for option in sorted(vars(args).keys() - taken):
        users = [f"--{slot} {name}" for slot in PARTS for name, (_, own) in PARTS[slot].items() if option in own]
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
    for slot, choices in PARTS.items():
        part = getattr(predictor, slot)
        if part is None or type(part).__name__ == "Standard":
            continue
        name, options = next((name, own) for name, (kind, own) in choices.items() if kind == type(part).__name__)
        values, defaults = part.arguments(), part.defaults()
        if name in GROUPED:
            values, defaults = {**values, **grouping}, {**defaults, "bands": GROUPED[name], "eta": 0.5}
        words += [flag(slot), name, *_changed(options, values, defaults)]
    if predictor.scaling is not None:
        words.append("--scaling")
    shared = {name: name for name in SHARED if name != "tuning" or predictor.calibration.grid.varying}
    return words + _changed(shared, predictor.arguments(), predictor.defaults())


def _changed(options: Mapping[str, str], values: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    changed = {option: values[name] for option, name in options.items() if values[name] != defaults.get(name)}
    return [word for option, value in changed.items() for word in (flag(option), _spelt(value))]


def _spelt(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_spelt, value))
    return "fit" if value is None else str(value).removesuffix(".0")
