"""Tables whose cells have types: Parquet, JSON Lines, and JSON lists of objects.

A column of lists becomes the columns `logits_0`, `logits_1`, ..., and a column of objects `probs_cat`, `probs_dog`,
so that they are read as a CSV with those headings would be.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tacp_torch.files.names import LOGITS
from tacp_torch.files.table import Table, reading
from tacp_torch.support.extras import require

Columns = Iterator[tuple[str, np.ndarray]]


def read_parquet(path: Path) -> Table:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    if int(arrow.__version__.partition(".")[0]) < 16:  # old releases unpickle the types that a file declares
        raise ImportError(f"Parquet needs pyarrow 16 or later, not {arrow.__version__}. Run `pip install -U pyarrow`.")
    with reading(path), path.open("rb") as file:
        content = parquet.ParquetFile(file).read()
    names = [re.sub(r"^__index_level_\d+__$", "", name) for name in content.column_names]  # the index of pandas
    pairs = zip(names, content.columns, strict=True) if content.num_rows else ()
    return _table(path, [part for name, column in pairs for part in _from_arrow(arrow, name, column, path)], None)


def _from_arrow(arrow: Any, name: str, column: Any, path: Path) -> Columns:
    def is_numeric(array: Any) -> bool:
        return not array.null_count and (arrow.types.is_floating(array.type) or arrow.types.is_integer(array.type))

    array = column.combine_chunks()
    array = getattr(array, "storage", array)  # a tensor column is stored as lists
    if is_numeric(array):
        yield name, array.to_numpy(zero_copy_only=False)
        return
    if isinstance(array, arrow.ListArray | arrow.LargeListArray | arrow.FixedSizeListArray) and not array.null_count:
        widths = np.unique(array.value_lengths().to_numpy())
        if len(widths) == 1 and widths[0] > 1 and is_numeric(array.values):
            matrix = array.flatten().to_numpy(zero_copy_only=False).reshape(len(array), -1)
            yield from ((f"{name}_{k}", values) for k, values in enumerate(matrix.T))
            return
    if arrow.types.is_temporal(array.type) and not arrow.types.is_duration(array.type):
        array = array.cast(arrow.string())
    cells = array.to_pylist()
    if arrow.types.is_map(array.type):
        cells = [None if cell is None else dict(cell) for cell in cells]
    yield from _flatten(name, cells, path)


def is_json_lines(path: Path, text: str) -> bool:
    """Whether the file is named so, or has a JSON object on each of its first two lines."""
    if path.suffix.lower() in (".jsonl", ".ndjson"):
        return True
    return re.match(r'\s*\{\s*"[^\n]*\}[ \t]*\n\s*\{', text) is not None


def read_json_lines(path: Path, text: str) -> Table:
    if re.match(r"\s*\[\s*\n", text):
        raise ValueError(f"{path} holds one JSON list, not an object on each line. End its name with .json.")
    lines, records = [], []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line, object_pairs_hook=_object, strict=False)
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"{path}, line {number} is not valid JSON ({getattr(error, 'msg', error)}). Write one whole object "
                "on each line, or if the file is cut short save it again."
            ) from None
        lines.append(number)
        records.append(record if isinstance(record, dict) else {"value": record})
    return table_of_records(path, records, lines)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(content := dict(pairs)) < len(pairs):
        raise ValueError("an object has a key twice")
    return content


def table_of_records(path: Path, records: list[dict[str, Any]], lines: list[int] | None = None) -> Table:
    return _table(path, list(_flatten("", records, path)) if records else [], lines)


def _table(path: Path, columns: list[tuple[str, np.ndarray]], lines: list[int] | None) -> Table:
    if not columns:
        raise ValueError(f"{path} has no rows. Save it again.")
    header, arrays = [name.strip() for name, _ in columns], [array for _, array in columns]
    return (
        Table(path, header, arrays, lines)
        if lines
        else Table(path, header, arrays, range(1, len(arrays[0]) + 1), "row")
    )


def _flatten(name: str, cells: list[Any], path: Path, depth: int = 0) -> Columns:
    """The plain columns that a column of Python values amounts to."""
    kinds = {type(cell) for cell in cells}
    if kinds <= {int, float}:
        array = np.array(cells)
        if array.dtype.kind == ("f" if float in kinds else "i"):  # longer whole numbers stay text
            yield name, array
            return
    if depth < 3 and kinds - {type(None)} == {dict}:
        for key in dict.fromkeys(key for cell in cells for key in cell or ()):
            inner = [(cell or {}).get(key) for cell in cells]
            yield from _flatten(f"{name}_{key}" if name else str(key), inner, path, depth + 1)
        return
    if depth < 3 and list in kinds:
        widths = [len(cell) if isinstance(cell, list) else 0 for cell in cells]
        if len(set(widths)) == 1 and widths[0]:
            for k, inner_cells in enumerate(zip(*cells, strict=True)):
                yield from _flatten(f"{name}_{k}" if widths[0] > 1 else name, list(inner_cells), path, depth + 1)
            return
        if LOGITS.is_usual(name) and any(widths):
            row = next(i for i, width in enumerate(widths) if width != widths[0])
            raise ValueError(
                f"{path}: {name!r} has {widths[0]} values in row 1 but {widths[row]} in row {row + 1}. "
                "Every row needs a score for every class."
            )
    texts = ["" if cell is None else "<bytes>" if isinstance(cell, bytes) else str(cell) for cell in cells]
    yield name, np.array(texts, object)
