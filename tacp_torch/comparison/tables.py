"""One table as plain text, Markdown, LaTeX or CSV. Whatever its cells hold, text stays text."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tacp_torch.comparison.latex import escaped
from tacp_torch.support.text import aligned, printable


class Spread(NamedTuple):
    """A mean ± standard deviation, shown with `digits` decimals."""

    mean: float
    std: float
    digits: int = 2

    def __str__(self) -> str:
        return "n/a" if math.isnan(self.mean) else f"{self.mean:.{self.digits}f} ± {self.std:.{self.digits}f}"


class Rounded(NamedTuple):
    """A number shown with `digits` decimals."""

    value: float
    digits: int = 1

    def __str__(self) -> str:
        return "n/a" if math.isnan(self.value) else f"{self.value:.{self.digits}f}"


Cell = str | float | Spread | Rounded | None


@dataclass(frozen=True)
class Table:
    """A title, column headings, rows of cells, and notes to go below.

    >>> print(Table("Sizes", ["Method", "AvgSize"], [["TACP", Spread(10.94, 0.5, 1)]]).text())
    Sizes
    Method     AvgSize
    ------  ----------
    TACP    10.9 ± 0.5
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        body = aligned(self._lines(), self._numeric())
        return "\n".join([printable(self.title), *body, *map(printable, self.notes)])

    def markdown(self) -> str:
        lines = [[_markdown(cell) for cell in line] for line in self._lines()]
        lines.insert(1, ["--:" if numeric else ":--" for numeric in self._numeric()])
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([f"### {_markdown(self.title)}", body, *map(_markdown, self.notes)]) + "\n"

    def latex(self) -> str:
        """A `table` environment. It needs the package booktabs."""
        head, *body = (" & ".join(map(escaped, line)) + r" \\" for line in self._lines())
        layout = "".join("r" if numeric else "l" for numeric in self._numeric())
        caption = escaped(" ".join([f"{self.title}.", *self.notes]))
        tabular = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
        lines = [r"\begin{table}", r"\centering", *tabular, r"\end{tabular}", rf"\caption{{{caption}}}"]
        return "\n".join([*lines, r"\end{table}", ""])

    def _lines(self) -> list[list[str]]:
        return [[_shown(cell) for cell in row] for row in (self.columns, *self.rows)]

    def _numeric(self) -> list[bool]:
        return [
            any(isinstance(row[i], int | float | Spread | Rounded) for row in self.rows)
            for i in range(len(self.columns))
        ]


def csv_text(records: Sequence[Mapping[str, object]]) -> str:
    """One line for each record, under all their keys. Text that a spreadsheet would run gets an apostrophe first.

    >>> print(csv_text([{"data": "=1+1", "gap": -0.5}, {"data": "b", "lam": 1}]), end="")
    data,gap,lam
    '=1+1,-0.5,
    b,,1
    """
    out = io.StringIO()
    writer = csv.DictWriter(out, list(dict.fromkeys(key for row in records for key in row)), lineterminator="\n")
    writer.writerow({key: _inert(key) for key in writer.fieldnames})
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in records)
    return out.getvalue()


def _shown(cell: Cell) -> str:
    return "" if cell is None else f"{cell:g}" if isinstance(cell, int | float) else printable(str(cell))


def _inert(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = re.sub(r";(?=[\s\"]*[=+\-@])", ";'", printable(value))  # some locales split cells at semicolons
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", printable(text))
