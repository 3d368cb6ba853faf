"""Delimited text as NumPy, pandas and spreadsheets write it: encoding, separators, header and numbers."""

import codecs
import csv
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from tacp_torch.files.headings import is_run
from tacp_torch.files.names import COUNTS, LABELS, is_identifier
from tacp_torch.files.table import IF_THOUSANDS, Table, as_number, has_thousands, is_number, is_word

FORMATS = "Save it as .npz, .npy, .pt, .safetensors, Parquet, .xlsx or CSV."
# Until their width is known, rows are one string each: a string per cell takes ten times the memory of the numbers.
_JOIN = "\0"
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)}
_INTEGER = re.compile(r"-?\d+")
_SPLIT_THOUSANDS = re.compile(r"(^|\0)[1-9]\d{0,2}\0\d{3}(\0|$)")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, guess: bool = False) -> str:
    """The text of `path`. Bytes that are not UTF-8 become U+FFFD, or with a `guess` Windows-1252 and a warning."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, "surrogateescape" if guess and encoding == "utf-8" else "replace")
    foreign = re.search(r"\w{0,20}[\udc80-\udcff]\w{0,20}", text) if re.search("[\udc80-\udcff]", text) else None
    # A tenth of compressed bytes are control characters. Text may have a few, such as a terminal's colours.
    if len(re.findall(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]", text[:4096])) > min(len(text), 4096) / (30 if foreign else 4):
        raise ValueError(f"{path} is not plain text or another known format. {FORMATS} Unpack it if it is compressed.")
    if foreign:
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252 (cp1252), which gives "
            f"{foreign[0].translate(_WINDOWS)!r}. If that is misspelt, save the file as UTF-8.",
            stacklevel=2,
        )
        text = text.translate(_WINDOWS)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if text.startswith("```"):
        raise ValueError(f"{path} is wrapped in a Markdown code fence. Remove the lines that start with ```.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "␀")


def table_of_rows(path: Path, numbered: Iterable[tuple[int, list[str]]], unit: str = "line") -> Table:
    """The `numbered` rows, which must be of equal width, less titles, comments and empty rows and margins."""
    lines: list[int] = []
    rows: list[str] = []
    last_line = None
    for line, cells in numbered:
        if cells and unit == "line":
            last_line = line
        if any(cells) and not (cells[0].startswith("#") and rows and not rows[-1].startswith("#") and len(cells) == 1):
            lines.append(line)
            rows.append(_JOIN.join(cells))
    if not rows:
        raise ValueError(f"{path} has no rows. Save it again.")
    first = _count_titles(rows)
    rows, lines = _drop_empty_margins(rows[first:]), lines[first:]
    has_header = _is_header(*(row.split(_JOIN) for row in rows[:2]))
    if has_header and {row.count(_JOIN) for row in rows[1:]} == {rows[0].count(_JOIN) + 1}:
        rows[0] = _JOIN + rows[0]  # R gives row names no heading
    grid = np.empty((len(rows), rows[0].count(_JOIN) + 1), np.dtypes.StringDType())
    for i, row in enumerate(rows):
        if len(cells := row.split(_JOIN)) != grid.shape[1]:
            remedy = "If the file is cut short, save it again; otherwise mend or remove that line."
            if _SPLIT_THOUSANDS.search(row) or _SPLIT_THOUSANDS.search(rows[0]):
                remedy = f"{IF_THOUSANDS} {remedy}"
            raise ValueError(
                f"{path}, {unit} {lines[i]}: expected {grid.shape[1]} cells but found {len(cells)}. {remedy}"
            )
        grid[i] = cells
    table = Table(path, None, list(grid.T), lines, unit, last_line=last_line)
    if has_header:
        table.take_header()
    return table


def split_lines(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line."""
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    separator = declared[1] if declared else _find_separator(text)
    lines: Iterator[str] = (match[0] for match in re.finditer(r".*\n|.+", text))
    if separator == " ":
        lines = (re.sub(r"^# +", "#", line.strip()) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if not (declared and reader.line_num == 1):
                yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote.") from None


def _find_separator(text: str) -> str:
    """The separator of the last rows. A comma comes late, since it may be the decimal mark."""
    last = [line for line in text.rstrip().rsplit("\n", 20)[-20:] if line.strip() and line[0] != "#"]
    last = [re.sub(r'"[^"]*"', "0", line) for line in last]
    for separator in "\t;|,":
        if 2 * sum(separator in line for line in last) > len(last):
            return separator
    spaced = sum(len(words := line.split()) > 1 and is_number(words[-1]) for line in last)
    return " " if 2 * spaced > len(last) else ","


def _count_titles(rows: list[str]) -> int:
    """The number of rows above the header, or above the data if there is none."""
    width = rows[-1].count(_JOIN) + 1
    for i, row in enumerate(rows[:-1]):
        cells, below = row.split(_JOIN), rows[i + 1].split(_JOIN)
        if row.startswith("#"):
            is_title = len(cells) != len(below) or below[0].startswith("#") or (width > 1 and not any(cells[1:]))
        elif has_thousands(",".join(cells)):
            is_title = False
        elif width == 1:
            is_title = not (is_number(row) or is_number(below[0])) and is_number(rows[min(i + 3, len(rows) - 1)])
        else:
            is_detail = width > 3 and not any(cells[2:]) and not any(map(is_number, below[2:]))  # "Exported, 1 May"
            is_title = bool(cells[0]) and not is_number(cells[0]) and (is_detail or not any(cells[1:]))
            if width == 2 and (LABELS.is_usual(cells[0]) or COUNTS.is_usual(cells[0])):
                is_title = False  # a heading beside an unnamed index
        if not is_title:
            return i
    return len(rows) - 1


def _drop_empty_margins(rows: list[str]) -> list[str]:
    left = min(len(row) - len(row.lstrip(_JOIN)) for row in rows)
    width = max(row.rstrip(_JOIN).count(_JOIN) + 1 for row in rows)
    if left == 0 and all(row.count(_JOIN) < width for row in rows):
        return rows
    return [_JOIN.join(row.split(_JOIN)[left:width]) for row in rows]


def _is_header(first: list[str], second: list[str] | None = None) -> bool:
    if second is None:
        return not any(map(is_number, first))
    if len(first) == len(second) - 1 and not any(map(is_number, first)):
        return True
    words = [a for a, b in zip(first, second, strict=False) if is_number(b) and not is_number(a)]
    words = [word for word in words if not has_thousands(word)]
    # A faulty cell in a first row of data must not turn that row into a header.
    if any(is_number(cell) and not _INTEGER.fullmatch(cell) and "%" not in cell for cell in first):
        return False
    return bool(words) or (first[0] == "" and second[0] != "")


def settle_header(table: Table) -> None:
    """Find the header of a table of scores where its headings are numbers, and refuse a second header."""
    if table.header is None and len(table) > 1:
        _take_numbered_header(table)
    _refuse_second_header(table)
    if table.header and table.header[1:6] == ["actual", "predicted", "error", "distribution", ""]:
        # Weka stars the top class, and writes a label as `2:dog`, counting from 1.
        table.header = ["label", *(f"prob_{k + 1}" for k in range(len(table.header) - 4))]
        labels = np.array([cell.partition(":")[0] for cell in table.column(1)], object)
        table.columns = [labels, *(np.strings.lstrip(column, "*") for column in table.columns[4:])]


def _refuse_second_header(table: Table) -> None:
    numeric = [j for j, cell in enumerate(table.cells(-1)) if is_number(cell)]

    def is_heading(row: int) -> bool:
        cells = table.cells(row)
        above = [cells[j] for j in numeric if cells[j]]
        if table.header and len(set(table.header)) < len(table.header) - 1 and "" in cells and _is_run(above):
            return True  # pandas writes 0, 1, 2 under prob, prob, prob
        return sum(map(is_word, above)) > 1 and not any(map(is_number, above))

    first = 0 if table.header else 1
    found = [first] if len(table) > first + 1 and is_heading(first) else []
    found += [
        i for i in np.flatnonzero(table.columns[-1] == table.names[-1]).tolist() if table.cells(i) == table.header
    ]
    if found:
        raise ValueError(
            f"{table.path}, {table.place(found[0])} is a second header row. Keep one header row, with one "
            "heading for each class's column of scores."
        )


def _is_run(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(str.isdecimal, cells)) and is_run([int(cell) for cell in cells])


def _take_numbered_header(table: Table) -> None:
    """Make a first row such as `0,1,2`, the default column names of pandas, the header."""
    pairs = [(a, b) for a, b in zip(table.cells(0), table.cells(1), strict=True) if is_number(a) or is_number(b)]
    first, words = [a for a, _ in pairs], [cell for cell in table.cells(0) if not is_number(cell)]
    if not first or not all(_INTEGER.fullmatch(cell) for cell in first):
        return
    integers_below = any(_INTEGER.fullmatch(below) for _, below in pairs)
    if any(is_identifier(word) or LABELS.is_usual(word) for word in words) and not integers_below:
        return table.take_header()
    if words and integers_below:
        return
    if not _is_run(first):
        if not integers_below and len(set(first)) == len(first) > 2:
            raise ValueError(
                f"{table.path}, {table.place(0)}: these whole numbers could be column names or logits. "
                "Remove the line if they are names; otherwise add a header such as logit_0,logit_1,..."
            )
        return
    if integers_below or (len(first) == 2 and abs(sum(as_number(b) for _, b in pairs if is_number(b)) - 1) < 1e-3):
        warnings.warn(
            f"Took {table.place(0)} of {table.path} for column names. If it is data, add a header above it.",
            stacklevel=2,
        )
    table.take_header()
