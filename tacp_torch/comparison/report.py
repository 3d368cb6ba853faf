"""The paper's two tables, for any model's logits."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

from torch import Tensor

from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.lineup import Methods, line_up, names_in, requests_in
from tacp_torch.comparison.methods import Candidate, Catalogue
from tacp_torch.comparison.names import FLOORS, OWN, TUNED_METHODS, chosen
from tacp_torch.comparison.result import Comparison
from tacp_torch.support.arguments import PerClass, Tunable, one_of
from tacp_torch.support.messages import ConformalError
from tacp_torch.support.warning import warn


def compare(
    logits: Tensor,
    labels: Tensor,
    *,
    class_counts: PerClass | None = None,
    scores: str | Iterable[str] = "paper",
    methods: Methods = "paper",
    alpha: float = 0.1,
    eta: float = 0.5,
    trials: int = 100,
    seed: int = 0,
    tuning: Literal["holdout", "reuse", "both"] = "holdout",
    size_budget: float | None = None,
    temperature: Tunable = 1.0,
    inputs: Literal["logits", "probs"] = "logits",
    grids: Literal["default", "paper"] = "default",
    confidence: float | None = None,
    target: PerClass | None = None,
    weights: Tensor | None = None,
    groups: Tensor | None = None,
    group_names: Mapping[int, str] | None = None,
    unknown_index: int | None = None,
    max_size: int | None = None,
    scaling: bool = False,
    floor: float | None = None,
    progress: bool = False,
) -> Comparison:
    """Run each method on each score over the same `trials` half splits of `logits` `[N, K]` and `labels` `[N]`.

    Args:
        class_counts: The training set's. Without them, the mean predicted probabilities of all rows stand in,
            which keeps the guarantees.
        scores: Any of "lac", "aps", "topk", "raps" (together "paper"), "saps", "margin" and "pas", or "all".
        methods: Any of "standard", "partition-wise", "tacp", "classwise", "clustered", "rc3p", "rc3p-relaxed",
            "stacp" (together "paper"), "pas", "interpq", "label-weighted", "tail-aware", and on six frequency
            bands "tail-aware-bands", "partition-wise-bands", "partial-pooling" and "coverage-floor", of which the
            last three are "pas-bands", "pas-pooling" and "pas-floor" on PAS; or "all".

            Or a dictionary from your label to one such name, to a predictor, or to a list of predictors that
            traces a curve. Under "paper" or "all", each method keeps its own title. A copy of each predictor is
            calibrated anew on the same splits, with its own parts and options: no argument here changes it. One
            that lacks this `alpha`, `confidence`, `max_size` or `scaling` is marked, and never ranked. One that
            fails, or has other `inputs`, is named in `left_out` with the reason, and warns.
        size_budget: For the methods that tune; see `ConformalPredictor`.
        temperature: For the scores; see `Score`.
        grids: "paper" confines the tuning of TACP and sTACP to the paper's values.
        confidence: See `ConformalPredictor`. Methods that have no such guarantee are left out, with a note.
        target: The class mix in deployment, `[K]`. Test rows count as in that mix, and the methods with one
            threshold take it from `LabelWeighted(target=target, absent="ignore")`.
        weights: One for each row, as for `calibrate`. A test row counts by its weight. Methods that have no
            guarantee with weights are left out, with a note.
        groups: An integer for each row. Methods are calibrated within each group, and coverage is given for each.
        group_names: What to call the groups, as `read_outputs` gives it.
        unknown_index, max_size: See `ConformalPredictor`. A method whose promise they put out of reach is left out,
            with a note.
        scaling: Give every method a `ClassScaling`.
        floor: The coverage of each band for "coverage-floor" and "pas-floor". By default it is 0.2 below 1 − α.
        progress: Show a bar, if stderr is a terminal.

    >>> from tacp_torch.data import simulated_outputs
    >>> data = simulated_outputs(rows=2000, num_classes=20)
    >>> found = compare(data.logits, data.labels, scores="lac", methods=["standard", "tacp"], trials=5)
    >>> found.entry("tacp", "lac").mean("cov_gap_ht") < found.entry("standard", "lac").mean("cov_gap_ht")
    True
    """
    scores, requests = chosen("score", scores), requests_in(methods)
    if size_budget is not None and not names_in(requests) & set(TUNED_METHODS):
        cause = f"A size budget bounds only {', '.join(TUNED_METHODS)}."
        raise ConformalError(cause, "Add one of them, or leave it out.", kind="idle-budget")
    if floor is not None and not names_in(requests) & set(FLOORS):
        cause = f"A floor applies only to {' and '.join(FLOORS)}."
        raise ConformalError(cause, "Add one of them, or leave it out.", kind="idle-floor")
    shift: dict[str, Any] = {"target": target, "weights": weights, "groups": groups, "group_names": group_names}
    bench = Bench(
        logits, labels, class_counts, trials=trials, seed=seed, inputs=inputs, unknown_index=unknown_index, **shift
    )
    options = {"temperature": temperature, "confidence": confidence, "max_size": max_size, "scaling": scaling}
    catalogue = catalogue_for(bench, alpha, eta, grids=grids, size_budget=size_budget, floor=floor, **options)
    candidates = line_up(requests, bench, catalogue, scores, protocols(tuning))
    return measure_all(Comparison, bench, catalogue, candidates, tuning, progress=progress)


def catalogue_for(bench: Bench, alpha: float, eta: float, *, grids: str, **options: Any) -> Catalogue:
    """The methods for the rows of `bench`, with the `options` of a `Catalogue`."""
    options |= {"inputs": bench.inputs, "target": bench.target, "weighted": bench.weights is not None}
    options["grids"] = one_of("grids", grids, "default", "paper")
    return Catalogue(bench.class_counts, alpha, eta, unknown_index=bench.unknown_index, **options)


def protocols(tuning: str) -> tuple[Any, ...]:
    return ("holdout", "reuse") if one_of("tuning", tuning, "holdout", "reuse", "both") == "both" else (tuning,)


Kind = TypeVar("Kind", bound=Comparison)


def measure_all(
    kind: type[Kind],
    bench: Bench,
    catalogue: Catalogue,
    candidates: Sequence[Candidate],
    tuning: str,
    *,
    progress: bool,
) -> Kind:
    """Run the `candidates`. Every `kind` but the plain one recommends, and needs Standard to measure against."""
    has_standard = any(candidate.method == "standard" for candidate in candidates)
    if catalogue.refused and not (candidates if kind is Comparison else has_standard):
        raise next(iter(catalogue.refused.values())) from bench.notebook.first_error
    head = bench.head(catalogue.eta)
    entries = bench.run(candidates, head, yardstick=_yardstick(kind, candidates), progress=progress)
    for failure in bench.notebook.failures:  # a script may read only the records
        warn(failure, kind="failed-method")
    settings = {
        "rows": bench.rows,
        "num_classes": bench.num_classes,
        "head_classes": int(head.sum()),
        "counts_estimated": bench.estimated,
        "inputs": catalogue.inputs,
        "alpha": float(catalogue.alpha),
        "eta": float(catalogue.eta),
        "trials": len(bench.splits),
        "seed": int(bench.seed),
        "tuning": tuning,
        "size_budget": catalogue.size_budget,
        "temperature": catalogue.score("lac").arguments()["temperature"],
        "device": str(bench.splits.device),
        "grids": catalogue.grids,
        "confidence": catalogue.confidence,
        "target": bench.target,
        "weighted": catalogue.weighted,
        "groups": len(entries[0].group_coverage or ()) or None,
        "unknown_rows": bench.rows - len(bench.known_labels),
        "scaling": catalogue.scaling,
        "max_size": catalogue.max_size,
        "classes_without_rows": int(bench.is_absent.sum()),
    }
    notes, left_out = notes_of(bench, catalogue)
    return kind(entries, bench.class_counts, head, settings, notes, left_out=left_out)


def _yardstick(kind: type[Comparison], candidates: Sequence[Candidate]) -> Candidate | None:
    """The method without which the rest is no use. A user's own predictors need none, unless one is recommended."""
    if kind is Comparison and any(candidate.method == OWN for candidate in candidates):
        return None
    if candidates and candidates[0].method == "standard":
        return candidates[0]
    return None


def notes_of(bench: Bench, catalogue: Catalogue) -> tuple[list[str], list[str]]:
    """What the data and the options have kept the methods from doing so far, and which of that the figures lack."""
    refused = []
    if catalogue.refused:
        option = "row weights" if catalogue.weighted else "a confidence level"
        refused.append(f"Left out, for want of a guarantee with {option}: {', '.join(catalogue.refused)}.")
    return bench.notes + refused, bench.notebook.left_out + refused
