"""Reading back the text, CSV and JSON that `set_files` writes."""

import csv
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tacp_torch.files.names import LOGITS, plain
from tacp_torch.files.table import is_fraction
from tacp_torch.files.text import read_text

_START = 4096  # bytes, by which a file of sets is known
_TEXT = r'"(?:[^"\\]|\\.)*"|[^,{}"]+'
_LINE = re.compile(rf"(\d+)(?: ({_TEXT}))?: \{{((?:(?:{_TEXT})(?:, (?:{_TEXT}))*)?)\}}[^{{}}]*")
_FIRST_LINE = re.compile(rf"\s*\d+(?: (?:{_TEXT}))?: \{{")
_HEADER = re.compile(r'^(?:.*[,;\t|])?[" ]*set[" ]*(?:[,;\t|].*)?$', re.IGNORECASE | re.MULTILINE)
_OURS = ("row", "size", "set", "label", "covered", "accepted")
_AGAIN = "Mend that line, or run `tacp predict` again."


class ServedSets(NamedTuple):
    """A file of N sets, in the order in which they were written.

    Attributes:
        lists: Each set's positions and names. If `all_text`, the format writes the two alike.
        columns: The N cells under each other heading, such as those of identifiers and labels.
        alpha: That of the predictor that made them, if the format has it.
    """

    lists: list[list[Any]]
    columns: dict[str, list[str]]
    all_text: bool = False
    alpha: float | None = None


def read_sets(path: Path) -> ServedSets | None:
    """The sets in `path`, whatever its name ends in; or None if it holds something else."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(_START).lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\0", b"").decode("latin-1")
    start = start.replace("\r", "\n")
    if _FIRST_LINE.match(start):
        return _from_text(path)
    if re.match(r'\s*\{\s*"', start) and re.search(r'"(avg_size|sets)"\s*:', start):
        return _from_json(path)
    header = _HEADER.search(start)
    if header and re.search(r'[,;\t|\n][" ]*\[', start[header.end() :]):
        return _from_csv(path)
    return None


def _from_text(path: Path) -> ServedSets:
    lists, numbers, ids = [], [], []
    for number, line in enumerate(read_text(path, guess=True).split("\n"), 1):
        if not line.strip():
            continue
        found = _LINE.fullmatch(line.strip())
        if found is None:
            raise ValueError(f"{path}, line {number} is no set such as `0: {{cat, dog}}`. {_AGAIN}")
        try:
            lists.append([_unquoted(label) for label in re.findall(rf"(?:^|, )({_TEXT})", found[3])])
            ids.append(_unquoted(found[2] or ""))
        except json.JSONDecodeError:
            raise ValueError(f"{path}, line {number} has a faulty name in quotes. {_AGAIN}") from None
        numbers.append(found[1])
    columns = {"row": numbers}
    if any(ids):
        columns["id"] = ids
    return _in_order(ServedSets(lists, columns, all_text=True))


def _unquoted(text: str) -> str:
    return json.loads(text) if text.startswith('"') else text


def _from_json(path: Path) -> ServedSets | None:
    try:
        content = json.loads(read_text(path, guess=True))
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":  # JSON Lines, which hold logits
            return None
        raise ValueError(f"{path}, line {error.lineno} is cut short or damaged. {_AGAIN}") from None
    lists = content.get("sets")
    if any(map(LOGITS.is_usual, content)):  # a log of both, which is audited by its logits
        return None
    if not isinstance(lists, list) or not all(isinstance(members, list) for members in lists):
        return None
    columns = {"row": [str(row) for row in range(len(lists))]}
    for key, cells in content.items():
        if key != "sets" and isinstance(cells, list):
            if len(cells) != len(lists):
                raise ValueError(f"{path} has {len(cells):,} {key!r} for {len(lists):,} sets. Give one for each.")
            heading = content.get("id_key", "id") if key == "ids" else key
            columns[heading] = ["" if cell is None else str(cell) for cell in cells]
    alpha = content.get("alpha")
    return ServedSets(lists, columns, alpha=alpha if isinstance(alpha, float) else None)


def _from_csv(path: Path) -> ServedSets | None:
    header, numbered = _rows_of_csv(path)
    is_ours = {"row", "size"} <= set(map(plain, header))
    if not numbered or (not is_ours and sum(map(is_fraction, numbered[0][1])) > 1):  # a table of logits with its sets
        return None
    place = [plain(heading) for heading in header].index("set")
    lists = []
    for line, cells in numbered:
        if len(cells) != len(header):
            raise ValueError(f"{path}, line {line}: expected {len(header)} cells but found {len(cells)}. {_AGAIN}")
        lists.append(_list_in(cells[place], f"{path}, line {line}"))
    columns = {}
    for j, heading in enumerate(header):
        if heading and j != place:
            own = plain(heading) if plain(heading) in _OURS else _without_apostrophes(heading)
            columns[own] = [_without_apostrophes(cells[j]) for _, cells in numbered]
    return _in_order(ServedSets(lists, columns))


def _rows_of_csv(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The headings, and each later row with its line. Names hold any separator, so the header alone tells which."""
    text = read_text(path, guess=True)
    header = _HEADER.search(text)
    if header is None:
        raise ValueError(f"{path} has no column 'set'. Run `tacp predict` again.")
    beside = re.search(r'([,;\t|])[" ]*set\b|\bset[" ]*([,;\t|])', header[0], re.IGNORECASE)
    separator = "," if beside is None else beside[1] or beside[2]
    above = text.count("\n", 0, header.start())
    reader = csv.reader(io.StringIO(text[header.start() :]), delimiter=separator, skipinitialspace=True)
    limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))  # one set may list every class
    try:
        rows = [(above + reader.line_num, cells) for cells in reader if any(map(str.strip, cells))]
    finally:
        csv.field_size_limit(limit)
    return [heading.strip() for heading in rows[0][1]], rows[1:]


def _list_in(cell: str, where: str) -> list[Any]:
    try:
        members = json.loads(cell)
    except json.JSONDecodeError:
        members = None
    if not isinstance(members, list):
        raise ValueError(f'{where}: expected a set such as ["cat", "dog"] but found {cell[:40]!r}. {_AGAIN}')
    return members


def _without_apostrophes(cell: str) -> str:
    """Less those that kept a spreadsheet from finding a formula."""
    return re.sub(r"""(^|[;\t\n])'(?=[\s"]*[-+=@])""", r"\1", cell)


def _in_order(served: ServedSets) -> ServedSets:
    """By the rows' numbers, so that a file that somebody has sorted still pairs with a list of labels."""
    numbers = [cell.strip() for cell in served.columns.get("row", ())]
    if not numbers or not all(map(str.isdecimal, numbers)) or len(set(numbers)) < len(numbers):
        return served
    order = sorted(range(len(numbers)), key=lambda row: int(numbers[row]))

    def ordered(cells: Sequence[Any]) -> list[Any]:
        return [cells[row] for row in order]

    columns = {heading: ordered(cells) for heading, cells in served.columns.items()}
    return served._replace(lists=ordered(served.lists), columns=columns)
