"""One sheet of an Excel workbook, read as the CSV of its cells would be."""

import shlex
import warnings
import zipfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from tacp_torch.files import formulas
from tacp_torch.files.names import listing
from tacp_torch.files.table import Table, is_number, reading
from tacp_torch.files.text import table_of_rows
from tacp_torch.support.extras import require

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"

Sheet = list[list[str]]


def is_workbook(path: Path) -> bool:
    """Whether `path` is a workbook by its content, or one of its sheets such as `book.xlsx#Scores`."""
    file, _ = _split_sheet(path)
    if not file.is_file():
        return False
    with file.open("rb") as content:
        start = content.read(4)
    if start == _OLD_EXCEL:
        raise ValueError(f"{file} is an old .xls workbook, or has a password. Save it as .xlsx without one, or as CSV.")
    if not start.startswith(b"PK\x03"):
        return False
    with reading(file), zipfile.ZipFile(file) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_workbook(path: Path) -> Table:
    """The sheet that `path` names, or else the only one that could be meant."""
    file, name = _split_sheet(path)
    sheets = _read_sheets(file, name)
    if name is None:
        name = _only_sheet(file, sheets)
    elif name not in sheets:
        raise ValueError(f"{file} has no sheet {name!r} with any rows. {_choices(file, list(sheets))}")
    width = max(map(len, sheets[name]))
    rows = [row + [""] * (width - len(row)) for row in sheets[name]]
    formulas.refuse_uncalculated(file, name, rows)
    return replace(table_of_rows(path, enumerate(rows, 1), "row"), sheet=name)


def _split_sheet(path: Path) -> tuple[Path, str | None]:
    """The file and the sheet. The name of either may hold a # of its own."""
    for i, letter in enumerate("" if path.exists() else path.name):
        if letter == "#" and (file := path.parent / path.name[:i]).is_file():
            return file, path.name[i + 1 :]
    return path, None


def _read_sheets(path: Path, wanted: str | None) -> dict[str, Sheet]:
    """The sheets that are not empty. A hidden one is read only if it is `wanted`."""
    openpyxl = require("openpyxl", "excel")
    sheets = {}
    with reading(path), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            for sheet in book.worksheets:
                if sheet.sheet_state == "visible" or sheet.title == wanted:
                    sheet.reset_dimensions()  # some programs declare too few rows
                    sheets[sheet.title] = [[_as_text(cell) for cell in row] for row in sheet.values]
            if formulas.has_formulas(file):
                with closing(openpyxl.load_workbook(file, read_only=True, keep_links=False)) as written:
                    _mark_uncalculated(sheets, book, written, stale=formulas.awaits_calculation(file))
    return {name: rows for name, rows in sheets.items() if any(map(any, rows))}


def _mark_uncalculated(sheets: dict[str, Sheet], book: Any, written: Any, *, stale: bool) -> None:
    """`book` has the stored values, and `written` the formulas."""
    for name, rows in sheets.items():
        written[name].reset_dimensions()
        for i, j in formulas.uncalculated_cells(book[name], written[name], stale=stale):
            rows[i][j] = formulas.UNCALCULATED


def _as_text(cell: object) -> str:
    """Some programs store every number as a real one, so that 3 comes as 3.0."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell).strip()


def _only_sheet(path: Path, sheets: dict[str, Sheet]) -> str:
    """The only sheet, or the only one with more than one number in a row. The others are then notes."""
    if not sheets:
        raise ValueError(f"{path} has no rows in any visible sheet. Save it again.")
    tables = [name for name, rows in sheets.items() if any(_count_numbers(row) > 1 for row in rows)]
    name, *rivals = tables or list(sheets)
    if rivals:
        raise ValueError(f"{path} has more than one sheet that could be meant. {_choices(path, [name, *rivals])}")
    if others := [other for other in sheets if other != name]:
        warnings.warn(f"Read sheet {name!r} of {path}, but it has others. {_choices(path, others)}", stacklevel=2)
    return name


def _count_numbers(row: list[str]) -> int:
    return sum(map(is_number, row)) + row.count(formulas.UNCALCULATED)


def _choices(path: Path, names: list[str]) -> str:
    example = shlex.quote(f"{path}#{names[0] if names else 'Sheet1'}")
    return f"Found {listing(names)}; put the sheet after the file's name, as in {example}."
