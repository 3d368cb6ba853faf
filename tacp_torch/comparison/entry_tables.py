"""Entries as the rows of a table, with marks where their coverage is not assured."""

from collections.abc import Sequence

from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.tables import Cell, Table
from tacp_torch.trials.results import FIELDS

HEAD_TAIL = ("cov_gap_ht", "avg_size", "coverage", "cov_head", "cov_tail")
CLASS_CONDITIONAL = ("cov_gap", "avg_size", "coverage", "cov_gap_rms")

_HEADINGS = {**FIELDS, "coverage": "Coverage %", "cov_head": "Head %", "cov_tail": "Tail %"}
_CAVEATS = {
    "approximate": ("~", "tuned and calibrated on the same rows, so the guarantee is approximate"),
    "1-2alpha": ("^", "guarantees a marginal coverage of only 1 − 2α"),
    "known": ("?", "its guarantee leaves out the rows of unknown classes"),
    "none": ("*", "no guarantee of marginal coverage"),
    "under": ("!", "under-covers on these data"),
}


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
