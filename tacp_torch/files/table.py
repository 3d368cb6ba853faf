"""A table of any format, what kind of cells a column holds, and the error for a damaged file."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}\.?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,'’ \u00a0\u2009\u202f]\d{3})+")
_FAULTY_NUMBER = re.compile(r"|#.*|n/?a|null|none|[-−+(=\"'*<>~]*[\d.,]+(e[-+]?\d+)?\W*", re.IGNORECASE)
IF_THOUSANDS = "If its numbers have a thousands separator, as in 12,500 or 12 500, write them without one."


class RefusedError(ValueError):
    """An error of ours, which already names its cause."""


@contextmanager
def reading(where: object) -> Iterator[None]:
    """Turn the many exceptions with which parsers meet a damaged file into one."""
    try:
        yield
    except (RefusedError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:120] or type(error).__name__
        raise ValueError(f"{where} is cut short or damaged ({reason}). Save or download it again.") from error


@dataclass
class Table:
    """Columns of numbers in their stored precision, or of text, in which a missing cell is empty.

    `lines` are the numbers by which the user finds the rows. A table from a workbook has its `sheet`. `last_line`
    of a text counts rows of empty cells too, such as the `""` that pandas writes for a missing value in a lone column.
    """

    path: Path
    header: list[str] | None
    columns: list[np.ndarray]
    lines: Sequence[int]
    unit: str = "line"
    sheet: str | None = None
    last_line: int | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, row: int) -> list[str]:
        return [str(column[row]) for column in self.columns]

    def column(self, j: int) -> list[str]:
        return [str(cell) for cell in self.columns[j]]

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def take_header(self) -> None:
        """Make the first row the header."""
        self.header = [name.lstrip("# ") for name in self.cells(0)]
        self.columns, self.lines = [column[1:] for column in self.columns], self.lines[1:]
        if not self.lines:
            raise ValueError(f"{self.path} has a header but no rows. Save it again.")

    @property
    def names(self) -> list[str]:
        """The header, or without one the positions from 0."""
        return self.header or [str(j) for j in range(len(self.columns))]

    def position(self, key: str) -> int | None:
        """The column that has the heading `key`, or else the position `key`."""
        names = self.names
        if key in names:
            return names.index(key)
        is_position = re.fullmatch(r"-?\d+", key) and -len(names) <= int(key) < len(names)
        return int(key) % len(names) if is_position else None

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Floating-point `[rows, columns]`, or an error that points at the first cell that is not a number."""
        parts = [self.columns[j] for j in columns]
        marks: dict[str, int] = {}
        for k, j in enumerate(columns):
            if parts[k].dtype.kind in "fiu":
                continue
            text = "\0".join(parts[k].tolist())
            marks = {mark: text.count("\0", 0, text.index(mark)) for mark in ".," if mark in text} | marks
            try:
                parts[k] = np.array(_with_points(text).split("\0"), np.float64)
            except ValueError:
                raise self._not_numbers(j, columns) from None
        if len(marks) == 2:
            raise ValueError(
                f"{self.path} has numbers with a point ({self.place(marks['.'])}) and with a comma "
                f"({self.place(marks[','])}). Use one decimal mark and no thousands separator."
            )
        values = np.stack(parts, 1)
        return values if values.dtype.kind == "f" else values.astype(np.float64)

    def _not_numbers(self, j: int, columns: Sequence[int]) -> ValueError:
        """The error for column `j`. It advises removing rows only if most of those in `columns` are sound."""
        row, cell = next((i, cell) for i, cell in enumerate(self.column(j)) if not is_number(cell))
        sample = range(0, len(self), len(self) // 100 + 1)
        sound = sum(all(is_number(str(self.columns[k][i])) for k in columns) for i in sample)
        remedy = "Write plain numbers, or remove the row."
        if 2 * sound < len(sample):
            remedy = "Most rows have such a cell. Write a plain number in each, or pick the classes with --logits-key."
        return ValueError(
            f"{self.path}, {self.place(row)}, column {self.names[j]!r}: expected a number but found "
            f"{repr(cell[:40]) if cell else 'an empty cell'}. {remedy}"
        )

    def text_columns(self) -> list[int]:
        """The columns that hold words, such as file names. A column of faulty numbers does not."""
        texts = ((j, self.column(j)) for j, cell in enumerate(self.cells(0)) if not is_number(cell))
        return [j for j, cells in texts if not any(map(is_number, cells)) and any(map(is_word, cells))]

    def discrete_columns(self, columns: Iterable[int]) -> Iterator[int]:
        """Those of `columns` that hold only words and whole numbers, as labels and identifiers do."""
        return (j for j in columns if not any(map(is_fraction, self.column(j))))


def as_number(cell: str) -> float:
    """
    >>> as_number("−0,5"), as_number("58.3 %")
    (-0.5, 0.583)
    """
    return float(_with_points(cell))


def is_number(cell: str) -> bool:
    try:
        as_number(cell)
    except ValueError:
        return False
    return True


def is_fraction(cell: str) -> bool:
    """Whether `cell` is a number, but not a whole one. NaN stands for a missing one."""
    return "%" not in cell and is_number(cell) and not as_number(cell).is_integer() and cell.lower() != "nan"


def has_thousands(cell: str) -> bool:
    """Whether `cell` may be a whole number with a thousands separator, such as 12,500 or 12 500."""
    return _THOUSANDS.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether `cell` is text, and not a number, a faulty number or a mark for a missing one."""
    return bool(_DATE.fullmatch(cell)) or not (is_number(cell) or _FAULTY_NUMBER.fullmatch(cell))


def without_zero_decimals(cell: str) -> str:
    """3.0 as 3, since pandas and spreadsheets turn whole numbers into real ones."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", cell)


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether `cells` only number their rows, from 0 or from 1."""
    return cells[0] in ("0", "1") and all(cell == str(i) for i, cell in enumerate(cells, int(cells[0])))


def _with_points(text: str) -> str:
    if "%" in text:
        text = re.sub("[ \u00a0\u202f]*%", "e-2", text)
    return text.replace(",", ".").replace("−", "-").replace("_", "?")  # `float` would take the identifier 12_3 for 123
