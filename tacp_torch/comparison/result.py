"""What `compare` returns."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.entry_tables import CLASS_CONDITIONAL, HEAD_TAIL, entry_table
from tacp_torch.comparison.named_methods import NAMED_METHODS
from tacp_torch.comparison.names import chosen
from tacp_torch.comparison.tables import Cell, Rounded, Table

_GROUPS_SHOWN = 6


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


def wrapped(text: str, indent: str = "  ") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent, break_on_hyphens=False)
