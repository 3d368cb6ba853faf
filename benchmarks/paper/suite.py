"""The paper's experiments. Each takes a `Study` and gives a table, its records and a picture."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from paper.reported import Reported
from paper.study import Hindsight, Study
from tacp_torch import plots
from tacp_torch.comparison import Comparison, Entry
from tacp_torch.comparison.entry_tables import CLASS_CONDITIONAL, HEAD_TAIL, entry_table
from tacp_torch.comparison.names import PAPER_SCORES
from tacp_torch.comparison.tables import Table

HINDSIGHT = "Hindsight is the one (λ, k_r) with the least mean test gap. It sees the test rows, so it is no method."

Rows = list[tuple[float, Entry]]
"""Entries, each with the eta at which it was measured."""


@dataclass(frozen=True)
class Outcome:
    """One experiment's results.

    Attributes:
        figures: The metrics in the table. The first is the gap that the experiment is about.
        draw: Makes the picture, given its title.
        swept: "alpha" or "eta", if one of them varies.
        sampling: The gaps of sampling alone, by (alpha, eta).
        reported: The paper's own figures, if it has this table for a pool like this one.
    """

    title: str
    rows: Rows
    figures: Sequence[str]
    draw: Callable[[str], Any]
    swept: str | None = None
    sampling: dict[tuple[float, float], dict[str, float]] = field(default_factory=dict)
    reported: Reported | None = None

    def table(self, data: str) -> Table:
        entries, points = [entry for _, entry in self.rows], [(entry.alpha, eta) for eta, entry in self.rows]
        plain = entry_table(f"{self.title}: {data}", entries, self.figures, contests=points)
        columns, rows, notes = list(plain.columns), [list(row) for row in plain.rows], list(plain.notes)
        floors = [self.sampling[entry.alpha, eta] for eta, entry in self.rows]
        if self.swept is not None:
            columns = ["1 − α" if self.swept == "alpha" else "η", *columns, "Sampling alone"]
            for row, (eta, entry), floor in zip(rows, self.rows, floors, strict=True):
                row.insert(0, 1 - entry.alpha if self.swept == "alpha" else eta)
                row.append(f"{floor['cov_gap_ht']:.2f}")
            notes.append("Sampling alone is the gap that fresh test sets of this size show under equal coverage.")
        elif self.figures[0] == "cov_gap":
            notes.append(f"With every class covered at exactly 1 − α, sampling alone gives {floors[0]['cov_gap']:.2f}.")
        else:
            notes.append(
                "With equal head and tail coverage, sampling alone gives a gap of {cov_gap_ht:.2f}, and "
                "{cov_gap_ht_estimated:.2f} if the balance is estimated from as many rows again.".format(**floors[0])
            )
        if self.reported is not None:
            for place, figure in reversed(list(enumerate(self.reported.figures, 3))):  # each right after our own
                columns.insert(place, "Paper")
                for row, (_, entry) in zip(rows, self.rows, strict=True):
                    row.insert(place, self.reported.cell(entry, figure))
            notes.append(self.reported.note)
        if any(isinstance(entry, Hindsight) for _, entry in self.rows):
            notes.append(HINDSIGHT)
        terms = [] if self.swept is None else [f"Methods compete only at the same {columns[0]}."]
        return Table(plain.title, columns, rows, notes, terms=terms)

    def records(self) -> list[dict[str, Any]]:
        return [
            {"alpha": entry.alpha, "eta": eta, "hindsight": isinstance(entry, Hindsight), **entry.record()}
            | {f"sampling_{name}": round(gap, 5) for name, gap in self.sampling[entry.alpha, eta].items()}
            | ({} if self.reported is None else self.reported.record(entry))
            for eta, entry in self.rows
        ]


def figure_1(study: Study) -> Outcome:
    rows = _by_alpha(study, study.plan.scores or ["aps"], eta=0.7)

    def draw(title: str) -> Any:
        figure, (left, right) = plots.new_figure(columns=2, title=title)
        plots.plot_class_distribution(study.bench.class_counts, eta=0.7, ax=left)
        first = [entry for _, entry in rows if entry.score == rows[0][1].score]
        plots.plot_coverage_by_alpha(_grouped(first, "label"), ax=right).set_title(first[0].score)
        return figure

    return _outcome(study, "Figure 1, head and tail coverage at η = 0.7", rows, HEAD_TAIL, draw, "alpha")


def exp_1(study: Study) -> Outcome:
    rows = _by_alpha(study, study.plan.scores or PAPER_SCORES, eta=0.5)
    draw = _panels(rows, "label", "score", plots.plot_coverage_by_alpha)
    return _outcome(study, "Exp. 1, head and tail coverage by level at η = 0.5", rows, HEAD_TAIL, draw, "alpha")


def exp_2(study: Study) -> Outcome:
    rows = _head_tail(study, study.plan.scores or PAPER_SCORES, [0.5])
    return _outcome(study, "Exp. 2, the head-tail gap at α = 0.1", rows, HEAD_TAIL, _bars(study, rows, "cov_gap_ht"))


def exp_3(study: Study) -> Outcome:
    rows = [(0.5, entry) for score in study.plan.scores or PAPER_SCORES for entry in study.entries("classwise", score)]

    def draw(title: str) -> Any:
        figure, (ax,) = plots.new_figure(title=title, panel=(7, 4.5))
        shown = [*study.entries("standard", rows[0][1].score.lower()), rows[0][1]]
        plots.plot_class_coverage({entry.name: entry for entry in shown}, study.bench.class_counts, ax=ax)
        return figure

    return _outcome(study, "Exp. 3, Classwise at α = 0.1", rows, CLASS_CONDITIONAL, draw)


def exp_4(study: Study) -> Outcome:
    rows = _by_class(study, study.plan.scores or PAPER_SCORES, ["standard", "clustered"], alpha=0.1)
    return _outcome(study, "Exp. 4, class coverage at α = 0.1", rows, CLASS_CONDITIONAL, _bars(study, rows, "cov_gap"))


def exp_5(study: Study) -> Outcome:
    rows = _by_class(study, study.plan.scores or ["aps", "lac"], ["standard", "classwise", "clustered"], alpha=0.05)
    return _outcome(study, "Exp. 5, class coverage at α = 0.05", rows, CLASS_CONDITIONAL, _bars(study, rows, "cov_gap"))


def eta_fixed(study: Study) -> Outcome:
    rows = [
        (eta, entry)
        for score in study.plan.scores or PAPER_SCORES
        for eta in study.plan.etas
        for entry in study.entries("standard", score, eta=eta)
        + study.entries("tacp", score, eta=eta, **study.fixed(score))
    ]
    draw = _panels(
        rows, "score", "label", lambda sweeps, ax: plots.plot_coverage_by_eta(sweeps, study.plan.etas, ax=ax)
    )
    return _outcome(study, "The sweep of η with fixed (λ, k_r), at α = 0.1", rows, HEAD_TAIL, draw, "eta")


def eta_tuned(study: Study) -> Outcome:
    rows = _head_tail(study, study.plan.scores or ["aps", "lac", "topk"], study.plan.etas)
    draw = _panels(rows, "score", "label", lambda sweeps, ax: plots.plot_gap_by_eta(sweeps, study.plan.etas, ax=ax))
    return _outcome(study, "The sweep of η with tuned (λ, k_r), at α = 0.1", rows, HEAD_TAIL, draw, "eta")


EXPERIMENTS: dict[str, Callable[[Study], Outcome]] = {
    "figure1": figure_1,
    "exp1": exp_1,
    "exp2": exp_2,
    "exp3": exp_3,
    "exp4": exp_4,
    "exp5": exp_5,
    "eta-fixed": eta_fixed,
    "eta-tuned": eta_tuned,
}

# In every sweep the score is the outer loop: a pool keeps the latest score's values, so each is computed once.


def _by_alpha(study: Study, scores: Sequence[str], eta: float) -> Rows:
    return [
        (eta, entry)
        for score in scores
        for coverage in study.plan.coverages
        for method in ("standard", "tacp")
        for entry in study.entries(method, score, alpha=(100 - coverage) / 100, eta=eta)
    ]


def _head_tail(study: Study, scores: Sequence[str], etas: Sequence[float]) -> Rows:
    rows: Rows = []
    for score in scores:
        for eta in etas:
            for method in ("standard", "partition-wise", "tacp"):
                rows += [(eta, entry) for entry in study.entries(method, score, eta=eta)]
            rows += [(eta, entry) for entry in study.hindsight("tacp", score, eta=eta)]
    return rows


def _by_class(study: Study, scores: Sequence[str], baselines: Sequence[str], alpha: float) -> Rows:
    entries: list[Entry] = []
    for score in scores:
        for method in baselines:
            entries += study.entries(method, score, alpha=alpha)
        for relax in (study.plan.relax, 0.0):  # the authors' variants I and II
            entries += study.entries("rc3p-relaxed" if relax else "rc3p", score, alpha=alpha, relax=relax)
        entries += study.entries("stacp", score, alpha=alpha) + study.hindsight("stacp", score, alpha=alpha)
    return [(0.5, entry) for entry in entries]


def _outcome(
    study: Study, title: str, rows: Rows, figures: Sequence[str], draw: Callable[[str], Any], swept: str | None = None
) -> Outcome:
    points = {(entry.alpha, eta) for eta, entry in rows}
    return Outcome(title, rows, figures, draw, swept, {p: study.sampling(alpha=p[0], eta=p[1]) for p in points})


def _grouped(entries: Sequence[Entry], by: str) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(getattr(entry, by), []).append(entry)
    return groups


def _panels(rows: Rows, panel_by: str, line_by: str, plot: Callable[..., Any]) -> Callable[[str], Any]:
    def draw(title: str) -> Any:
        groups = _grouped([entry for _, entry in rows], panel_by)
        lines = math.ceil(len(groups) / 3)
        figure, panels = plots.new_figure(rows=lines, columns=math.ceil(len(groups) / lines), title=title)
        for ax, (name, entries) in zip(panels, groups.items(), strict=False):
            plot(_grouped(entries, line_by), ax=ax).set_title(name)
        for ax in panels[len(groups) :]:
            ax.remove()
        lows, highs = zip(*(ax.get_ylim() for ax in figure.axes), strict=True)
        for ax in figure.axes:
            ax.set_ylim(min(lows), max(highs))
        return figure

    return draw


def _bars(study: Study, rows: Rows, gap: str) -> Callable[[str], Any]:
    def draw(title: str) -> Any:
        entries = [entry for _, entry in rows]
        figure, panels = plots.new_figure(columns=2, title=title, panel=(6.5, 4.5))
        comparison = Comparison(entries, study.bench.class_counts, study.bench.head(0.5), {}, [])
        for ax, name in zip(panels, (gap, "avg_size"), strict=True):
            plots.plot_gaps(comparison, figure=name, ax=ax)
        panels[1].tick_params(labelleft=False)
        panels[0].axvline(study.sampling(alpha=entries[0].alpha)[gap], color="black", ls=":")
        panels[0].set_xlabel(f"{panels[0].get_xlabel()}; dotted: sampling alone")
        return figure

    return draw
