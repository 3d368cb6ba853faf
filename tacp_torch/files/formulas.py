"""Formulas that no spreadsheet has calculated.

A workbook stores each formula's last value. A library that writes one cannot calculate, so it stores nothing, as
openpyxl does, or stores 0 and asks for a calculation on opening, as XlsxWriter does.
"""

import re
import zipfile
from pathlib import Path
from typing import IO, Any

from tacp_torch.files.names import is_prediction, plain

UNCALCULATED = "(uncalculated formula)"
_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")
_STALE = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_NEVER_READ = re.compile(r"(is_)?correct|confidence|entropy|max_(prob|logit)|notes?|comments?")


def has_formulas(file: IO[bytes]) -> bool:
    """Whether any sheet may have one. This is far quicker than parsing the sheets."""
    with zipfile.ZipFile(file) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        return any(_FORMULA.search(archive.read(name)) for name in sheets)


def awaits_calculation(file: IO[bytes]) -> bool:
    """Whether the workbook says that its stored values may not be those of its formulas."""
    with zipfile.ZipFile(file) as archive:
        return _STALE.search(archive.read("xl/workbook.xml")) is not None


def uncalculated_cells(values: Any, formulas: Any, *, stale: bool) -> list[tuple[int, int]]:
    """The row and column, from 0, of each formula without a value, given a sheet as read for `values` and `formulas`.

    In a `stale` workbook, 0 is no value either if all the formulas of its column have it.
    """
    empty, zeros, calculated_columns = [], [], set()
    for i, (stored_row, written_row) in enumerate(zip(values.rows, formulas.rows, strict=True)):
        for j, (stored, written) in enumerate(zip(stored_row, written_row, strict=True)):
            if written.data_type != "f":
                continue
            if stored.value is None and stored.data_type != "str":  # a formula may give an empty text
                empty.append((i, j))
            elif stale and stored.value == 0:
                zeros.append((i, j))
            else:
                calculated_columns.add(j)
    return empty + [(i, j) for i, j in zeros if j not in calculated_columns]


def refuse_uncalculated(path: Path, name: str, rows: list[list[str]]) -> None:
    """Stop at an `UNCALCULATED` cell, unless its heading is of a column that is never read, such as `predicted`."""
    for j, column in enumerate(zip(*rows, strict=True)):
        if UNCALCULATED not in column:
            continue
        first = column.index(UNCALCULATED)
        if first > 0 and (is_prediction(column[first - 1]) or _NEVER_READ.fullmatch(plain(column[first - 1]))):
            continue
        raise ValueError(
            f"Sheet {name!r} of {path} has formulas that were never calculated, first in row {first + 1}, column "
            f"{j + 1}, so their values are not in the file. Open it in a spreadsheet, recalculate everything and "
            "save it, or write numbers in place of the formulas."
        )
