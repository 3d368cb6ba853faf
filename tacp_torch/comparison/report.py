"""The paper's two tables, for any model's logits."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from torch import Tensor

from tacp_torch.comparison.bench import Bench
from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.methods import Candidate, Catalogue
from tacp_torch.comparison.named_methods import NAMED_METHODS
from tacp_torch.comparison.names import FLOORS, TUNED_METHODS, chosen
from tacp_torch.comparison.tables import Cell, Rounded, Table
from tacp_torch.support.arguments import PerClass, Tunable, one_of
from tacp_torch.support.messages import ConformalError
from tacp_torch.trials.results import FIELDS

HEAD_TAIL = ("cov_gap_ht", "avg_size", "coverage", "cov_head", "cov_tail")
CLASS_CONDITIONAL = ("cov_gap", "avg_size", "coverage", "cov_gap_rms")

_GROUPS_SHOWN = 6
_HEADINGS = {**FIELDS, "coverage": "Coverage %", "cov_head": "Head %", "cov_tail": "Tail %"}
_CAVEATS = {
    "approximate": ("~", "tuned and calibrated on the same rows, so the guarantee is approximate"),
    "1-2alpha": ("^", "guarantees a marginal coverage of only 1 − 2α"),
    "known": ("?", "its guarantee leaves out the rows of unknown classes"),
    "none": ("*", "no guarantee of marginal coverage"),
    "under": ("!", "under-covers on these data"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as the paper's head-tail and class-conditional tables.

    Attributes:
        entries: One for each method and score.
        class_counts: The training counts, or the frequencies estimated in their place.
        head: Bool `[K]`.
        settings: The options and the size of the data, as plain values.
        notes: What the data kept the methods from doing.
    """

    entries: Sequence[Entry]
    class_counts: Sequence[float]
    head: Tensor
    settings: dict[str, Any]
    notes: Sequence[str]

    def entry(self, method: str, score: str, *, tuning: str | None = None) -> Entry:
        """The first entry of `method` on `score`, or that under `tuning`."""
        (name, *_), (on, *_) = chosen("method", method), chosen("score", score)
        for entry in self.entries:
            is_same = _long_name(entry.method) == _long_name(name)  # which then runs once
            if is_same and entry.score.lower() == on and tuning in (None, entry.tuning):
                return entry
        raise ValueError(f"{method} on {score} was not compared{f' under {tuning}' if tuning else ''}. See `entries`.")

    def tables(self) -> list[Table]:
        """Each method is in the table of the gap that it aims at. Standard, PAS and those on bands are in both."""
        head_tail = [e for e in self.entries if NAMED_METHODS[e.method].aims_at in ("head-tail", "both")]
        by_class = [e for e in self.entries if NAMED_METHODS[e.method].aims_at in ("class", "both")]
        parts = (
            ("Head-tail coverage", head_tail, HEAD_TAIL),
            ("Class-conditional coverage", by_class, CLASS_CONDITIONAL),
        )
        tables = [entry_table(title, entries, figures) for title, entries, figures in parts if entries]
        return tables + self.group_tables(self.entries)

    def plain_name(self, entry: Entry) -> str:
        """What this kind of comparison calls `entry`."""
        return entry.name

    def group_tables(self, entries: Sequence[Entry]) -> list[Table]:
        """If the rows have groups, one table of the coverage in each, or in those that are covered worst."""
        coverages = [entry.group_coverage for entry in entries if entry.group_coverage]
        if not coverages:
            return []
        names = sorted(sorted(coverages[0], key=lambda name: min(own[name] for own in coverages))[:_GROUPS_SHOWN])
        which = "each group" if len(names) == len(coverages[0]) else f"the {len(names)} worst covered groups"
        rows: list[list[Cell]] = [
            [self.plain_name(entry), *(Rounded(100 * own[name]) for name in names)]
            for entry, own in zip(entries, coverages, strict=True)
        ]
        return [Table(f"Coverage % in {which} of rows", ["Method", *(name[:24] for name in names)], rows)]

    def conditions(self) -> list[str]:
        """A sentence for each option that changes what the figures mean."""
        said = {
            "confidence": "Thresholds are raised to reach the goal with a probability of {confidence:g}.",
            "unknown_rows": "Rows of unknown classes ({unknown_rows:,}) count as misses among all rows.",
            "scaling": "Every method works on scaled logits.",
            "max_size": "No set holds more than {max_size:,} of the labels.",
            "groups": "Every method is calibrated within each of the {groups:,} groups of rows.",
            "weighted": "Calibration uses the rows' weights, and each test row counts by its weight.",
            "target": "Test rows count as in the target mix of classes. The methods with one threshold are "
            "calibrated for that mix, over the classes that have calibration rows.",
        }
        return [text.format(**self.settings) for name, text in said.items() if self.settings.get(name)]

    def records(self) -> list[dict[str, Any]]:
        """One flat dict for each entry, as `pandas.DataFrame` takes them."""
        return [entry.record() for entry in self.entries]

    def as_dict(self) -> dict[str, Any]:
        """The settings, notes and figures as plain values, for JSON."""
        return {"settings": self.settings, "notes": list(self.notes), "results": self.records()}

    def __repr__(self) -> str:
        opening = (
            "{rows:,} rows, {num_classes:,} classes, {head_classes:,} in the head (eta = {eta:g}); alpha = {alpha:g}\n"
            "Mean ± std over {trials:,} half splits. Gaps are in percentage points; lower is better."
        ).format(**self.settings)
        notes = "\n".join(wrapped(f"Note: {note}") for note in self.notes)
        return "\n\n".join(
            filter(
                None,
                [
                    "\n".join([opening, *map(wrapped, self.conditions())]),
                    *(table.text() for table in self.tables()),
                    notes,
                ],
            )
        )


