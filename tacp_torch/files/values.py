"""Checking what a file holds and turning it into tensors. `where` names the source in messages."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_logits(value: Any, where: str) -> Tensor:
    """Floating-point `[N, K]`, in the stored precision."""
    if not isinstance(value, Tensor):
        array = _as_array(value, where)
        if array.dtype.kind not in "fiu":
            raise ValueError(f"{where} holds {array.dtype}, not logits. Save floating-point numbers.")
        dtype = f"f{min(array.itemsize, 8)}" if array.dtype.kind == "f" else "f4"
        value = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
    if value.is_complex() or value.dtype == torch.bool:
        raise ValueError(f"{where} holds {value.dtype}, not logits. Save floating-point numbers.")
    if value.dtype not in (torch.float16, torch.bfloat16, torch.float64):
        value = value.float()
    shape = list(value.shape)
    if value.numel() == 0:
        raise ValueError(f"{where} is empty, with shape {shape}. Save at least one row.")
    if value.ndim == 1 or shape[1:] == [1]:
        raise ValueError(
            f"{where} has shape {shape}, but one row per example and one column per class are needed. "
            "For a binary model save the columns [0, logit], or [1 - p, p] with --probs."
        )
    if value.ndim != 2:
        raise ValueError(f"{where} has shape {shape}, not [examples, classes]. Save `logits.reshape(-1, K)`.")
    faulty = ~value.amax(1).isfinite()
    if faulty.any():
        raise ValueError(
            f"{where} has NaN, +inf or only -inf in {int(faulty.sum())} of its rows, first in row "
            f"{int(faulty.nonzero()[0]) + 1}. Remove those rows, or run the model in float32."
        )
    return value


def as_labels(value: Any, where: str, rows: int, classes: int, names: Sequence[str] | None) -> Tensor:
    """Int64 `[rows]`, from class indices or from the class `names`."""
    array = _as_vector(value, where, " For one-hot labels save `labels.argmax(1)`.")
    if len(array) != rows:
        raise ValueError(
            f"{where} has {len(array)} labels for {rows} rows of logits. Give one per row, in the same order."
        )
    return torch.from_numpy(_class_indices(array, where, classes, names))


def as_counts(value: Any, where: str, classes: int, names: Sequence[str] | None) -> Tensor:
    """`[classes]`: int64 counts or float64 frequencies. A class that a mapping lacks has the count 0."""
    array = _as_vector(list(value.values()) if isinstance(value, Mapping) else value, where, "")
    if array.dtype.kind == "U" or not array.any():
        raise ValueError(f"{where} must hold counts of training examples: numbers, not text, and not all 0.")
    if len(faulty := np.flatnonzero(~(np.isfinite(array) & (array >= 0)))):
        raise ValueError(f"{where}: entry {faulty[0] + 1} is {array[faulty[0]]}. Give counts from 0 up.")
    if isinstance(value, Mapping):
        indices = _class_indices(np.array([str(key) for key in value]), where, classes, names)
        if len(set(indices)) < len(indices):
            raise ValueError(f"{where} lists a class twice. Give one count per class.")
        given, array = array, np.zeros(classes, array.dtype)
        array[indices] = given
    if len(array) != classes:
        raise ValueError(
            f"{where} has {len(array)} counts for {classes} classes. Give one per class, such as "
            f"`np.bincount(train_labels, minlength={classes})`."
        )
    whole = (array % 1 == 0).all() and float(array.max()) < 2**53
    return torch.from_numpy(array.astype(np.int64 if whole else np.float64))


def as_names(value: Any, where: str, classes: int) -> tuple[str, ...]:
    """One name per class, from a sequence, or from a mapping of index to name or of name to index."""
    if isinstance(value, Mapping):
        by_name = all(isinstance(index, int) for index in value.values())
        by_index = {str(v): k for k, v in value.items()} if by_name else {str(k): v for k, v in value.items()}
        if by_index.keys() != {str(i) for i in range(len(value))}:
            raise ValueError(f"{where} must number the classes from 0, each once. Or give a list of names.")
        value = [by_index[str(i)] for i in range(len(value))]
    names = tuple(str(name) for name in _as_vector(value, where, "").tolist())
    if len(names) != classes:
        raise ValueError(f"{where} has {len(names)} names for {classes} classes. Give one per class.")
    if "" in names:
        raise ValueError(f"{where} has an empty name for class {names.index('')}. Name every class.")
    _refuse_garbled(names, where)
    return names


def _as_array(value: Any, where: str) -> np.ndarray:
    if isinstance(value, Tensor):
        return (value.double() if value.is_floating_point() else value).numpy()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):  # ragged, or tensors that NumPy cannot take
        array = np.array(None)
    if array.dtype.kind == "S":
        return np.char.decode(array, "utf-8", "replace")
    if array.dtype.kind not in "fiubU":
        raise ValueError(f"{where} is not a plain array. Save one array, with any batches concatenated.")
    return array


def _as_vector(value: Any, where: str, hint: str) -> np.ndarray:
    array = _as_array(value, where)
    if array.ndim != 1 and not (array.ndim == 2 and 1 in array.shape):
        raise ValueError(f"{where} has shape {list(array.shape)}, but must have one dimension.{hint}")
    return array.reshape(-1)


def _refuse_garbled(words: Sequence[str], where: str) -> None:
    if garbled := [word for word in words if "\ufffd" in word]:
        raise ValueError(f"{where} is not UTF-8, so {garbled[0]!r} cannot be read. Save it as UTF-8.")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _look_up(words: list[str], where: str, names: Sequence[str]) -> np.ndarray:
    """The classes that `words` name: exactly, else regardless of case and spacing, else as digits."""
    _refuse_garbled(words, where)
    for spell in (str, _folded):
        spellings = [spell(name) for name in names]
        index = {name: i for i, name in enumerate(spellings)}
        unknown = [word for word in words if spell(word) not in index]
        if not unknown:
            found = [index[spell(word)] for word in words]
            if shared := {index[name] for i, name in enumerate(spellings) if index[name] != i} & set(found):
                raise ValueError(f"{where}: two classes share the name {names[min(shared)]!r}. Use indices.")
            return np.array(found)
    if all(word.isdecimal() for word in words):
        return np.array([float(word) for word in words])
    word = next((word for word in unknown if not word.isdecimal()), unknown[0])
    raise ValueError(
        f"{where} has {word[:40]!r}, which is neither a class index nor a known class name. "
        "Use indices, or list the names in the order of the logits with --class-names."
    )


def _class_indices(array: np.ndarray, where: str, classes: int, names: Sequence[str] | None) -> np.ndarray:
    if array.dtype.kind == "U":
        array = _look_up(array.tolist(), where, names or ())
    array = array.astype(np.float64)
    faulty = np.flatnonzero((array != array.round()) | (array < 0) | (array >= classes))
    if len(faulty):
        from_one = array.min() >= 1 and array.max() == classes
        remedy = "Subtract 1 if classes are numbered from 1." if from_one else "Mend or remove that row."
        raise ValueError(
            f"{where}: entry {faulty[0] + 1} is {array[faulty[0]]:g}, but the logits have the classes 0 to "
            f"{classes - 1}. {remedy}"
        )
    return array.astype(np.int64)
