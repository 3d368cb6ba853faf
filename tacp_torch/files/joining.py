"""The columns that identify rows, and matching a file of labels to the logits by those that both have."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from tacp_torch.files.names import is_identifier, is_prediction, is_row_id, plain
from tacp_torch.files.table import counts_rows, is_number, without_zero_decimals
from tacp_torch.support.class_names import folded

Columns = Mapping[str, Sequence[str]]
_UNNAMED = re.compile(r"|unnamed_\d+|level_0|\d+")


def _tidy(cell: str) -> str:
    return re.sub(r"^0+(?=\d+$)", "", without_zero_decimals(folded(cell)))  # a spreadsheet drops leading zeros


def _file_name(cell: str) -> str:
    return _tidy(re.split(r"[/\\]", cell)[-1])


def _stem(cell: str) -> str:
    return _tidy(re.sub(r"\.[a-z]\w{1,3}$", "", _file_name(cell)))


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, _tidy, _file_name, _stem)


class Link(NamedTuple):
    """A column of the logits' file and one of the labels', spelt so that as many cells as possible match."""

    name: str
    their_name: str
    ours: list[str]
    theirs: list[str]

    @property
    def missing(self) -> list[str]:
        known = set(self.theirs)
        return [cell for cell in self.ours if cell not in known]

    @property
    def is_renumbered(self) -> bool:
        """Whether one side may be the fresh index of a new data frame, which says nothing of the examples."""
        fresh = counts_rows(self.ours) or counts_rows(self.theirs)
        return fresh and any(_UNNAMED.fullmatch(plain(name)) for name in (self.name, self.their_name))


def best_identifier(columns: Columns, first: str, class_names: Sequence[str]) -> str | None:
    """The column that best tells the rows apart, in a file whose `first` column has that name."""

    def merit(name: str, cells: Sequence[str]) -> tuple[bool, bool, bool] | None:
        distinct, fresh = len(set(cells)) == len(cells), counts_rows(cells)
        if is_identifier(name):
            is_index = is_row_id(name) and not plain(name).endswith("id")  # one that counts the rows adds nothing
            return None if fresh and is_index else (distinct, not fresh, not is_index)
        like_files = all(re.search(r"\w\.[A-Za-z]\w{1,3}$", cell) for cell in cells)
        leads = name == first and distinct and not fresh and len(cells) > 1
        if like_files or (leads and cells[0] not in class_names and not is_prediction(name)):
            return distinct, like_files, False
        return None

    merits = {name: found for name, cells in columns.items() if (found := merit(name, cells))}
    return max(merits, key=merits.__getitem__, default=None)


def find_links(ours: Columns, theirs: Columns) -> list[Link]:
    """The pairs of columns that have one name, or that hold the same identifiers under two names."""
    links = []
    for name, cells in ours.items():
        for their_name, others in theirs.items():
            same_name = plain(name) == plain(their_name) and not name.isdecimal()
            both_named = is_identifier(name) and is_identifier(their_name)
            distinct_words = (
                not is_number(cells[0]) and len(set(cells)) == len(cells) and len(set(others)) == len(others)
            )
            if not (same_name or both_named or distinct_words):
                continue
            spelt = (Link(name, their_name, [*map(spell, cells)], [*map(spell, others)]) for spell in _SPELLINGS)
            link = min(spelt, key=lambda link: len(link.missing))
            if not same_name and is_number(cells[0]):  # unrelated numbers overlap by chance
                related = sorted(link.ours) == sorted(link.theirs) or not (link.missing or counts_rows(link.ours))
            else:
                related = same_name or 2 * len(link.missing) < len(cells)
            if related:
                links.append(link)
    return links


def join(links: list[Link], labels: Sequence[str], path: Path, main: Path) -> tuple[list[int], list[str]] | None:
    """For each row of logits its row among the `labels`, and the columns that say so. None pairs them by place."""
    sure = [link for link in links if not link.is_renumbered]
    complete = [link for link in sure if not link.missing]
    complete.sort(key=lambda link: counts_rows(link.ours))
    for link in sure:
        missing = link.missing
        by_place = (
            is_row_id(link.name) and plain(link.name).endswith(("index", "idx", "row")) and counts_rows(link.ours)
        )
        names_rows = is_identifier(link.name) or len(set(link.ours)) == len(link.ours)
        backed = any(len(set(other.theirs)) == len(labels) and not counts_rows(other.ours) for other in complete)
        if missing and len(missing) < len(link.ours) and names_rows and not by_place and not backed:
            raise ValueError(
                f"{path} has no label for {len(missing)} of the rows of {main}, such as {link.name!r} "
                f"{missing[0][:40]!r}. Give every row a label, or remove that column if the rows already match."
            )
    # One column may tell the rows apart, or all of them together. An identifier may recur with the same label.
    for chosen in [*([link] for link in complete), *([complete] if len(complete) > 1 else [])]:
        ours, theirs = zip(*(x.ours for x in chosen), strict=True), [*zip(*(x.theirs for x in chosen), strict=True)]
        rows = {key: row for row, key in enumerate(theirs)}
        recurs = all(is_identifier(x.name) for x in chosen) and len({*zip(theirs, labels, strict=True)}) == len(rows)
        if (len(rows) == len(labels) or recurs) and -1 not in (found := [rows.get(key, -1) for key in ours]):
            return found, [link.name for link in chosen]
    for link in complete:
        if link.ours != link.theirs and is_identifier(link.name):
            raise ValueError(
                f"{path} has the same {link.their_name!r} with different labels, and its rows are not those of {main} "
                "in the same order. Give both files a column that tells every row apart."
            )
    for link in links:
        if link.ours != link.theirs and sorted(link.ours) == sorted(link.theirs):
            raise ValueError(
                f"{path} and {main} list the same rows in different orders, going by {link.name or 'their index'}. "
                "To join them, give both a column named 'id'. If the rows already match, save them without that column."
            )
    for link in sure:
        if (
            len(link.missing) == len(link.ours) == len(labels)
            and is_identifier(link.name)
            and not counts_rows(link.ours)
        ):
            warnings.warn(
                f"{path} and {main} have no {link.name!r} in common, so their rows were paired in order. "
                "Check that these labels belong to these logits.",
                stacklevel=2,
            )
    return None