def _long_name(method: str) -> str:
    return NAMED_METHODS[method].short_for or method


def compare(
    logits: Tensor,
    labels: Tensor,
    *,
    class_counts: PerClass | None = None,
    scores: str | Iterable[str] = "paper",
    methods: str | Iterable[str] = "paper",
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
    scores, methods = chosen("score", scores), chosen("method", methods)
    if size_budget is not None and not set(methods) & set(TUNED_METHODS):
        cause = f"A size budget bounds only {', '.join(TUNED_METHODS)}."
        raise ConformalError(cause, "Add one of them, or leave it out.", kind="idle-budget")
    if floor is not None and not set(methods) & set(FLOORS):
        cause = f"A floor applies only to {' and '.join(FLOORS)}."
        raise ConformalError(cause, "Add one of them, or leave it out.", kind="idle-floor")
    shift: dict[str, Any] = {"target": target, "weights": weights, "groups": groups, "group_names": group_names}
    bench = Bench(
        logits, labels, class_counts, trials=trials, seed=seed, inputs=inputs, unknown_index=unknown_index, **shift
    )
    options = {"temperature": temperature, "confidence": confidence, "max_size": max_size, "scaling": scaling}
    catalogue = catalogue_for(bench, alpha, eta, grids=grids, size_budget=size_budget, floor=floor, **options)
    candidates = catalogue.candidates(methods, scores, protocols(tuning))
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
    if not any(kind is Comparison or candidate.method == "standard" for candidate in candidates):
        raise next(iter(catalogue.refused.values()))
    head = bench.head(catalogue.eta)
    entries = bench.run(candidates, head, progress=progress)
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
    }
    return kind(entries, bench.class_counts, head, settings, notes_of(bench, catalogue))


def notes_of(bench: Bench, catalogue: Catalogue) -> list[str]:
    """What the data and the options have kept the methods from doing so far."""
    option = "row weights" if catalogue.weighted else "a confidence level"
    left_out = [f"Left out, for want of a guarantee with {option}: {', '.join(catalogue.refused)}."]
    return bench.notes + left_out * bool(catalogue.refused)


def caveat_marks(entries: Sequence[Entry]) -> tuple[list[str], list[str]]:
    """Each entry's marks, for where its coverage is not assured, and the footnotes that explain them."""
    caveats = [[key for key in (e.marginal, "under" if e.under_covers else "") if key in _CAVEATS] for e in entries]
    notes = [f"{mark} {text}." for key, (mark, text) in _CAVEATS.items() if any(key in keys for keys in caveats)]
    return ["".join(_CAVEATS[key][0] for key in keys) for keys in caveats], notes


def entry_table(title: str, entries: Sequence[Entry], figures: Sequence[str], chosen: Entry | None = None) -> Table:
    """A row for each entry, with its `caveat_marks`, and an arrow before the `chosen` one."""
    marks, notes = caveat_marks(entries)
    figures = [name for name in figures if all(name in entry.figures for entry in entries)]  # old pickles lack some
    arrows = ["" if chosen is None else "> " if entry is chosen else "  " for entry in entries]
    rows: list[list[Cell]] = [
        [arrow + entry.score, f"{entry.label} {mark}".strip(), *map(entry.cell, figures)]
        for entry, mark, arrow in zip(entries, marks, arrows, strict=True)
    ]
    notes = ["> recommended."] * (chosen is not None) + notes
    return Table(title, ["Score", "Method", *(_HEADINGS[name] for name in figures)], rows, notes)


def wrapped(text: str, indent: str = "  ") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent, break_on_hyphens=False)
