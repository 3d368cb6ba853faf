"""Checking what a file holds and turning it into tensors. `where` names the source in messages."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tacp_torch.files.names import listing
from tacp_torch.files.table import IF_THOUSANDS, as_number, has_thousands, is_number, without_zero_decimals
from tacp_torch.support.class_names import folded

PADDING = -100  # the label that PyTorch and Hugging Face give rows to leave out
ONE_PER_CLASS = (
    "Prediction sets need a score for every class: save the model's outputs before any argmax, one column per class. "
    "For a binary model save the columns [0, logit], or [1 - p, p] with --probs."
)


class Found(NamedTuple):
    """An array or a column, with its description for messages, its name, and the columns it was joined on.

    `keys` are the columns of the logits' file that joining showed to identify rows. Labels that were one-hot are
    places among the headings `one_hot`. `class_names` are any that a file of labels or counts lists beside them.
    """

    value: Any
    where: str
    name: str = ""
    joined_on: str | None = None
    keys: tuple[str, ...] = ()
    one_hot: tuple[str, ...] = ()
    class_names: tuple[str, ...] = ()


class Classes(NamedTuple):
    """How labels and counts may refer to the classes: by `names`, and by `numbers` if not by place from 0."""

    size: int
    names: Sequence[str] | None = None
    numbers: Sequence[int] | None = None


def as_logits(value: Any, where: str) -> Tensor:
    """Floating-point `[N, K]`, in the stored precision."""
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        array = as_array(value, where)
        if array.dtype.kind not in "fiu":
            raise ValueError(f"{where} holds {array.dtype}, not logits. Save floating-point numbers.")
        dtype = f"f{min(array.itemsize, 8)}" if array.dtype.kind == "f" else "f4"
        value = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
    if value.dtype not in (torch.float16, torch.bfloat16, torch.float64):
        value = value.float()
    shape = list(value.shape)
    if value.numel() == 0:
        raise ValueError(f"{where} is empty, with shape {shape}. Save at least one row.")
    if value.ndim == 1 or shape[1:] == [1]:
        held = "predicted classes" if (value % 1 == 0).all() else "one score for each row"
        raise ValueError(f"{where} has shape {shape}, and seems to hold {held}. {ONE_PER_CLASS}")
    if value.ndim != 2:
        raise ValueError(
            f"{where} has shape {shape}, not [N, K]. If an axis holds several passes or models on the same examples, "
            "average over it, as in `logits.mean(0)`. If each position has a label of its own, as tokens do, save "
            "`logits.reshape(-1, K)` and `labels.ravel()`."
        )
    return value


def refuse_non_finite(logits: Tensor, used: Tensor, where: str) -> None:
    faulty = used & ~logits.amax(1).isfinite()
    if faulty.any():
        raise ValueError(
            f"{where} has NaN, +inf or only -inf in {int(faulty.sum())} of its rows, first in row "
            f"{int(faulty.nonzero()[0]) + 1}. Remove those rows, or run the model in float32."
        )


def parse_cells(cells: list[str], where: str) -> np.ndarray:
    """A column of labels or counts as float64, or as strings if most cells are not numbers."""
    marked = [cell for cell in cells if not cell.isdecimal()]
    if marked and all(has_thousands(cell) for cell in marked):
        three_decimals = len(marked) == len(cells) and all(cell.count(".") == 1 for cell in marked)
        if not three_decimals:
            raise ValueError(
                f"{where}: {marked[0]!r} could have a thousands separator or a decimal mark. "
                "Write whole numbers without separators."
            )
    wrong = [i for i, cell in enumerate(cells) if not is_number(cell) or "%" in cell]
    if 2 * len(wrong) > len(cells) - sum(cell.startswith("-1") for cell in cells):  # as -1 and -100 stand among names
        return np.array(cells)
    if wrong:
        raise ValueError(
            f"{where}: entry {wrong[0] + 1} is {cells[wrong[0]][:40]!r}, not a number. Write plain numbers."
        )
    return np.array([as_number(cell) for cell in cells])


def as_column(value: Any, where: str, rows: int, what: str) -> np.ndarray:
    """`[rows]` numbers or strings, one for each row of logits."""
    array = _as_vector(value, where)
    if len(array) != rows:
        headed = what == "labels" and array.dtype.kind == "U" and len(array) == rows + 1
        hint = f" If {str(array[0])[:40]!r} is a heading, pass it as --labels-key." if headed else ""
        raise ValueError(
            f"{where} has {len(array)} {what} for {rows} rows of logits. Give one per row, in the same order.{hint}"
        )
    return array


def as_texts(array: np.ndarray) -> list[str]:
    """Each entry as text, with whole numbers free of decimals."""
    texts = [str(entry) for entry in array.tolist()]
    if array.dtype.kind in "Uiu":  # text stays as it is, and integers have no decimals
        return texts
    return [without_zero_decimals(text) for text in texts]


def as_weights(array: np.ndarray, where: str) -> Tensor:
    """Float64 weights from 0 up."""
    if array.dtype.kind == "U":
        raise ValueError(f"{where} holds text such as {str(array[0])[:40]!r}. Give each row's weight as a number.")
    _refuse_negative(array, where, "weights")
    return torch.from_numpy(array.astype(np.float64))


def as_groups(array: np.ndarray, where: str) -> tuple[Tensor, dict[int, str]]:
    """An int64 for each entry, which depends on that entry alone so that files agree, and each one's text."""
    texts = [unicodedata.normalize("NFC", without_zero_decimals(text.strip())) for text in as_texts(array)]
    if missing := [i for i, text in enumerate(texts) if text.lower() in ("", "nan")]:
        raise ValueError(f"{where}: entry {missing[0] + 1} is missing. Give every row a group, or remove that row.")
    numbers = {text: group_number(text) for text in dict.fromkeys(texts)}
    return torch.tensor([numbers[text] for text in texts]), {number: text for text, number in numbers.items()}


