"""Labels, counts and class names that come in files of their own."""

import re
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from tacp_torch.files.arrays import Arrays, open_file, open_unless_text
from tacp_torch.files.blanks import parse_labels, with_blank_lines, without_nulls
from tacp_torch.files.joining import Columns, Link, find_links, join
from tacp_torch.files.labels import may_be_labels, pick_labels
from tacp_torch.files.names import COUNTS, LABELS, NAMES, Role, is_identifier, is_row_id, is_truth, plain
from tacp_torch.files.one_hot import find_one_hot, from_columns, from_flags, is_one_hot
from tacp_torch.files.table import Table, counts_rows, is_number, without_zero_decimals
from tacp_torch.files.text import read_text
from tacp_torch.files.values import Found, as_column, as_names, as_texts, parse_cells


def read_array(arrays: Arrays, role: Role, key: str | None, path: Path) -> Found:
    """The array that `key` picks, or else the one with a usual name, or else the only one."""
    names = list(arrays)
    if key is not None and names == [""]:
        raise ValueError(f"{path} holds one array without a name. Leave out {role.option}.")
    name = find_labels(arrays, path) if role is LABELS and key is None else role.find(names, key, path)
    if name is None and len(names) != 1:
        raise ValueError(f"{path} has no {role.what} under a usual name. {role.choices(names)}")
    name = names[0] if name is None else name
    found = Found(arrays[name](), f"{name!r} in {path}" if name else str(path), name)
    if role is LABELS:
        return from_flags(found._replace(value=without_nulls(found.value)))
    return found


def find_labels(arrays: Arrays, path: Path) -> str | None:
    """The name of the array of true labels."""
    usual = LABELS.find(list(arrays), None, path)
    candidates = vectors(arrays, may_be_labels, None) if any(is_truth(name) for name in arrays if name != usual) else {}
    if usual is not None and usual not in candidates:
        return usual
    return pick_labels({n: c for n, c in candidates.items() if not usual or len(c) == len(candidates[usual])}, path)


def vectors(arrays: Arrays, wanted: Callable[[str], bool], rows: int | None) -> dict[str, list[str]]:
    """As text, those arrays of `wanted` names that hold `rows` words or whole numbers."""
    found = {}
    for name in filter(wanted, arrays):
        try:
            value = without_nulls(arrays[name]())
            array = as_column(value, name, len(value) if rows is None else rows, "entries")
        except (ValueError, TypeError):  # nobody asked for this array, so it may be anything
            continue
        if len(array) and (array.dtype.kind != "f" or np.array_equal(array, array.round(), equal_nan=True)):
            found[name] = as_texts(array)
    return found


def read_labels(path: Path, key: str | None, main: Path, rows: int, headings: Sequence[str], ours: Columns) -> Found:
    """The labels in `path`, in the order of the `rows` of `main`, which has these `headings` and the keys `ours`."""
    content = open_file(path)
    if not isinstance(content, Table):
        found = read_array(content, LABELS, key, path)
        found = found._replace(class_names=_names_beside(content, found, path))
        links = find_links(ours, vectors(content, lambda name: is_identifier(name) and name != found.name, None))
    elif cells := _laid_out_as_a_row(content, key, rows):
        return Found(parse_labels(cells, str(path), headings), str(path))
    else:
        _settle_header(content, LABELS, key, rows, {plain(name) for name in ours})
        found, links = _labels_of_table(with_blank_lines(content, rows), key, rows, headings, ours)
    if not links:
        return found
    labels = as_column(found.value, found.where, len(links[0].theirs), "labels")
    joined = join(links, as_texts(labels), path, main)
    if joined is None:
        return found
    keys = (*joined[1], *(link.name for link in links if not link.missing and len({*link.ours}) == rows))
    return found._replace(value=labels[joined[0]], joined_on=", ".join(joined[1]), keys=keys)


