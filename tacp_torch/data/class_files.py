"""Files with one entry per class, read before the number of classes is known."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from tacp_torch.files import values
from tacp_torch.files.arrays import open_arrays
from tacp_torch.files.text import read_lines


def read_class_names(path: Path) -> tuple[str, ...]:
    """Names from a text file with one per line, a JSON list, or `class_names` in a file of arrays."""
    entries = _entries(path, "class_names")
    return values.as_names(entries, str(path), len(entries))


def read_class_counts(path: Path, names: Sequence[str] | None = None) -> Tensor:
    """Counts from text with one per line, a JSON list or object, or `class_counts` in a file of arrays."""
    entries = _entries(path, "class_counts")
    if isinstance(entries, list) and all(isinstance(entry, str) for entry in entries):
        if wrong := [entry for entry in entries if not entry.isdecimal()]:
            raise ValueError(f"{path} has {wrong[0][:40]!r}. Write one whole number per line and nothing else.")
        entries = [int(entry) for entry in entries]
    return values.as_counts(entries, str(path), len(names or entries), names)


def _entries(path: Path, key: str) -> Any:
    arrays = open_arrays(path)
    if arrays is None:
        entries = read_lines(path)
    elif key in arrays or len(arrays) == 1:
        entries = arrays.get(key, next(iter(arrays.values())))()
    else:
        raise ValueError(f"{path} has several arrays and none is named {key!r}. Save it under that name.")
    if not isinstance(entries, list | dict) and getattr(entries, "ndim", 0) != 1:
        raise ValueError(f"{path} does not hold a list. Give one entry per class.")
    return entries
