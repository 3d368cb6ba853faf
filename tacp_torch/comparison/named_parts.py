"""The scores, penalties and quantiles that can be asked for by name, and what each is built from.

`tacp --help` reads this, so it imports no torch, and gives each class by its name.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import tacp_torch as tacp


@dataclass(frozen=True)
class NamedPart:
    """A score, a penalty or a quantile, as `tacp calibrate` and the compared methods name it.

    Attributes:
        class_name: Its class in `tacp_torch`, or None for no penalty.
        options: For each option that it takes, the argument that this sets.
        built_from: Its first argument: the training "counts", or "groups" of classes that are formed from them.
        default_bands: How many such groups there are unless `bands` is given. None is the head and the tail.
    """

    class_name: str | None
    options: Mapping[str, str]
    built_from: Literal["counts", "groups"] | None = None
    default_bands: int | None = None

    @property
    def needs_counts(self) -> bool:
        return self.built_from is not None

    @property
    def is_on_bands(self) -> bool:
        """Whether it treats each band of classes on its own."""
        return "bands" in self.options

    def arguments(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords for `build`, from those of the `options` that this part takes."""
        return {argument: options[option] for option, argument in self.options.items() if option in options}

    def build(self, class_counts: Any, **arguments: Any) -> Any:
        """The part itself. `class_counts` may be None unless it `needs_counts`.

        >>> PARTS["quantile"]["partition-wise"].build([900, 90, 9, 1]).head.tolist()
        [True, False, False, False]
        """
        if self.class_name is None:
            return None
        kind = getattr(tacp, self.class_name)
        if self.built_from is None:
            return kind(**arguments)
        if self.built_from == "counts":
            return kind(class_counts, **arguments)

        bands = arguments.pop("bands", self.default_bands)
        eta = arguments.pop("eta", 0.5)
        if bands is None:
            groups = tacp.head_classes(class_counts, eta=eta)
        else:
            groups = tacp.frequency_bands(class_counts, bands, eta=eta)
        return kind(groups, **arguments)


_TEMPERATURE = {"temperature": "temperature"}
_RANKED = {**_TEMPERATURE, "no_randomize": "randomized"}
_BANDS = {"bands": "bands", "eta": "eta"}

PARTS = {
    "score": {
        "lac": NamedPart("LAC", _TEMPERATURE),
        "aps": NamedPart("APS", _RANKED),
        "topk": NamedPart("TopK", _RANKED),
        "raps": NamedPart("RAPS", {**_RANKED, "score_lam": "lam", "k_reg": "k_reg"}),
        "saps": NamedPart("SAPS", {**_RANKED, "score_lam": "lam"}),
        "margin": NamedPart("Margin", _TEMPERATURE),
        "pas": NamedPart("PAS", {**_TEMPERATURE, "gamma": "gamma"}, built_from="counts"),
    },
    "penalty": {
        "none": NamedPart(None, {}),
        "tacp": NamedPart("TACP", {"eta": "eta", "lam": "lam", "k_r": "k_r"}, built_from="counts"),
        "stacp": NamedPart("SoftTACP", {"lam": "lam", "k_r": "k_r"}, built_from="counts"),
    },
    "quantile": {
        "standard": NamedPart("Standard", {}),
        "tail-aware": NamedPart("TailAware", {**_BANDS, "k_r": "k_r"}, built_from="counts"),
        "partition-wise": NamedPart("PartitionWise", _BANDS, built_from="groups"),
        "partial-pooling": NamedPart(
            "PartialPooling", {**_BANDS, "strength": "strength"}, built_from="groups", default_bands=6
        ),
        "coverage-floor": NamedPart(
            "CoverageFloor", {**_BANDS, "floor": "coverage"}, built_from="groups", default_bands=6
        ),
        "classwise": NamedPart("Classwise", {}),
        "clustered": NamedPart("Clustered", {"num_clusters": "num_clusters", "cluster_fraction": "cluster_fraction"}),
        "rc3p": NamedPart("RC3P", {"relax": "relax"}),
        "interpq": NamedPart("InterpQ", {"tau": "tau"}),
        "label-weighted": NamedPart("LabelWeighted", {"absent": "absent"}),
    },
}
"""The choices for each slot of a predictor, in the order in which `--help` lists them."""