def _labels_of_table(
    table: Table, key: str | None, rows: int, headings: Sequence[str], ours: Columns
) -> tuple[Found, list[Link]]:
    names, where = table.names, str(table.path)
    free = [j for j in range(len(names)) if not indexes_rows(table, j)]
    named = {j for j in free if may_be_labels(names[j])} if key is None else {keyed_column(table, LABELS, key)}
    flags = find_one_hot(table, free, headings)
    taken = {*named, *flags} if is_one_hot(flags) else named
    others = table.discrete_columns(j for j in range(len(names)) if j not in taken)
    links = find_links(ours, {names[j]: table.column(j) for j in others})
    if named:  # one of three one-hot columns is never the labels, whatever it is called
        by_flags = named <= {*flags} and len(flags) > 2 and is_one_hot(flags)
    else:
        by_flags = len(flags) > max(1, len(free) / 2) or is_one_hot(flags)
    if by_flags:
        return from_columns(table, flags), links
    j = _pick_column(table, LABELS, key, rows, {link.their_name for link in links})
    found = Found(parse_labels(table.column(j), where, headings), where, names[j] if table.header else "")
    return found, [link for link in links if link.their_name != names[j]]


def read_per_class(path: Path, role: Role, key: str | None, classes: int | None) -> Found:
    """Counts or names, as a sequence or keyed by class. The number of `classes` may not be known yet."""
    where = str(path)
    if role is NAMES and key is None and path.suffix.lower() not in (".csv", ".tsv", ".jsonl", ".ndjson"):
        content = open_unless_text(path)
        if content is None:  # names may hold commas
            return Found([name for line in read_text(path, guess=True).split("\n") if (name := line.strip())], where)
    else:
        content = open_file(path)
    if not isinstance(content, Table):
        found = read_array(content, role, key, path)
        return found._replace(class_names=_names_beside(content, found, path))

    owners: list[str] | None
    names: list[str] = []
    if cells := _laid_out_as_a_row(content, key, classes or 2):
        owners = content.header[-len(cells) :] if content.header and role is COUNTS else None
    else:
        _settle_header(content, role, key, classes, ())
        column = _pick_column(content, role, key, classes, ())
        cells, owners = content.column(column), _owners(content, role, column)
        if role is not NAMES and (texts := [j for j in content.text_columns() if j != column]):
            names = content.column(texts[0])
    entries = cells if role is NAMES else parse_cells(cells, where).tolist()
    if owners is None:
        return Found(entries, where)
    if len(set(owners)) < len(owners):
        cause = "a row without a class" if "" in owners else "a class twice"
        raise ValueError(f"{path} has {cause}. Give one row per class, and no decimal commas or thousands separators.")
    return Found(dict(zip(owners, entries, strict=True)), where, class_names=tuple(names))


def _names_beside(arrays: Arrays, found: Found, path: Path) -> tuple[str, ...]:
    """The class names that a file of labels or counts holds too, if any."""
    try:
        name = NAMES.find([name for name in arrays if name != found.name], None, path)
        if name is None:
            return ()
        names = arrays[name]()
        return as_names(names, name, len(names))
    except (ValueError, TypeError):  # nobody asked for this array, so it may be anything
        return ()


def keyed_column(table: Table, role: Role, key: str) -> int:
    """The column that `key` names, by its heading or its position."""
    column = table.position(key)
    if column is None:
        raise ValueError(f"{table.path} has no {key!r}. {role.choices(table.names)}")
    if table.names.count(key) > 1:
        raise ValueError(f"{table.path} has more than one column {key!r}. Give its position with {role.option}.")
    return column


def indexes_rows(table: Table, j: int) -> bool:
    """Whether column `j` is an index, by its name or because it comes first and counts the rows."""
    if table.header and is_row_id(table.header[j]):
        return all(cell.isdecimal() or not is_number(cell) or cell.endswith(".0") for cell in table.column(j))
    return j == 0 and len(table) >= 3 and len(table.names) > 1 and counts_rows(table.column(0))


