"""What `compare` returns."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.entry_tables import CLASS_CONDITIONAL, HEAD_TAIL, entry_table
from tacp_torch.comparison.named_methods import NAMED_METHODS
from tacp_torch.comparison.names import METHODS, OWN, spelt_as
from tacp_torch.comparison.tables import Cell, Rounded, Table

_GROUPS_SHOWN = 6
_TABLES = (("Head-tail coverage", "head-tail", HEAD_TAIL), ("Class-conditional coverage", "class", CLASS_CONDITIONAL))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as the paper's head-tail and class-conditional tables.

    Attributes:
        entries: One for each method and score.
        class_counts: The training counts, or the frequencies estimated in their place.
        head: Bool `[K]`.
        settings: The options and the size of the data, as plain values.
        notes: What the data kept the methods from doing.
        left_out: Those of the notes that say what the figures lack, such as a method that failed, with the reason.
            Tables, pictures and recommendations repeat them.
    """

    entries: Sequence[Entry]
    class_counts: Sequence[float]
    head: Tensor
    settings: dict[str, Any]
    notes: Sequence[str]
    left_out: Sequence[str] = field(default=(), kw_only=True)

    def entry(self, method: str, score: str | None = None, *, tuning: str | None = None) -> Entry:
        """The first entry of `method` on `score`, or that under `tuning`. Your own labels go before our names."""
        fitting = [entry for entry in self.entries if tuning in (None, entry.tuning)]
        if score is not None:
            fitting = [entry for entry in fitting if spelt_as(score, [entry.score.lower()]) == entry.score.lower()]
        for entry in fitting:
            if entry.title is not None and method in (entry.title, entry.label):
                return entry
        name = spelt_as(method, METHODS)
        for entry in fitting:
            if _long_name(entry.method) == _long_name(name) != OWN:  # under two names a method runs once
                return entry
        asked = method
        if score is not None:
            asked += f" on {score}"
        asked += " was not compared"
        if tuning is not None:
            asked += f" under {tuning}"
        raise ValueError(" ".join([f"{asked}. See `entries`.", *self.left_out]))

    def tables(self, *, percentiles: bool = False) -> list[Table]:
        """Each method is in the table of the gap that it aims at. Standard, PAS, those on bands and yours are in both.

        A table has `text()`, `markdown()` and `latex(caption=, label=)`.

        Args:
            percentiles: Add the median and the 95th percentile of the set sizes.
        """
        tables = []
        for title, gap, figures in _TABLES:
            entries = [entry for entry in self.entries if _aims_at(entry.method) in (gap, "both")]
            if entries:
                tables.append(entry_table(title, entries, figures, percentiles=percentiles))
        return standing_alone(self, tables + self.group_tables(self.entries))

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
        return printed(self)


def printed(comparison: Comparison, *, percentiles: bool = False) -> str:
    """The settings, the tables and the notes."""
    opening = (
        "{rows:,} rows, {num_classes:,} classes, {head_classes:,} in the head (eta = {eta:g}); alpha = {alpha:g}\n"
        "Mean ± std over {trials:,} half splits. Gaps are in percentage points; lower is better."
    ).format(**comparison.settings)
    parts = [
        "\n".join([opening, *map(wrapped, comparison.conditions())]),
        *table_texts(comparison, percentiles),
        "\n".join(wrapped(f"Note: {note}") for note in comparison.notes),
    ]
    return "\n\n".join(filter(None, parts))


def table_texts(comparison: Comparison, percentiles: bool) -> list[str]:
    """For a page that goes on to give all the notes, so that the tables need not repeat any."""
    return [replace(table, left_out=()).text() for table in comparison.tables(percentiles=percentiles)]


def standing_alone(comparison: Comparison, tables: Sequence[Table]) -> list[Table]:
    """The `tables`, with what a reader must know who sees nothing else of the `comparison`."""
    return [replace(table, left_out=comparison.left_out, terms=terms_of(comparison)) for table in tables]


def terms_of(comparison: Comparison) -> list[str]:
    """Sentences on how the figures were measured."""
    settings = comparison.settings
    if not settings:  # one that was put together by hand
        return []
    size = "{trials:,} half splits of {rows:,} rows in {num_classes:,} classes, at α = {alpha:g} and η = {eta:g}."
    terms = [size.format(**settings), *comparison.conditions()]
    if settings.get("classes_without_rows"):
        terms.append("Classes without rows ({classes_without_rows:,}) are in no gap.".format(**settings))
    if settings.get("scaling"):
        terms.append("The rows that fit the scaling are in no split.")
    if settings.get("counts_estimated"):
        terms.append("Class frequencies are estimated from the predictions.")
    return terms


def _long_name(method: str) -> str:
    if method not in NAMED_METHODS:
        return method
    return NAMED_METHODS[method].short_for or method


def _aims_at(method: str) -> str:
    return "both" if method == OWN else NAMED_METHODS[method].aims_at


def wrapped(text: str, indent: str = "  ") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent, break_on_hyphens=False)
