"""Entries as the rows of a table, with the best figures picked out, and marks where coverage is not assured."""

import math
from collections.abc import Hashable, Sequence

from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.tables import Best, BestRounded, Cell, Rounded, Table
from tacp_torch.trials.results import FIELDS

HEAD_TAIL = ("cov_gap_ht", "avg_size", "coverage", "cov_head", "cov_tail")
CLASS_CONDITIONAL = ("cov_gap", "avg_size", "coverage", "cov_gap_rms")
PERCENTILES = ("median_size", "p95_size")
RECOMMENDED = "> recommended."

HEADINGS = {**FIELDS, "coverage": "Coverage %", "cov_head": "Head %", "cov_tail": "Tail %"}
_GAPS = ("cov_gap", "cov_gap_ht", "cov_gap_rms", "under_cov_gap", "under_covered_share", "size_stratified_violation")
_LOWER_IS_BETTER = ("avg_size", *PERCENTILES, *_GAPS)
_CAVEATS = {
    "approximate": ("~", "tuned and calibrated on the same rows, so the guarantee is approximate"),
    "1-2alpha": ("^", "guarantees a marginal coverage of only 1 − 2α"),
    "known": ("?", "its guarantee leaves out the rows of unknown classes"),
    "stated": ("+", "its quantile states a guarantee of its own, which is not checked"),
    "other-terms": ("#", "measured on other terms than the rest, and so not ranked"),
    "none": ("*", "no guarantee of marginal coverage"),
    "under": ("!", "under-covers on these data"),
}


def caveat_marks(entries: Sequence[Entry]) -> tuple[list[str], list[str]]:
    """Each entry's marks, for where its coverage is not assured, and the footnotes that explain them."""
    caveats = [[key for key in (e.marginal, "under" if e.under_covers else "") if key in _CAVEATS] for e in entries]
    notes = [f"{mark} {text}." for key, (mark, text) in _CAVEATS.items() if any(key in keys for keys in caveats)]
    return ["".join(_CAVEATS[key][0] for key in keys) for keys in caveats], notes


def with_percentiles(figures: Sequence[str]) -> list[str]:
    """`figures`, and the median and 95th percentile of the sizes, which follow any mean size.

    >>> with_percentiles(["avg_size", "coverage"])
    ['avg_size', 'median_size', 'p95_size', 'coverage']
    """
    others = [name for name in figures if name not in PERCENTILES]
    place = others.index("avg_size") + 1 if "avg_size" in others else len(others)
    return [*others[:place], *PERCENTILES, *others[place:]]


def column(
    entries: Sequence[Entry], figure: str, contests: Sequence[Hashable] | None = None, *, digits: int | None = None
) -> list[Cell]:
    """Each entry's cell. A gap or a size is `Best` if no entry that `is_ranked` prints a lower one.

    With `contests`, one for each entry, an entry competes only with those that have the same.
    """
    cells = [entry.cell(figure) for entry in entries]
    if digits is not None:
        cells = [cell._replace(digits=digits) for cell in cells]
    if figure not in _LOWER_IS_BETTER or len(entries) < 2:
        return list(cells)
    rivals: dict[Hashable, dict[int, float]] = {}
    for place, (entry, cell) in enumerate(zip(entries, cells, strict=True)):
        if entry.is_ranked and not math.isnan(cell.mean):
            contest = None if contests is None else contests[place]
            rivals.setdefault(contest, {})[place] = round(cell.mean, cell.digits)
    for printed in rivals.values():
        least = min(printed.values())
        for place, mean in printed.items():
            if mean == least:
                cells[place] = Best(*cells[place])
    return list(cells)


def means(entries: Sequence[Entry], figure: str, decimals: int = 1) -> list[Cell]:
    """As `column`, without the standard deviations."""
    cells: list[Cell] = []
    for entry, cell in zip(entries, column(entries, figure, digits=decimals), strict=True):
        kind = BestRounded if isinstance(cell, Best) else Rounded
        cells.append(kind(entry.cell(figure).mean, decimals))
    return cells


def entry_table(
    title: str,
    entries: Sequence[Entry],
    figures: Sequence[str],
    chosen: Entry | None = None,
    *,
    percentiles: bool = False,
    contests: Sequence[Hashable] | None = None,
) -> Table:
    """A row for each entry, with its `caveat_marks`, and an arrow before the `chosen` one."""
    marks, notes = caveat_marks(entries)
    figures = [name for name in figures if all(name in entry.figures for entry in entries)]  # old pickles lack some
    if percentiles:
        figures = with_percentiles(figures)
    arrows = ["" if chosen is None else "> " if entry is chosen else "  " for entry in entries]
    columns = [column(entries, name, contests) for name in figures]
    rows: list[list[Cell]] = [
        [arrow + entry.score, f"{entry.label} {mark}".strip(), *cells]
        for entry, mark, arrow, *cells in zip(entries, marks, arrows, *columns, strict=True)
    ]
    notes = [RECOMMENDED] * (chosen is not None) + notes
    return Table(title, ["Score", "Method", *(HEADINGS[name] for name in figures)], rows, notes)
