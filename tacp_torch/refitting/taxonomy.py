"""A taxonomy as descriptions of its classes."""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import torch
from torch import Tensor

from tacp_torch.support.class_names import checked_names
from tacp_torch.support.messages import Argument, ConformalError, Message


def taxonomy_descriptions(
    taxonomy: Iterable[Any] | Mapping[Any, Any], *, class_names: Sequence[str] | None = None
) -> Tensor:
    """Descriptions `[K, ancestors]` for `refit_head`: 1 where a class descends from an ancestor, and else 0.

    An ancestor is known by its whole path, so two genera may share a name. None, NaN or "" is a missing rank.

    Args:
        taxonomy: For each class, in class order, its parent or its path from the root. A path is a sequence, a row of
            a table, or a text with `/` between ranks. Or a dict from a name to its parent or path, in which parents
            may have parents too.
        class_names: The classes in their order. Only a dict, or a table that is indexed by name, needs them.

    >>> taxonomy_descriptions(["animal/cat", "animal/dog", "plant"])
    tensor([[1., 1., 0., 0.],
            [1., 0., 1., 0.],
            [0., 0., 0., 1.]])
    >>> parents = {"lion": "cat", "wolf": "dog", "oak": "plant", "cat": "animal", "dog": "animal"}
    >>> taxonomy_descriptions(parents, class_names=["lion", "wolf", "oak"]).sum(1)
    tensor([2., 2., 1.])
    """
    paths = _paths(taxonomy, class_names)
    columns: dict[tuple[Hashable, ...], int] = {}
    rows, ancestors = [], []
    for row, path in enumerate(paths):
        for depth in range(1, len(path) + 1):
            rows.append(row)
            ancestors.append(columns.setdefault(path[:depth], len(columns)))
    if not columns:
        raise ConformalError(
            Message(Argument("taxonomy"), " gives no class a parent."), "Give each a parent or a path."
        )
    descriptions = torch.zeros(len(paths), len(columns))
    descriptions[rows, ancestors] = 1
    return descriptions


def _paths(taxonomy: Any, class_names: Any) -> list[tuple[Hashable, ...]]:
    if isinstance(taxonomy, str | bytes | Set) or not isinstance(taxonomy, Iterable):
        raise TypeError(f"`taxonomy` must give each class's parent or path, in class order, but is {taxonomy!r:.60}.")
    if hasattr(taxonomy, "to_numpy") and hasattr(taxonomy, "index"):  # of pandas
        index, taxonomy = list(taxonomy.index), taxonomy.to_numpy().tolist()
        if index != list(range(len(index))):
            taxonomy = dict(zip(index, taxonomy, strict=True))
    if isinstance(taxonomy, Mapping):
        return _paths_by_name({str(child): parent for child, parent in taxonomy.items()}, class_names)
    paths = [_path(entry) for entry in taxonomy]
    checked_names(class_names, len(paths))
    return paths


def _paths_by_name(parents: dict[str, Any], class_names: Any) -> list[tuple[Hashable, ...]]:
    names = checked_names(class_names, None)
    numbers = [str(number) for number in range(len(parents if names is None else names))]
    by_number = all(number in parents for number in numbers)
    if names is None and not by_number:
        cause = Message(Argument("taxonomy"), " goes by name, so the order of the classes is not known.")
        raise ConformalError(cause, Message("Pass ", Argument("class_names"), ", in the order of the model's outputs."))
    if names is None or (by_number and not all(name in parents for name in names)):
        return [_path(parents[number]) for number in numbers]  # whose parents may be numbered on their own
    missing = [name for name in names if name not in parents]
    if missing:
        cause = Message(Argument("taxonomy"), f" lacks {len(missing)} of the classes, such as {missing[0]!r}.")
        raise ConformalError(cause, "Give each a parent, or None if it has none.")
    return [_lineage(name, parents) for name in names]


def _lineage(name: str, parents: dict[str, Any]) -> tuple[Hashable, ...]:
    """Climb until a parent has no parent, or is its own, or a whole path is given."""
    climbed, path = [name], _path(parents[name])
    while len(path) == 1 and str(path[0]) in parents and str(path[0]) != climbed[-1]:
        parent = str(path[0])
        if parent in climbed:
            cause = Message("In ", Argument("taxonomy"), f", {parent!r} is its own ancestor.")
            raise ConformalError(cause, "Give the root the parent None, or give each class its whole path.")
        climbed.append(parent)
        path = _path(parents[parent])
    return (*path, *reversed(climbed[1:]))


def _path(entry: Any) -> tuple[Hashable, ...]:
    if hasattr(entry, "tolist"):
        entry = entry.tolist()
    if isinstance(entry, str):
        entry = entry.split("/")
    ranks = entry if isinstance(entry, list | tuple) else [entry]
    return tuple(rank for rank in ranks if not _is_missing(rank))


def _is_missing(rank: Any) -> bool:
    return rank is None or str(rank) in ("", "nan", "<NA>")
