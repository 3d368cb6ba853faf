"""Gathering logits, labels, counts and names from one file or several."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from tacp_torch.files import values
from tacp_torch.files.arrays import Arrays, open_arrays
from tacp_torch.files.columns import Matrix, parse_cells, read_matrix, read_vector
from tacp_torch.files.names import COUNTS, LABELS, LOGITS, NAMES, PROBS, Role, says_probabilities
from tacp_torch.files.text import read_lines, read_table

File = str | os.PathLike[str]
T = TypeVar("T")


@dataclass(frozen=True)
class ModelOutputs:
    """A model's outputs on N examples of K classes.

    Attributes:
        logits: `[N, K]`, in the stored precision (float64 from text). Probabilities if `inputs` says so.
        inputs: "logits" or "probs", as `ConformalPredictor` takes it.
        labels: Int64 `[N]`.
        class_counts: The training set's counts (int64) or frequencies (floating-point), `[K]`.
        class_names: K names.

    >>> ModelOutputs(torch.zeros(5, 3)).to("meta").logits
    tensor(..., device='meta', size=(5, 3))
    """

    logits: Tensor
    inputs: str = "logits"
    labels: Tensor | None = None
    class_counts: Tensor | None = None
    class_names: tuple[str, ...] | None = None

    def to(self, device: torch.device | str) -> "ModelOutputs":
        """The same outputs on `device`. MPS has no float64, and gets float32 in its place."""

        def move(tensor: Tensor | None) -> Any:
            if tensor is not None and tensor.dtype == torch.float64 and torch.device(device).type == "mps":
                tensor = tensor.float()
            return None if tensor is None else tensor.to(device)

        return replace(self, logits=move(self.logits), labels=move(self.labels), class_counts=move(self.class_counts))


def read_outputs(
    file: File,
    *,
    labels: File | None = None,
    counts: File | None = None,
    class_names: File | None = None,
    logits_key: str | None = None,
    labels_key: str | None = None,
    counts_key: str | None = None,
    names_key: str | None = None,
    probs: bool = False,
    need_labels: bool = True,
    use_counts: bool = True,
) -> ModelOutputs:
    """Read the logits in `file`, and the rest from there too unless given a file of its own.

    A key picks an array or a column whose name is not a usual one. The values are probabilities if `probs` or
    their name says so. Without `need_labels`, missing or faulty labels give None; without `use_counts`,
    counts are not read. A file that cannot be read for certain raises `ValueError`, or `OSError` if it cannot
    be opened. The formats are listed in `docs/files.md`.
    """
    main = _Main(Path(file), PROBS if probs else LOGITS, logits_key, None if labels else labels_key)
    rows, classes = main.logits.shape

    def read(role: Role, own: File | None, key: str | None, convert: Callable[[Any, str], T]) -> T | None:
        if own is not None:
            return convert(*_read_own_file(Path(own), role, key, rows if role is LABELS else classes, main))
        try:
            found = main.find(role, key)
            return None if found is None else convert(*found)
        except ValueError as error:
            if key is not None or role is COUNTS or (role is LABELS and need_labels):
                raise
            warnings.warn(f"Going on without the {role.what}: {error}", stacklevel=3)
            return None

    names = read(NAMES, class_names, names_key, lambda v, where: values.as_names(v, where, classes))
    headed = main.matrix.class_names if main.matrix else None
    if names and headed and names != headed and sorted(names) == sorted(headed):
        raise ValueError(f"{class_names} and the header of {file} order the classes differently. Sort one.")
    names = names or headed
    known = names or main.headings
    y = read(LABELS, labels, labels_key, lambda v, where: values.as_labels(v, where, rows, classes, known))
    if y is None and need_labels:
        choices = f" {LABELS.choices(main.keys)}" if len(main.keys) > 1 else ""
        raise ValueError(f"{file} has no labels under a usual name. Give their file with --labels.{choices}")
    n = None
    if use_counts:
        n = read(COUNTS, counts, counts_key, lambda v, where: values.as_counts(v, where, classes, known))
    inputs = "probs" if probs or says_probabilities(main.name) else "logits"
    return ModelOutputs(main.logits, inputs, y, n, names)


class _Main:
    """The file that holds the logits."""

    def __init__(self, path: Path, role: Role, key: str | None, labels_key: str | None) -> None:
        self.path = path
        self.matrix: Matrix | None = None
        self.headings: list[str] | None = None
        arrays = open_arrays(path)
        if arrays is None:
            table = read_table(path)
            self.matrix = read_matrix(table, role, key, labels_key)
            self.name, self.keys = self.matrix.name, table.names
            self.logits = values.as_logits(self.matrix.values, str(path))
            if not all(heading.isdecimal() for heading in self.matrix.headings or ()):
                self.headings = self.matrix.headings
        else:
            self.name, self.keys = _pick(arrays, role, key, path), list(arrays)
            self.logits = values.as_logits(arrays.pop(self.name)(), _where(self.name, path))
        self.arrays = arrays or {}

    def find(self, role: Role, key: str | None) -> tuple[Any, str] | None:
        """What this file has for `role`, and its description."""
        if self.matrix is not None and self.matrix.labels is not None and role is LABELS:
            where = f"The label column of {self.path}"
            return parse_cells(self.matrix.labels, where), where
        if key is not None and not self.arrays:
            raise ValueError(f"{self.path} has no {role.what} for {role.option} to pick. Give their own file.")
        name = role.find(list(self.arrays), key, self.path)
        return None if name is None else (self.arrays[name](), _where(name, self.path))


def _where(name: str, path: Path) -> str:
    return f"{name!r} in {path}" if name else str(path)


def _pick(arrays: Arrays, role: Role, key: str | None, path: Path) -> str:
    names = list(arrays)
    if key is not None and names == [""]:
        raise ValueError(f"{path} holds one array without a name. Leave out {role.option}.")
    name = role.find(names, key, path)
    if name is None and len(names) != 1:
        raise ValueError(f"{path} has no {role.what} under a usual name. {role.choices(names)}")
    return names[0] if name is None else name


def _read_own_file(path: Path, role: Role, key: str | None, length: int, main: _Main) -> tuple[Any, str]:
    if (arrays := open_arrays(path)) is not None:
        name = _pick(arrays, role, key, path)
        return arrays[name](), _where(name, path)
    where = str(path)
    if role is NAMES and key is None and path.suffix.lower() not in (".csv", ".tsv"):  # names may hold commas
        return read_lines(path), where
    cells, owners = read_vector(read_table(path), role, key, length)
    entries = cells if role is NAMES else parse_cells(cells, where).tolist()
    if owners is None:
        return entries, where
    if role is LABELS:
        ids = main.matrix.ids if main.matrix else None
        if ids and ids != owners and sorted(ids) == sorted(owners):
            raise ValueError(
                f"{path} and {main.path} list the same rows in different orders. Sort both by their index, "
                "or save them without it if the rows already match."
            )
        return entries, where
    if len(set(owners)) < len(owners):
        cause = "a row without a class" if "" in owners else "a class twice"
        raise ValueError(f"{path} has {cause}. Give one row per class, and no decimal commas in it.")
    return dict(zip(owners, entries, strict=True)), where
