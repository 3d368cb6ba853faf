"""What the columns of a text table mean: classes, labels, counts, names or row identifiers."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from tacp_torch.files.names import COUNTS, LABELS, LOGITS, NAMES, Role, is_row_id, listing, plain
from tacp_torch.files.text import Table, is_number, take_numbered_header

_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,' \u00a0\u202f]\d{3})+")


@dataclass
class Matrix:
    """The class columns of a table, with their common name, and its other columns of use."""

    values: np.ndarray
    name: str
    headings: list[str] | None
    labels: list[str] | None
    ids: list[str] | None

    @property
    def class_names(self) -> tuple[str, ...] | None:
        """The headings without their common prefix, unless they only number the classes."""
        prefix = "^" + re.escape(self.name) + r"[\W_]*" if self.name else "^"
        names = tuple(re.sub(prefix, "", heading, flags=re.IGNORECASE) for heading in self.headings or ())
        stems = {re.sub(r"\d+\W*$", "", name) for name in names}
        return names if len(stems) > 1 and all(name and "\ufffd" not in name for name in names) else None


def read_matrix(table: Table, role: Role, key: str | None, labels_key: str | None) -> Matrix:
    """Split `table` into one column per class, the labels and the row identifiers."""
    take_numbered_header(table)
    names = table.names
    label = _find_column(table, LABELS, labels_key)
    if label != 0 and re.fullmatch(r"(grand_)?totals?|sum|mean|average", plain(table.cells(-1)[0])):
        raise ValueError(f"{table.path}, line {table.lines[-1]} is a summary, not an example. Remove it.")
    others = [j for j in range(len(names)) if j != label]
    ids = [j for j in others if _identifies_rows(table, j)]
    others = [j for j in others if j not in ids]
    name, columns = _numbered_columns(table, others, role, key)
    if columns:
        unused = [names[j] for j in sorted({*others} - {*columns}) if not _is_text(table, j)]
        if unused and key is None:
            warnings.warn(f"Left out these columns of {table.path}: {listing(unused)}.", stacklevel=2)
        values = table.numbers(columns)
    else:
        columns = [j for j in others if not _is_text(table, j)]
        if not columns:
            raise ValueError(f"{table.path} has no columns of numbers. Save one column per class.")
        values = table.numbers(columns)
        _refuse_stray_integers(table, columns, values)
    return Matrix(
        values,
        name,
        [names[j] for j in columns] if table.header else None,
        None if label is None else table.column(label),
        table.column(ids[0]) if ids else None,
    )


def read_vector(table: Table, role: Role, key: str | None, length: int) -> tuple[list[str], list[str] | None]:
    """The cells of the column that holds `role`, and of the column, if any, that says whose they are."""
    if len(table.rows) == 1 and len(table.names) >= length > 1 and key is None:  # laid out as a row
        cells, header = table.cells(0), table.header
        skip = int(len(cells) == length + 1 and header is not None and is_row_id(header[0]))
        return cells[skip:], header[skip:] if header and role is COUNTS else None
    if table.header is None and _has_unmarked_header(table, role, length):
        table = Table(table.path, table.cells(0), table.rows[1:], table.lines[1:])
    names, width = table.names, len(table.names)
    if width == 1 and table.header and key is None:
        _check_lone_heading(table, role, length)
    column = 0 if width == 1 and key is None else _find_column(table, role, key)
    if column is None:
        rest = [j for j in range(width) if not _identifies_rows(table, j)]
        if len(rest) > 1:
            rest = [j for j in rest if _is_text(table, j) == (role is NAMES)]
        if role is COUNTS and width == 2 and (table.header is None or LABELS.is_usual(names[0])):
            rest = [1]  # a class, then its count
        if len(rest) != 1:
            raise ValueError(f"Cannot tell which column of {table.path} to read. {role.choices(names)}")
        column = rest[0]
    others = [j for j in range(width) if j != column]
    owners = [j for j in others if _identifies_rows(table, j)]
    if role is not LABELS:  # a column of classes says more than a row index does
        classes = [j for j in others if LABELS.is_usual(names[j]) or _is_text(table, j)]
        classes.sort(key=lambda j: _is_text(table, j))
        owners = classes + owners + (others if width == 2 else [])
    if role is NAMES:
        owners = [j for j in owners if j in classes or _identifies_rows(table, j)]
        owners = [j for j in owners if not _is_text(table, j)]
    whose = [re.sub(r"^(\d+)\.0+$", r"\1", cell) for cell in table.column(owners[0])] if owners else None
    return table.column(column), whose


def parse_cells(cells: list[str], where: str) -> np.ndarray:
    """A column of labels or counts as float64, or as strings if most cells are not numbers."""
    marked = [cell for cell in cells if not cell.isdecimal()]
    if marked and all(_THOUSANDS.fullmatch(cell) for cell in marked):
        three_decimals = len(marked) == len(cells) and all(cell.count(".") == 1 for cell in marked)
        if not three_decimals:
            raise ValueError(
                f"{where}: {marked[0]!r} could have a thousands separator or a decimal mark. "
                "Write whole numbers without separators."
            )
    wrong = [i for i, cell in enumerate(cells) if not is_number(cell)]
    if 2 * len(wrong) > len(cells):
        return np.array(cells)
    if wrong:
        raise ValueError(
            f"{where}: entry {wrong[0] + 1} is {cells[wrong[0]][:40]!r}, not a number. Write plain numbers."
        )
    return np.array([float(cell.replace(",", ".").replace("−", "-")) for cell in cells])


def _find_column(table: Table, role: Role, key: str | None) -> int | None:
    names = table.names
    if key is not None and key not in names and re.fullmatch(r"-?\d+", key) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    name = role.find(names, key, table.path)
    return None if name is None else names.index(name)


def _is_text(table: Table, j: int) -> bool:
    """Whether column `j` holds words, such as file names. A column of faulty numbers does not."""
    if is_number(table.cells(0)[j]):
        return False
    cells = table.column(j)
    faulty = re.compile(r"|#.*|n/?a|null|none|[-−+(=\"']*[\d.,]+\W*", re.IGNORECASE)
    return not any(map(is_number, cells)) and not all(faulty.fullmatch(cell) for cell in cells)


def _identifies_rows(table: Table, j: int) -> bool:
    if table.header and is_row_id(table.header[j]):
        cells = table.column(j)
        return all(cell.isdecimal() or not is_number(cell) or cell.endswith(".0") for cell in cells)
    if j > 0 or len(table.rows) < 3 or len(table.names) == 1:
        return False
    cells = table.column(0)
    return any(cells == [str(i) for i in range(start, start + len(cells))] for start in (0, 1))


def _check_lone_heading(table: Table, role: Role, length: int) -> None:
    heading = table.names[0]
    if is_row_id(heading):
        raise ValueError(f"{table.path} has only a column of row identifiers. {role.choices([heading])}")
    if len(table.rows) == length - 1 and not role.is_usual(heading):
        raise ValueError(
            f"{table.path} has {length - 1} of {length} {role.what} below {heading[:40]!r}. "
            "Write that as a plain number, or if it is a heading add the missing row."
        )


def _has_unmarked_header(table: Table, role: Role, length: int) -> bool:
    """Whether the first row is a heading over words, or the `0` that pandas writes over an unnamed column."""
    first = table.cells(0)
    if any(role.is_usual(cell) or LABELS.is_usual(cell) for cell in first):
        return True
    if len(table.rows) != length + 1 or first != [str(j) for j in range(len(first))]:
        return False
    warnings.warn(
        f"{table.path} has one row too many, so its first, {','.join(first)}, was taken for a pandas header. "
        "Name the column to make that certain.",
        stacklevel=2,
    )
    return True


def _numbered_columns(table: Table, columns: list[int], role: Role, key: str | None) -> tuple[str, list[int]]:
    """The stem and the columns, in class order, of a family such as logit_0, logit_1, ..."""
    names = table.header or []
    families: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for j in columns if names else []:
        if match := re.fullmatch(r"(.*?)[\W_]*(\d+)\W*", names[j]):
            families[plain(match[1])].append((int(match[2]), j))
    stems = [stem for stem, members in families.items() if len(members) > 1]
    if key is not None and plain(key) not in stems:  # such as p_cat, p_dog
        if chosen := [j for j in columns if names and names[j].startswith(key)]:
            return key, chosen
        raise ValueError(f"No columns of {table.path} start with {key!r}. {LOGITS.choices(table.names)}")
    stem = plain(key) if key is not None else role.find(stems, None, table.path)
    named = stem is not None
    if stem is None:
        stem = next((s for s in stems if s in ("", "class") or len(families[s]) == len(columns)), None)
    if stem is None:
        prefixes = [plain(names[j]).partition("_")[0] for j in columns if names]
        usual = role.find([p for p in dict.fromkeys(prefixes) if prefixes.count(p) > 1], None, table.path)
        return usual or "", [j for j, prefix in zip(columns, prefixes, strict=False) if prefix == usual]
    numbers, ordered = zip(*sorted(families[stem]), strict=True)
    if numbers[0] <= 1 and numbers == tuple(range(numbers[0], numbers[0] + len(numbers))):
        return stem, list(ordered)
    if named and numbers[0] <= 1:
        raise ValueError(f"The {stem!r} columns of {table.path} skip or repeat a number. Save one per class.")
    return stem, sorted(ordered)


def _refuse_stray_integers(table: Table, columns: list[int], values: np.ndarray) -> None:
    """Stop where a column of whole numbers among real ones may be labels or an index rather than a class."""
    whole = ((values == values.round()) & np.isfinite(values)).all(0)
    if len(values) < 4 or whole.all() or np.allclose(np.nan_to_num(values).clip(0, 2).sum(1), 1, atol=0.01):
        return
    stray = np.flatnonzero(whole & (values.max(0) > 0))  # a masked class is at or under 0 throughout
    if len(stray):
        name = table.names[columns[stray[0]]]
        raise ValueError(
            f"Column {name!r} of {table.path} holds only whole numbers, unlike the logits. "
            f"If it is the labels, pass --labels-key {name}; otherwise remove it or name it 'id'."
        )
