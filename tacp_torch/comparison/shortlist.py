"""The few methods that `tacp compare` shows by default, and what it calls them."""

from collections.abc import Iterable
from typing import NamedTuple

from tacp_torch.comparison.entry import Entry
from tacp_torch.engine.guarantee import promises_of
from tacp_torch.predictor import method_of
from tacp_torch.quantiles.promise import to_each_band


class Listed(NamedTuple):
    """A row of the overview: `where` coverage is guaranteed, and the `meaning` that the legend gives."""

    name: str
    source: str
    where: str
    meaning: str


# By method, score, and whether the logits are scaled for this method alone.
SHORTLIST = {
    ("standard", "lac", False): Listed(
        "Ordinary", "", "overall", "one threshold on the predicted probability, for all classes"
    ),
    ("tacp", "lac", False): Listed(
        "TACP", "paper", "overall", "drops head classes that the model ranks low (Liu, Huang and Ong)"
    ),
    ("stacp", "lac", False): Listed(
        "sTACP", "paper", "overall", "like TACP, but penalises every class, common ones most"
    ),
    ("tail-aware", "lac", False): Listed(
        "TailAware", "ours", "head, tail", "exact TACP, whose strength is calibrated and not tuned"
    ),
    ("standard", "pas", False): Listed(
        "PAS", "", "overall", "probability divided by class frequency (Ding et al.), with one threshold"
    ),
    ("pas-floor", "pas", False): Listed(
        "PAS, floor",
        "ours",
        "overall, floor",
        "PAS, with the threshold raised in each band that would fall below the floor",
    ),
    ("coverage-floor", "lac", False): Listed(
        "Floor", "ours", "overall, floor", "ordinary sets, enlarged for each band that would fall below the floor"
    ),
    ("pas-bands", "pas", False): Listed(
        "PAS on bands", "ours", "each band", "PAS with a threshold for each band of classes of like frequency"
    ),
    ("pas-pooling", "pas", False): Listed(
        "Pooled", "ours", "each band", "PAS on bands, with each class's threshold moved by its own rows"
    ),
    ("pas-pooling", "pas", True): Listed(
        "Pooled, scaled", "ours", "each band", "Pooled, after calibrating the probabilities on 400 of the rows"
    ),
    ("classwise", "lac", False): Listed(
        "Classwise", "", "each class", "one threshold per class; a class with too few rows is in every set"
    ),
}


def legend(rows: Iterable[Listed]) -> str:
    """What the names of the `rows` mean."""
    lines = {row.name: row.meaning for row in rows}
    lines["Class gap"] = "how many points a class's coverage is off the goal, on average; lower is better"
    return "\n".join(f"  {name:<16}{meaning}" for name, meaning in lines.items())


def key_of(entry: Entry, all_scaled: bool) -> tuple[str, str, bool]:
    return entry.method, entry.score.lower(), entry.predictor.scaling is not None and not all_scaled


def covers_bands(entry: Entry) -> bool:
    """Whether it promises 1 − α in each of the six bands."""
    promise = to_each_band(promises_of(method_of(entry.predictor)))
    if promise is None or (promise.whose == "each band" and "bands" not in entry.setting):  # only head and tail
        return False
    return round(promise.alpha - entry.alpha, 10) <= 0
