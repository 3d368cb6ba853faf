"""Files with one entry per class, read before the number of classes is known."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from tacp_torch.files import values
from tacp_torch.files.matching import matched_counts
from tacp_torch.files.names import COUNTS, NAMES
from tacp_torch.files.side_files import Found, read_per_class


def read_class_names(path: Path, *, key: str | None = None) -> tuple[str, ...]:
    """Names from any file that `read_outputs` takes as `class_names`."""
    found = read_per_class(path, NAMES, key, None)
    return values.as_names(found.value, found.where, _length(found))


def read_class_counts(path: Path, names: Sequence[str] | None = None, *, key: str | None = None) -> Tensor:
    """Counts from a file that `read_outputs` takes as `counts`. Without `names`, it must list the last class."""
    found = read_per_class(path, COUNTS, key, len(names) if names else None)
    classes = len(names) if names else _length(found)
    if not names and isinstance(found.value, Mapping) and all(str(owner).isdecimal() for owner in found.value):
        last = max(map(int, found.value), default=0)
        classes = last + 1 if last < 10**7 else classes  # a number beyond that is no class, and is refused as such
    return matched_counts(found, values.Classes(classes, names))


def read_class_order(path: Path, classes: int, names: Sequence[str] | None = None) -> Tensor:
    """The class of each of a model's outputs, `[K]`, from a file with one class number or name for each."""
    found = read_per_class(path, NAMES, None, classes)
    listed = found.value
    if isinstance(listed, list) and all(re.fullmatch(r"[\d\s,;\[\]]+", str(line)) for line in listed):
        listed = re.findall(r"\d+", " ".join(map(str, listed)))  # as `print` writes a list or an array
    entries = values.as_names(listed, found.where, classes)
    numbers = {name: number for number, name in enumerate(names or ())}
    if set(entries) != set(numbers):
        numbers = {str(number): number for number in range(classes)}
        entries = tuple(_as_whole_number(entry) for entry in entries)
    if absent := [name for name in numbers if name not in entries]:
        raise ValueError(
            f"{path} gives no output to class {absent[0]}. List every class once, all by name or all by their numbers "
            "from 0, in the order of the model's outputs."
        )
    return torch.tensor([numbers[entry] for entry in entries], device="cpu")


def _as_whole_number(text: str) -> str:
    """`text` as plain digits if it is a whole number, which `np.savetxt` writes as 8.6e+01."""
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return text


def _length(found: Found) -> int:
    if not isinstance(found.value, list | tuple | Mapping) and getattr(found.value, "ndim", 0) == 0:
        raise ValueError(f"{found.where} does not hold a list. Give one entry per class.")
    return max(getattr(found.value, "shape", [len(found.value)]))
