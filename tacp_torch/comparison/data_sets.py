"""Several comparisons side by side in one table, as a paper shows its data sets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tacp_torch.comparison.advised import Advised
from tacp_torch.comparison.entry import Entry
from tacp_torch.comparison.entry_tables import HEADINGS, RECOMMENDED, caveat_marks, column, with_percentiles
from tacp_torch.comparison.overview import Overview
from tacp_torch.comparison.result import Comparison, terms_of
from tacp_torch.comparison.tables import Cell, Table
from tacp_torch.comparison.tradeoff import Frontier, listed_entries
from tacp_torch.support.arguments import one_of
from tacp_torch.support.messages import ConformalError

_FIGURES = ("cov_gap_ht", "cov_gap", "avg_size", "coverage")
_OF_OVERVIEWS = ("Set size", "Median", "P95", "All %", "Rarest %", "Class gap")
_ABSENT = "–"

Key = tuple[str, ...]
"""The words in front of a row, by which comparisons are matched."""


class _Block(NamedTuple):
    """One comparison's columns, by their headings. A column has a cell for each row that was measured."""

    columns: dict[str, dict[Key, Cell]]
    marks: dict[Key, str]


def side_by_side(
    comparisons: Mapping[str, Comparison], *, figures: str | Iterable[str] | None = None, percentiles: bool = False
) -> Table:
    """One table with a row for each method, and a group of columns for each of the `comparisons`.

    Rows are matched by score and label. A method that a comparison lacks has a dash there. Notes give each
    comparison's size and α, and name what it left out. The table has `text()`, `markdown()` and
    `latex(caption=, label=)`, and prints as its text.

    Args:
        comparisons: Results of `compare` or `frontier`, each under the heading of its columns.
        figures: Metrics of `TrialResult`. By default "cov_gap_ht", "cov_gap", "avg_size" and "coverage".
        percentiles: Add the median and the 95th percentile of the set sizes.

    >>> from tacp_torch import compare
    >>> from tacp_torch.data import simulated_outputs
    >>> pools = {f"mu = {mu}": simulated_outputs(rows=500, num_classes=10, mu=mu) for mu in (10, 50)}
    >>> found = {name: compare(d.logits, d.labels, scores="lac", methods="standard") for name, d in pools.items()}
    >>> side_by_side(found, figures=["cov_gap", "avg_size"]).columns
    ['Score', 'Method', 'CovGap', 'AvgSize', 'CovGap', 'AvgSize']
    """
    _check(comparisons)
    in_plain_words = figures is None and all(isinstance(each, Overview) for each in comparisons.values())
    shown = _figures(figures, percentiles)
    keyed = {name: _by_key(comparison, in_plain_words) for name, comparison in comparisons.items()}
    keys = _merged([_listed(comparisons[name], entries) for name, entries in keyed.items()])

    blocks = {}
    every_entry: list[Entry] = []
    for name, comparison in comparisons.items():
        entries = {key: keyed[name][key] for key in keys if key in keyed[name]}
        blocks[name] = _block(comparison, entries, shown, in_plain_words)
        every_entry += entries.values()

    front = ["Method"] if in_plain_words else ["Score", "Method"]
    shared_marks = {key: _shared_mark(key, blocks.values()) for key in keys}
    rows: list[list[Cell]] = [[*key[:-1], f"{key[-1]} {shared_marks[key]}".strip()] for key in keys]
    columns, spans = list(front), [("", len(front))]
    for name, block in blocks.items():
        own = _columns(block, shared_marks)
        columns += own
        spans.append((str(name), len(own)))
        for cells in own.values():
            for row, cell in zip(rows, cells, strict=True):
                row.append(cell)

    notes = caveat_marks(every_entry)[1]
    if any(isinstance(comparison, Advised) for comparison in comparisons.values()):
        notes.insert(0, RECOMMENDED)
    if len(every_entry) < len(keys) * len(comparisons):
        notes.append(f"{_ABSENT} not measured on these data.")
    left_out = []
    for name, comparison in comparisons.items():
        notes.append(f"{name}: {' '.join(terms_of(comparison))}")
        left_out += [f"{name}: {note}" for note in comparison.left_out]
    title = "Mean ± std over the splits, with gaps in percentage points"
    if in_plain_words:
        title = "Set size and coverage, as means over random halvings of the rows"
    return Table(title, columns, rows, notes, spans, left_out)


