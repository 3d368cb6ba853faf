"""Rows that nobody has labelled. Their label becomes NaN among numbers, and the empty text among names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tacp_torch.files.names import plain
from tacp_torch.files.table import Table
from tacp_torch.files.values import PADDING, parse_cells
from tacp_torch.support.class_names import folded

_MARK = re.compile(r"|nan|#?n/?a|<na>|null|none|\\n")  # how pandas, R, spreadsheets and databases write a missing value


def parse_labels(cells: list[str], where: str, headings: Sequence[str]) -> np.ndarray:
    """As `parse_cells`, for a column that may have blanks. A mark such as `None` is a name if `headings` have it."""
    blank = without_marks(np.array(cells), headings) == ""
    if blank.all():
        return np.array(cells)
    stand_in = cells[int(blank.argmin())]  # so that an error counts the entries as the file does
    labels = parse_cells(np.where(blank, stand_in, cells).tolist(), where)
    if labels.dtype.kind == "U":
        return np.array(cells)
    return np.where(blank, np.nan, labels)


def without_marks(labels: np.ndarray, class_names: Sequence[str]) -> np.ndarray:
    """`labels` with the empty text for each mark of a missing value, unless a class is called so.

    >>> without_marks(np.array(["cat", "NA", "None"]), ["p_cat", "p_none"]).tolist()
    ['cat', '', 'None']
    """
    if labels.dtype.kind != "U":
        return labels
    marks = [word for word in set(labels.tolist()) if _MARK.fullmatch(folded(word))]
    if not marks:
        return labels
    names = {plain(name) for name in class_names}
    words = {word for name in names for word in name.split("_")}
    marks = [mark for mark in marks if not plain(mark) or plain(mark) not in names | words]
    return np.where(np.isin(labels, marks), "", labels)


def without_nulls(labels: Any) -> Any:
    """A list of labels, as JSON gives it, with blanks for its nulls."""
    if not isinstance(labels, list | tuple) or not any(label is None for label in labels):
        return labels
    blank = "" if any(isinstance(label, str) for label in labels) else np.nan
    return [blank if label is None else label for label in labels]


def with_blank_lines(table: Table, rows: int) -> Table:
    """A lone column with its empty lines put back, if they give it exactly `rows` entries."""
    first, last = table.lines[0], table.lines[-1]
    top = 1 if table.header is None else 2
    if table.last_line == top + rows - 1 and first >= top:
        first, last = top, top + rows - 1
    if len(table.columns) > 1 or len(table) >= rows or last - first + 1 != rows:
        return table
    cells = np.full(rows, "", object)
    cells[np.array(table.lines) - first] = table.column(0)
    return Table(table.path, table.header, [cells], range(first, last + 1), table.unit, table.sheet)


def is_blank(labels: np.ndarray) -> np.ndarray:
    """Bool `[N]`."""
    if labels.dtype.kind == "U":
        return labels == ""
    return np.isnan(labels)


def check_blanks(labels: np.ndarray, where: str, unknown_index: int | None, *, need_labels: bool) -> None:
    """Refuse blanks where every row needs a label, or where they could not be told from unknown classes."""
    blank = is_blank(labels)
    if not blank.any():
        return
    cause = f"{where}: entry {blank.argmax() + 1} is empty, and {blank.sum():,} of {len(blank):,} rows have no label."
    if need_labels and unknown_index == PADDING:
        raise ValueError(f"{cause} Give each a class, or remove those rows.")
    if need_labels:
        raise ValueError(f"{cause} Give each a class, remove those rows, or label them -100 to leave them out.")
    if unknown_index == PADDING:
        raise ValueError(
            f"{cause} Such rows are marked -100, which is also the unknown index. Remove them, or label the rows of "
            "unknown classes -1 and use --unknown-index -1."
        )
