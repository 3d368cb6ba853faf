"""The file that holds the logits: a table or named arrays, behind one interface."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tacp_torch.files.arrays import Arrays, open_file
from tacp_torch.files.blanks import parse_labels
from tacp_torch.files.labels import marks_labels, may_be_class, may_be_labels, pick_labels
from tacp_torch.files.names import GROUPS, IDS, LABELS, WEIGHTS, Role, is_identifier, plain, says_probabilities
from tacp_torch.files.one_hot import find_one_hot, from_columns
from tacp_torch.files.scores import Scores, read_scores
from tacp_torch.files.side_files import find_labels, indexes_rows, keyed_column, read_array, vectors
from tacp_torch.files.table import Table, is_fraction
from tacp_torch.files.text import settle_header
from tacp_torch.files.top_k import refuse_top_k
from tacp_torch.files.values import Found, as_logits
from tacp_torch.support.class_names import folded


class ArrayFile:
    """Named arrays, of which `key` or a usual name picks the logits."""

    def __init__(self, path: Path, arrays: Arrays, role: Role, key: str | None) -> None:
        self.path, self.names, self.sheet = path, list(arrays), None
        refuse_top_k(arrays, role.find(self.names, key, path) if self.names != [""] else None, path)
        found = read_array(arrays, role, key, path)
        self._scores = Scores(as_logits(found.value, found.where), found.name, says_probabilities(found.name))
        self._arrays = {name: load for name, load in arrays.items() if name != found.name}
        self.rows = len(self._scores.values)

    def find(self, role: Role, key: str | None) -> Found | None:
        """What this file has for `role`."""
        if key is not None and not self._arrays:
            raise _nothing_to_pick(self.path, role)
        by_usual_name = role is LABELS and key is None
        name = find_labels(self._arrays, self.path) if by_usual_name else role.find([*self._arrays], key, self.path)
        return None if name is None else read_array(self._arrays, role, name, self.path)

    def identifiers(self, numbers: bool = False) -> dict[str, list[str]]:
        """The arrays that may tell the rows apart."""
        return vectors(self._arrays, lambda name: bool(name) and is_identifier(name), self.rows)

    def scores(self, labels: np.ndarray | None, expected: int | None, keys: Sequence[str]) -> Scores:
        return self._scores


class TableFile:
    """A table. The columns that `find` has given out are never classes, so `scores` comes last."""

    def __init__(self, table: Table, role: Role, key: str | None) -> None:
        settle_header(table)
        self.path, self.names, self.rows, self.sheet = table.path, table.names, len(table), table.sheet
        self._table, self._role, self._key = table, role, key
        self._texts = table.text_columns()
        named = [j for j, name in enumerate(self.names) if is_identifier(name)]
        self._ids = sorted({*table.discrete_columns(named), *(j for j in (0, *named) if indexes_rows(table, j))})
        self._labels = list(table.discrete_columns(j for j, name in enumerate(self.names) if may_be_labels(name)))
        # `gold` is a class, whatever its cells, if it occurs among the labels.
        words = {folded(cell) for j in self._labels if j in self._texts for cell in set(table.column(j))}
        self._labels = [j for j in self._labels if j in self._texts or folded(self.names[j]) not in words]
        # Labels may happen to count the rows, but `Obs` beside other labels is an index.
        surely_labels = [j for j in self._labels if LABELS.is_usual(self.names[j]) or len(self._labels) == 1]
        self._ids = [j for j in self._ids if j not in surely_labels]
        self._taken: dict[int, Role] = {}

    def find(self, role: Role, key: str | None) -> Found | None:
        """The column for `role`."""
        table = self._table
        if role not in (LABELS, WEIGHTS, GROUPS, IDS):
            if key is not None:
                raise _nothing_to_pick(self.path, role)
            return None
        if key is None and role is LABELS:
            free = [j for j in self._labels if j not in self._taken and j not in self._ids]
            zeros = [j for j in free if {*table.column(j)} <= {"0", "0.0"} and plain(self.names[j]) in ("y", "target")]
            free = [j for j in free if j not in zeros] or free  # such a column is a class that is never predicted
            key = pick_labels({self.names[j]: table.column(j) for j in free}, self.path, self.names)
        if role is LABELS and (key is None or table.position(key) is None):
            marked = (j for j, name in enumerate(self.names) if marks_labels(name, key))
            if len(flags := find_one_hot(table, marked)) > 1:
                self._taken |= dict.fromkeys(flags, role)
                return from_columns(table, flags)
        if key is None:
            return None
        j = keyed_column(table, role, key)
        self._taken[j] = role
        cells, name = table.column(j), self.names[j]
        where = f"The label column of {self.path}" if role is LABELS else f"Column {name!r} of {self.path}"
        if role is LABELS:
            return Found(parse_labels(cells, where, self.names), where, name)
        return Found(table.numbers([j])[:, 0] if role is WEIGHTS else np.array(cells), where, name)

    def identifiers(self, numbers: bool = False) -> dict[str, list[str]]:
        """The columns that may tell the rows apart: text, indices, and if asked any whole `numbers` that vary."""
        table = self._table
        whole = table.discrete_columns(j for j, cell in enumerate(table.cells(0)) if numbers and not is_fraction(cell))
        found = {*self._ids, *self._texts, *(j for j in whole if len({*table.column(j)}) > 1)}
        labels = {j for j, role in self._taken.items() if role is LABELS}
        return {self.names[j]: table.column(j) for j in sorted(found - labels)}

    def scores(self, labels: np.ndarray | None, expected: int | None, keys: Sequence[str]) -> Scores:
        table = self._table
        summary = re.fullmatch(r"(grand_)?totals?|sum|mean|average", plain(table.cells(-1)[0]))
        if summary and 0 not in self._taken and 0 not in self._labels:
            raise ValueError(f"{self.path}, {table.place(-1)} is a summary, not an example. Remove it.")
        by_name = (j for j in (*self._ids, *self._labels) if not may_be_class(self.names[j], table.column(j)))
        others = {*self._taken, *self._texts, *by_name}
        columns = [j for j, name in enumerate(self.names) if j not in others and name not in keys]
        return read_scores(table, columns, self._role, self._key, labels, expected)


MainFile = ArrayFile | TableFile


def open_main_file(path: Path, role: Role, key: str | None) -> MainFile:
    content = open_file(path)
    return TableFile(content, role, key) if isinstance(content, Table) else ArrayFile(path, content, role, key)


def _nothing_to_pick(path: Path, role: Role) -> ValueError:
    remedy = "Save them beside the logits." if role in (WEIGHTS, GROUPS, IDS) else "Give their own file."
    return ValueError(f"{path} has no {role.what} for {role.option} to pick. {remedy}")