def _check(comparisons: Mapping[str, Comparison]) -> None:
    example = 'as in {"CIFAR100-LT": tacp.compare(...)}'
    if not isinstance(comparisons, Mapping):
        raise TypeError(f"`comparisons` must be a dictionary that names them, {example}.")
    if not comparisons:
        raise ConformalError("`comparisons` is empty.", f"Give some, {example}.", kind="empty")
    for name, comparison in comparisons.items():
        if not isinstance(comparison, Comparison):
            raise TypeError(f"{name!r} is a {type(comparison).__name__}. Give what `compare` or `frontier` returns.")


def _figures(figures: str | Iterable[str] | None, percentiles: bool) -> list[str]:
    if figures is None:
        figures = _FIGURES
    elif isinstance(figures, str):
        figures = [figures]
    names = [one_of("figures", name, *HEADINGS) for name in figures]
    if not names:
        raise ConformalError("`figures` is empty.", 'Name some, such as "cov_gap".', kind="empty")
    return with_percentiles(names) if percentiles else names


def _by_key(comparison: Comparison, in_plain_words: bool) -> dict[Key, Entry]:
    if in_plain_words:
        assert isinstance(comparison, Overview)
        return {(comparison.plain_name(entry),): entry for entry in comparison.contenders}
    entries: dict[Key, Entry] = {}
    for entry in comparison.entries:
        key, number = (entry.score, entry.label), 1
        while key in entries:  # so that no row hides another
            number += 1
            key = (entry.score, f"{entry.label} ({number})")
        entries[key] = entry
    return entries


def _listed(comparison: Comparison, entries: Mapping[Key, Entry]) -> list[Key]:
    """The rows that `comparison` prints when it stands alone."""
    if not isinstance(comparison, Frontier):
        return list(entries)
    keys = {entry: key for key, entry in entries.items()}
    return [keys[entry] for entry in listed_entries(comparison)]


def _merged(lists: Sequence[Sequence[Key]]) -> list[Key]:
    """Every key once. One that the earlier lists lack goes in front of the next that they have."""
    merged: list[Key] = []
    for keys in lists:
        place = len(merged)
        for key in reversed(keys):
            if key in merged:
                place = merged.index(key)
            else:
                merged.insert(place, key)
    return merged


def _block(comparison: Comparison, by_key: Mapping[Key, Entry], figures: Sequence[str], in_plain_words: bool) -> _Block:
    entries = list(by_key.values())
    if in_plain_words:
        assert isinstance(comparison, Overview)
        offered = comparison.columns(entries, percentiles="median_size" in figures)
        columns = {heading: cells for heading, cells in offered.items() if heading in _OF_OVERVIEWS}
    else:
        columns = {HEADINGS[name]: column(entries, name) for name in figures}
    marks = caveat_marks(entries)[0]
    if isinstance(comparison, Advised):
        place = entries.index(comparison.recommendation.entry)
        marks[place] = f">{marks[place]}"
    keyed = {heading: dict(zip(by_key, cells, strict=True)) for heading, cells in columns.items()}
    return _Block(keyed, dict(zip(by_key, marks, strict=True)))


def _shared_mark(key: Key, blocks: Iterable[_Block]) -> str:
    """The marks that a row has wherever it was measured. They go after its name."""
    first, *others = [block.marks[key] for block in blocks if key in block.marks]
    return "".join(mark for mark in first if mark != ">" and all(mark in marks for marks in others))


def _columns(block: _Block, shared_marks: Mapping[Key, str]) -> dict[str, list[Cell]]:
    """With a cell for every row. Marks that hold for this comparison alone get a column in front."""
    marks: list[Cell] = []
    for key, shared in shared_marks.items():
        marks.append("".join(mark for mark in block.marks.get(key, "") if mark not in shared))
    columns = {"": marks} if any(marks) else {}
    for heading, cells in block.columns.items():
        columns[heading] = [cells.get(key, _ABSENT) for key in shared_marks]
    return columns
