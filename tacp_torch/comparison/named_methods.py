"""The methods that can be compared by name. To add one, add it to `NAMED_METHODS`.

`tacp --help` reads this, so it imports no torch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal


@dataclass(frozen=True)
class NamedMethod:
    """A penalty and a quantile, and perhaps a score, by their names in `named_parts.PARTS`.

    Attributes:
        title: What tables and plots call it.
        aims_at: The gap that it is meant to close, and so which of the paper's two tables show it.
        score: The score that it brings. With None, it runs on each of the compared scores.
        setting: The options that its name fixes, unless they are given.
        tunes: The options that are tuned, unless they are given.
        sweep: The other values of an option that the frontier tries. The `Catalogue` adds floors, which depend on α,
            and values of what the method `tunes`, which come from its parts' own grids.
        in_paper: Whether the paper compares it. Those that it does are the default.
        short_for: The method that this is, on the score that it brings.
    """

    title: str
    aims_at: Literal["head-tail", "class", "both"]
    score: str | None = None
    penalty: str = "none"
    quantile: str = "standard"
    setting: Mapping[str, float] = field(default_factory=dict)
    tunes: tuple[str, ...] = ()
    sweep: Mapping[str, Sequence[float]] = field(default_factory=dict)
    in_paper: bool = False
    short_for: str | None = None

    @property
    def has_floor(self) -> bool:
        return self.quantile == "coverage-floor"


_SIX_BANDS = {"bands": 6}
_OTHER_BANDS = {"bands": (4, 10)}

_PARTITION_ON_BANDS = NamedMethod(
    "Partition-Wise", "both", quantile="partition-wise", setting=_SIX_BANDS, sweep=_OTHER_BANDS
)
_POOLING = NamedMethod("Partial pooling", "both", quantile="partial-pooling", setting=_SIX_BANDS, sweep=_OTHER_BANDS)
_FLOOR = NamedMethod("Coverage floor", "both", quantile="coverage-floor", setting=_SIX_BANDS)

NAMED_METHODS = {
    "standard": NamedMethod("Standard", "both", in_paper=True),
    "partition-wise": NamedMethod("Partition-Wise", "head-tail", quantile="partition-wise", in_paper=True),
    "tacp": NamedMethod("TACP", "head-tail", penalty="tacp", tunes=("lam", "k_r"), in_paper=True),
    "classwise": NamedMethod("Classwise", "class", quantile="classwise", in_paper=True),
    "clustered": NamedMethod("Clustered", "class", quantile="clustered", in_paper=True),
    "rc3p": NamedMethod("RC3P", "class", quantile="rc3p", in_paper=True),
    "rc3p-relaxed": NamedMethod(
        "RC3P", "class", quantile="rc3p", setting={"relax": 0.1}, sweep={"relax": (0.1, 0.25, 0.5)}, in_paper=True
    ),
    "stacp": NamedMethod("sTACP", "class", penalty="stacp", tunes=("lam", "k_r"), in_paper=True),
    "pas": NamedMethod("PAS", "both", score="pas", tunes=("gamma",)),
    "interpq": NamedMethod(
        "InterpQ", "class", quantile="interpq", setting={"tau": 0.99}, sweep={"tau": (0.5, 0.9, 0.99, 0.999)}
    ),
    "label-weighted": NamedMethod("Label-weighted", "class", quantile="label-weighted"),
    "tail-aware": NamedMethod("TailAware", "head-tail", quantile="tail-aware"),
    "tail-aware-bands": NamedMethod("TailAware", "both", quantile="tail-aware", setting=_SIX_BANDS, sweep=_OTHER_BANDS),
    "partition-wise-bands": _PARTITION_ON_BANDS,
    "pas-bands": replace(_PARTITION_ON_BANDS, score="pas", short_for="partition-wise-bands"),
    "partial-pooling": _POOLING,
    "pas-pooling": replace(_POOLING, score="pas", short_for="partial-pooling"),
    "coverage-floor": _FLOOR,
    "pas-floor": replace(_FLOOR, score="pas", short_for="coverage-floor"),
}
"""In the order in which `--help` lists them, and "all" runs them."""