def group_number(text: str) -> int:
    """The number that a group has when it is read from a file, for `groups=` in Python.

    A whole number keeps its value, and `true` and `false` are 1 and 0. Other text becomes the first 53 bits of its
    SHA-256 hash, so that all files agree.

    >>> group_number("12"), group_number("north") == group_number("south")
    (12, False)
    """
    if re.fullmatch(r"0|-?[1-9][0-9]{0,15}", text) and abs(int(text)) < 2**53:
        return int(text)
    if text.lower() in ("false", "true"):  # which each format spells in its own way
        return int(text.lower() == "true")
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big") >> 11  # 53 bits, exact in a float


def _refuse_negative(array: np.ndarray, where: str, what: str) -> None:
    if len(faulty := np.flatnonzero(~(np.isfinite(array) & (array >= 0)))):
        raise ValueError(f"{where}: entry {faulty[0] + 1} is {array[faulty[0]]}. Give {what} from 0 up.")


def as_counts(value: Any, where: str, known: Classes) -> Tensor:
    """`[K]`: int64 counts or float64 frequencies. A class that a mapping lacks has the count 0."""
    array = _as_vector(list(value.values()) if isinstance(value, Mapping) else value, where)
    if array.dtype.kind == "U" or not array.any():
        raise ValueError(f"{where} must hold counts of training examples: numbers, not text, and not all 0.")
    _refuse_negative(array, where, "counts")
    classes = known.size
    if isinstance(value, Mapping):
        indices = class_indices(np.array([str(key) for key in value]), where, known)
        if (indices < 0).any():
            remedy = "Mend or remove that row."
            if array.max() < 1000 and all(str(key).isdecimal() for key in value):
                remedy += f" {IF_THOUSANDS}"
            raise no_such_class(np.array(list(value)), indices < 0, where, known, remedy)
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
    names = tuple(str(name) for name in _as_vector(value, where).tolist())
    if len(names) != classes:
        raise ValueError(f"{where} has {len(names)} names for {classes} classes. Give one per class.")
    if "" in names:
        raise ValueError(f"{where} has an empty name for class {names.index('')}. Name every class.")
    return names


def as_array(value: Any, where: str = "") -> np.ndarray:
    if isinstance(value, Tensor):
        return (value.float() if value.is_floating_point() and value.itemsize < 4 else value).cpu().numpy()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):  # ragged, or tensors that NumPy cannot take
        array = np.array(None)
    if array.dtype.kind == "S":
        return np.char.decode(array, "utf-8", "replace")
    if array.dtype.kind not in "fiubU":
        raise ValueError(f"{where} is not a plain array. Save one array, with any batches concatenated.")
    return array


def _as_vector(value: Any, where: str) -> np.ndarray:
    array = as_array(value, where)
    if array.ndim != 1 and not (array.ndim == 2 and 1 in array.shape):
        raise ValueError(
            f"{where} has shape {list(array.shape)}, not one dimension. Save one entry for each row or class."
        )
    return array.reshape(-1)


def class_indices(array: np.ndarray, where: str, classes: Classes) -> np.ndarray:
    """The place of the class that each number or name stands for, or -1 if there is none."""
    if array.dtype.kind != "U":
        places = {number: k for k, number in enumerate(classes.numbers or range(classes.size))}
        return np.array([places.get(number, -1) for number in array.tolist()], np.int64)
    words, names = array.tolist(), classes.names or ()
    alike: dict[str, list[int]] = defaultdict(list)
    for k, name in enumerate(names):
        alike[folded(name)].append(k)
    found = {word: [k for k in alike[folded(word)] if names[k] == word] or alike[folded(word)] for word in {*words}}
    if all(re.fullmatch(r"-?\d+", word) for word in found) and (classes.numbers or not all(found.values())):
        return class_indices(array.astype(np.float64), where, classes)
    if shared := [word for word in found if len(found[word]) > 1]:
        raise ValueError(f"{where}: two classes share the name {min(shared)!r}. Use indices.")
    return np.array([found[word][0] if found[word] else -1 for word in words], np.int64)


def no_such_class(array: np.ndarray, faulty: np.ndarray, where: str, classes: Classes, remedy: str) -> ValueError:
    """The error for the `faulty` entries of `array`, which ends in `remedy`."""
    texts = as_texts(array)
    row = int(faulty.argmax())
    entry = texts[row][:40]
    if not entry:
        return ValueError(f"{where}: entry {row + 1} is empty. Give it a class, or remove that row.")
    if not is_number(entry):
        known = f"The classes are {listing(classes.names)}. " if classes.names else ""
        return ValueError(
            f"{where} has {entry!r}, which is neither a class index nor a known class name. {known}"
            f"Use indices, or list the names in the order of the logits with --class-names. {remedy}"
        )
    numbers = np.array(classes.numbers or range(classes.size))
    span = f"{numbers[0]} to {numbers[-1]}" if (np.diff(numbers) == 1).all() else listing(as_texts(numbers))
    if not classes.numbers and entry == str(classes.size) and "0" not in texts:
        remedy = f"Subtract 1 if classes are numbered from 1, or for labels pass --first-label 1. {remedy}"
    return ValueError(f"{where}: entry {row + 1} is {entry}, but the logits have the classes {span}. {remedy}")
