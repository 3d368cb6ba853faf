"""The frontier: how much balance each method and setting buys for its set size."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from torch import Tensor

from tacp_torch.comparison.advised import Advised
from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.choice import simplest_like
from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.entry_tables import entry_table
from tacp_torch.comparison.lineup import Methods, line_up, requests_in, with_standard
from tacp_torch.comparison.names import AIMS, OWN, SIZE_BUDGET, chosen
from tacp_torch.comparison.report import catalogue_for, measure_all, protocols
from tacp_torch.comparison.result import standing_alone
from tacp_torch.comparison.tables import Table
from tacp_torch.support.arguments import PerClass, Tunable, integer, number, one_of
from tacp_torch.support.messages import ConformalError
from tacp_torch.trials.results import FIELDS

Aim = Literal["class", "head-tail", "size"]


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Advised):
    """What `frontier` returns. It prints as a table of the frontier, and the `recommendation`."""

    @property
    def gap(self) -> str:
        """The figure set against size: "cov_gap_ht" if the aim is head-tail balance, else "cov_gap"."""
        return "cov_gap_ht" if self.settings["aim"] == "head-tail" else "cov_gap"

    @cached_property
    def efficient(self) -> list[Entry]:
        """The entries that no other beats in both mean gap and mean size, smallest sets first.

        One that under-covers has bought its size with coverage, and is left out. So is a predictor on other terms.
        """
        front, least = [], math.inf
        for entry in sorted(self.entries, key=lambda entry: (entry.mean("avg_size"), entry.mean(self.gap))):
            if entry.is_ranked and entry.mean(self.gap) < least:
                front.append(entry)
                least = entry.mean(self.gap)
        return front

    def with_aim(self, aim: Aim, *, size_budget: float | None = SIZE_BUDGET) -> "Frontier":
        """The same measurements, read for another aim and budget."""
        return replace(self, settings=self.settings | _goal(aim, size_budget))

    def tables(self, *, percentiles: bool = False) -> list[Table]:
        """The efficient entries or simpler ones that do as well, the recommended one, the baseline, and all of yours.

        Args:
            percentiles: Add the median and the 95th percentile of the set sizes.
        """
        title = f"The frontier of {FIELDS[self.gap]} against AvgSize, among {len(self.entries)} methods and settings"
        figures = dict.fromkeys(["avg_size", self.gap, "cov_gap", "cov_gap_ht", "coverage", "cov_gap_rms"])
        rows = listed_entries(self)
        table = entry_table(title, rows, list(figures), self.recommendation.entry, percentiles=percentiles)
        beaten = [entry.label for entry in self.entries if entry.method == OWN and entry not in self.efficient]
        if beaten:
            table = replace(table, notes=[*table.notes, f"Listed, but not on the frontier: {'; '.join(beaten)}."])
        return standing_alone(self, [table, *self.group_tables(rows)])

    def records(self) -> list[dict[str, Any]]:
        """Every entry, efficient or not, with its part in the choice."""
        advice = self.recommendation
        return [
            e.record() | {"efficient": e in self.efficient, "recommended": e is advice.entry, "tied": e in advice.ties}
            for e in self.entries
        ]


def listed_entries(found: Frontier) -> list[Entry]:
    """The rows of its table, smallest sets first."""
    simplest = [simplest_like(entry, found.entries, (found.gap, "avg_size")) for entry in found.efficient]
    own = [entry for entry in found.entries if entry.method == OWN]
    shown = dict.fromkeys([*simplest, found.recommendation.entry, found.recommendation.baseline, *own])
    return sorted(shown, key=lambda entry: entry.mean("avg_size"))


def frontier(
    logits: Tensor,
    labels: Tensor,
    *,
    class_counts: PerClass | None = None,
    aim: Aim = "class",
    size_budget: float | None = SIZE_BUDGET,
    scores: str | Iterable[str] = "paper",
    methods: Methods = "all",
    alpha: float = 0.1,
    eta: float = 0.5,
    trials: int = 100,
    seed: int = 0,
    tuning: Literal["holdout", "reuse", "both"] = "holdout",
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
) -> Frontier:
    """Measure the methods, tuned and at a range of fixed settings, and recommend one. The rest is as in `compare`.

    Only a method that guarantees marginal coverage, and keeps it here, is recommended. The choice has seen all the
    rows, so an exact guarantee needs fresh ones for calibration.

    Args:
        aim: "class" for the least CovGap, "head-tail" for the least CovGap-HT, or "size" for the smallest sets.
        size_budget: The recommended sets are on average at most this many times the size of the smallest that an
            unadjusted score gives. None lifts the bound, and then nearly full sets may win.
        methods: "standard" always runs, since the budget is measured against it. Your own predictors run as they
            are, so give a list of them for a curve.

    >>> from tacp_torch.data import simulated_outputs
    >>> data = simulated_outputs(rows=2000, num_classes=20)
    >>> found = frontier(data.logits, data.labels, scores="lac", methods="pas", trials=20)
    >>> found.recommendation.entry.method
    'pas'
    """
    goal, scores = _goal(aim, size_budget), chosen("score", scores)
    requests = with_standard(requests_in(methods))
    if integer("trials", trials, 1) < 2:
        cause = "The frontier tells ties from the spread of the trials, so it needs at least 2."
        raise ConformalError(cause, "Run more.", kind="few-trials")
    shift: dict[str, Any] = {"target": target, "weights": weights, "groups": groups, "group_names": group_names}
    bench = Bench(
        logits, labels, class_counts, trials=trials, seed=seed, inputs=inputs, unknown_index=unknown_index, **shift
    )
    in_head = bench.head(eta).to(bench.labels.device)[bench.known_labels]
    if aim == "head-tail" and (in_head.all() or not in_head.any()):
        cause = "The labels lack head or tail classes, so there is no gap."
        raise ConformalError(cause, "Change eta, or choose another aim.", kind="no-gap")
    options = {"temperature": temperature, "confidence": confidence, "max_size": max_size, "scaling": scaling}
    catalogue = catalogue_for(bench, alpha, eta, grids=grids, floor=floor, **options)
    candidates = line_up(requests, bench, catalogue, scores, protocols(tuning), sweep=True)
    found = measure_all(Frontier, bench, catalogue, candidates, tuning, progress=progress)
    return replace(found, settings=found.settings | goal)


def _goal(aim: str, size_budget: float | None) -> dict[str, Any]:
    budget = None if size_budget is None else number("size_budget", size_budget, 1)
    return {"aim": one_of("aim", aim, *AIMS), "size_budget": budget}