def _laid_out_as_a_row(table: Table, key: str | None, length: int) -> list[str] | None:
    if len(table) > 1 or not len(table.names) >= length > 1 or key is not None:
        return None
    cells, header = table.cells(0), table.header
    return cells[int(len(cells) > length and header is not None and is_row_id(header[0])) :]


def _settle_header(table: Table, role: Role, key: str | None, length: int | None, shared: Collection[str]) -> None:
    """Take a first row for the header if it has usual or `shared` names, or is the `0` that pandas writes."""
    if table.header is not None:
        return
    first = table.cells(0)
    words = [plain(cell) for cell in first if re.fullmatch(r"[^\d./]+", cell)]
    one_too_many = length is not None and len(table) == length + 1
    if (
        any(role.is_usual(cell) or LABELS.is_usual(cell) for cell in first)
        or (key is not None and key in first and not is_number(key))
        or (one_too_many and any(map(is_truth, first)))
        or (role is LABELS and len(first) > 1 and any(is_identifier(word) or word in shared for word in words))
    ):
        table.take_header()
    elif one_too_many and first == [str(j) for j in range(len(first))]:
        warnings.warn(
            f"{table.path} has one row too many, so its first, {','.join(first)}, was taken for a pandas header. "
            "Name the column to make that certain.",
            stacklevel=2,
        )
        table.take_header()


def _pick_column(table: Table, role: Role, key: str | None, length: int | None, keys: Collection[str]) -> int:
    """The column that holds `role`. Those named in `keys` identify the rows."""
    names = table.names
    if key is not None:
        return keyed_column(table, role, key)
    if len(names) == 1:
        _check_lone_heading(table, role, length)
        return 0
    if role is LABELS:
        name = pick_labels({n: table.column(j) for j, n in enumerate(names) if may_be_labels(n)}, table.path)
    else:
        name = role.find(names, None, table.path)
    if name is not None:
        return keyed_column(table, role, name)
    rest = [j for j in range(len(names)) if not indexes_rows(table, j)]
    if role is LABELS and len(rest) > 1:
        rest = [j for j in rest if names[j] not in keys and not is_identifier(names[j])]
    if len(rest) > 1:
        texts = table.text_columns()
        rest = [j for j in rest if (j in texts) == (role is NAMES)]
    if role is COUNTS and len(names) == 2 and (table.header is None or LABELS.is_usual(names[0])):
        rest = [1]  # a class, then its count
    if len(rest) != 1:
        raise ValueError(f"Cannot tell which column of {table.path} to read. {role.choices(names)}")
    return rest[0]


def _check_lone_heading(table: Table, role: Role, length: int | None) -> None:
    if table.header is None:
        return
    heading = table.header[0]
    if is_row_id(heading):
        raise ValueError(f"{table.path} has only a column of row identifiers. {role.choices([heading])}")
    if length is not None and len(table) == length - 1 and not role.is_usual(heading):
        raise ValueError(
            f"{table.path} has {length - 1} of {length} {role.what} below {heading[:40]!r}. "
            "Write that as a plain number, or if it is a heading add the missing row."
        )


def _owners(table: Table, role: Role, column: int) -> list[str] | None:
    """The cells of the column, if any, that says which class each count or name belongs to."""
    names, texts = table.names, table.text_columns()
    others = [j for j in range(len(names)) if j != column]
    # A column of classes says more than a row index does.
    owners = sorted((j for j in others if LABELS.is_usual(names[j]) or j in texts), key=texts.__contains__)
    owners += [j for j in others if indexes_rows(table, j)]
    if role is NAMES:
        owners = [j for j in owners if j not in texts]
    elif len(names) == 2:
        owners = others
    return [without_zero_decimals(cell) for cell in table.column(owners[0])] if owners else None
