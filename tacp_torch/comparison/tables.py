"""One table as plain text, Markdown, LaTeX or CSV. Whatever its cells hold, text stays text."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tacp_torch.comparison import latex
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


class Best(Spread):
    """The lowest in its column, which LaTeX sets in bold."""


class BestRounded(Rounded):
    """The same, for a number without a spread."""


_BOLD = "Bold is the lowest mean gap or size, among the methods that cover as asked."

Cell = str | float | Spread | Rounded | None


@dataclass(frozen=True)
class Table:
    """A title, column headings, rows of cells, and notes to go below. It prints as its `text`.

    Attributes:
        spans: Headings above the `columns`, each with the number of columns that it covers.
        left_out: Notes on what the figures lack.
        terms: How the figures were measured. Only the caption of LaTeX gives them, since it must stand alone.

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
    spans: Sequence[tuple[str, int]] = ()
    left_out: Sequence[str] = ()
    terms: Sequence[str] = ()

    def __str__(self) -> str:
        return self.text()

    def text(self) -> str:
        body = self._under_spans() if self.spans else aligned(self._lines(), self._numeric())
        return "\n".join([printable(self.title), *body, *map(printable, [*self.notes, *self.left_out])])

    def markdown(self) -> str:
        lines = self._lines()
        if self.spans:  # Markdown has a single row of headings
            above = [heading for heading, width in self.spans for _ in range(width)]
            lines[0] = [": ".join(filter(None, pair)) for pair in zip(above, lines[0], strict=True)]
        lines = [[_markdown(cell) for cell in line] for line in lines]
        lines.insert(1, ["--:" if numeric else ":--" for numeric in self._numeric()])
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        notes = [_markdown_paragraph(note) for note in (*self.notes, *self.left_out)]
        return "\n\n".join([f"### {_markdown(self.title)}", body, *notes]) + "\n"

    def latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """A `table` environment with the best figures in bold. It needs booktabs, and graphicx to shrink if too wide.

        Args:
            caption: Plain text in place of the title. The notes still follow it.
            label: The key for `\\ref`. By default it is "tab:" and the words of the caption or the title, and of any
                spans.
        """
        head = [latex.row([latex.escaped(heading) for heading in self.columns])]
        if self.spans:
            head = latex.spanning(self.spans) + head
        body = [latex.row([_latex_cell(cell) for cell in row]) for row in self.rows]
        layout = "".join("r" if numeric else "l" for numeric in self._numeric())

        opening = self.title if caption is None else caption
        if label is None:
            label = latex.label_for(" ".join([opening, *(heading for heading, _ in self.spans)]))
        if not opening.endswith((".", "?", "!")):
            opening += "."
        sentences = [opening, *self.terms]
        if any(isinstance(cell, Best | BestRounded) for row in self.rows for cell in row):
            sentences.append(_BOLD)
        return latex.floats(layout, head, body, " ".join([*sentences, *self.notes, *self.left_out]), label)

    def _under_spans(self) -> list[str]:
        """Each span's columns are aligned on their own, and widened if its heading is the longer."""
        lines, numeric = self._lines(), self._numeric()
        blocks, first = [], 0
        for heading, count in self.spans:
            own = slice(first, first + count)
            block = aligned([line[own] for line in lines], numeric[own])
            inner = max(map(len, block))
            width = max(inner, len(printable(heading)))
            blocks.append([printable(heading).center(width), *(line.ljust(inner).rjust(width) for line in block)])
            first += count
        return ["    ".join(parts).rstrip() for parts in zip(*blocks, strict=True)]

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


def _latex_cell(cell: Cell) -> str:
    text = latex.escaped(_shown(cell))
    if isinstance(cell, Best | BestRounded):
        return rf"\textbf{{{text}}}"
    return text


def _markdown_paragraph(text: str) -> str:
    """A mark or a label that starts a note must not start a list."""
    return re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", _markdown(text).lstrip())


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", printable(text))
