"""From the sets that were served to what an audit needs of each row."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tacp_torch.monitoring.columns import Given, read_columns
from tacp_torch.monitoring.observing import Observed, observed
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.headings import check_one_order, headings_of, names_among
from tacp_torch.support.inputs import as_tensor
from tacp_torch.support.messages import ConformalError
from tacp_torch.support.rowwise import check_given, check_row_weights

_FORMS = "Pass bool or 0/1 in the shape of the logits, or lists of labels as `label_lists` gives them."


def observe_sets(predictor: ConformalPredictor, sets: Any, given: Given) -> Observed:
    """Nothing here knows how the sets were made, so weights may be left out."""
    labels = None if given.labels is None else as_tensor("labels", given.labels)
    members, lead = _as_members(predictor, sets, labels)
    if labels is not None:
        if labels.shape != lead:
            cause = f"`sets` are for rows of shape {list(lead)}, but `labels` have {list(labels.shape)}."
            raise _error(cause, "Give one label for each set.")
        if labels.is_floating_point() and labels.numel():
            raise TypeError(f"`labels` must be class indices, but are {labels.dtype}. Pass `labels.long()`.")
        labels = labels.reshape(-1).to(members.device, torch.long)
    if given.u is not None:
        raise _error("`u` makes sets, and these are made already.", "Leave out `u` or `sets`.")
    columns = read_columns(predictor, given, labels, lead, members)
    if columns.weights is not None:
        check_given("weights", columns.weights, predictor.needs_weights)

    ignored = int(columns.ignored.sum())
    if ignored:
        members, columns = members[~columns.ignored], columns.select(~columns.ignored)
    check_row_weights(columns.weights)
    if columns.groups is not None and columns.unseen.any():
        cause = f"Group {int(columns.groups[columns.unseen][0])} had no calibration rows, so nothing is promised to it."
        raise ConformalError(cause, "Leave out its rows, or number the groups as in calibration.", kind="unseen-groups")
    return observed(members, columns, ignored)


def are_sets(predictor: ConformalPredictor, logits: Any) -> bool:
    """Whether sets were given in the place of `logits`. Numbers that seem to be sets are refused."""
    remedy = "If they are sets, call `audit(predictor, labels=labels, sets=sets)`."
    try:
        values = as_tensor("logits", logits)
    except TypeError as error:
        if not isinstance(logits, list):
            raise
        raise TypeError(f"`logits` must be a tensor of numbers, but are uneven lists or text. {remedy}") from error
    if values.dtype == torch.bool:
        return True
    if values.ndim < 2 or not values.numel() or not all(map(_only_flags, (values[:1], values))):
        return False
    if predictor.inputs == "probs":
        is_usual = bool((values.sum(predictor.class_dim) == 1).all())
    else:  # such logits lie within 1 of their mean
        summary = predictor.calibration.row_summary
        is_usual = not values.any() or (summary is not None and bool(summary.edges[1].max() <= 1))
    if is_usual:
        return False
    raise _error("`logits` hold nothing but 0 and 1, so they seem to be sets.", remedy)


def _as_members(predictor: ConformalPredictor, sets: Any, labels: Tensor | None) -> tuple[Tensor, torch.Size]:
    """Bool `[N, K]`, and the shape that N stands for."""
    classes = predictor.thresholds.shape[-1]
    names = predictor.class_names or names_among(predictor.calibration.notes.headings)
    if hasattr(sets, "columns"):
        return _of_flags(_in_order(sets, names), -1, classes)
    if getattr(sets, "dtype", None) == np.dtype(object):  # a column with a list in each cell
        sets = sets.tolist()
    if not isinstance(sets, list | tuple):
        return _of_flags(sets, predictor.class_dim, classes)
    if sets and isinstance(sets[0], Tensor):  # one for each request
        sets = [_as_list(row) for row in sets]
    if _are_flags(sets, predictor.class_dim, classes):
        return _of_flags(sets, predictor.class_dim, classes)
    rows, lead = _rows_of(sets, None if labels is None else labels.ndim)
    return members_of_lists(rows, classes, names), lead


def _of_flags(sets: Any, class_dim: int, classes: int) -> tuple[Tensor, torch.Size]:
    flags = as_tensor("sets", sets)
    if not -flags.ndim <= class_dim < flags.ndim or flags.shape[class_dim] != classes:
        cause = f"`sets` of shape {list(flags.shape)} do not have the {classes} classes in dimension {class_dim}."
        raise _error(cause, _FORMS)
    if flags.dtype != torch.bool and not _only_flags(flags):
        raise _error("`sets` hold other numbers than 0 and 1.", _FORMS)
    flags = flags.movedim(class_dim, -1).bool()
    return flags.reshape(-1, classes), flags.shape[:-1]


def _in_order(frame: Any, names: Sequence[str] | None) -> np.ndarray:
    """A data frame's values, with its columns in the order of the classes if they bear their `names`."""
    headings, values = list(headings_of(frame) or ()), np.asarray(frame)
    if not names or headings == list(names) or list(frame.columns) == list(range(len(names))):
        return values
    if sorted(headings) == sorted(set(names)):
        places = {heading: place for place, heading in enumerate(headings)}
        return values[:, [places[name] for name in names]]
    if set(headings) & set(names):
        cause = "The columns of `sets` bear some of the predictor's `class_names`, but not each of them once."
        raise _error(cause, "Give one column for each class, and no other.")
    check_one_order({"the predictor": names, "`sets`": headings})
    return values


def _are_flags(lists: Sequence[Any], class_dim: int, classes: int) -> bool:
    """Whether nested `lists` are an array of flags. No set lists a label twice, which settles all but two classes."""
    try:
        array = np.asarray(lists)
    except (ValueError, TypeError, RuntimeError):
        return False
    if array.dtype.kind not in "biuf" or array.ndim < 2 or not np.isin(array, (0, 1)).all():
        return False
    if array.dtype.kind == "b":
        return True
    if not -array.ndim <= class_dim < array.ndim or array.shape[class_dim] != classes:
        return False
    if classes == 2 and array.dtype.kind != "f" and array.shape[-1] == 2 and (array.sum(-1) == 1).all():
        cause = "With two classes, `sets` such as [1, 0] may be flags, or may list both labels."
        raise _error(cause, "Pass flags as a tensor or an array, and lists of labels as Python sets.")
    return True


def _rows_of(lists: Sequence[Any], depth: int | None) -> tuple[list[Any], torch.Size]:
    """Each row's labels, from `lists` that are nested `depth` deep around them; and the shape of that nesting."""
    rows, shape = list(lists), [len(lists)]
    while len(shape) < depth if depth else _holds_rows(rows):
        if not all(isinstance(row, list | tuple) for row in rows) or len({len(row) for row in rows}) != 1:
            raise _error("The lists in `sets` are not nested in the shape of the labels.", _FORMS)
        shape.append(len(rows[0]))
        rows = list(chain.from_iterable(rows))
    return rows, torch.Size(shape)


def _holds_rows(rows: list[Any]) -> bool:
    first = next((row[0] for row in rows if isinstance(row, list | tuple) and row), None)
    return isinstance(first, list | tuple | Set) and not _is_pair(first)


def members_of_lists(rows: Sequence[Any], classes: int, names: Sequence[str] | None) -> Tensor:
    """Bool `[N, K]`, from each row's labels. A number is a class's position, and text is its name."""
    rows = [_as_list(row) for row in rows]
    if not all(isinstance(row, list | tuple | Set) for row in rows):
        raise _error("Each row of `sets` must list its labels.", _FORMS)
    listed = [label[0] if _is_pair(label) else label for label in chain.from_iterable(rows)]
    if not all(issubclass(kind, str | Integral) and kind is not bool for kind in set(map(type, listed))):
        raise _error("The labels in `sets` must be whole numbers or names.", _FORMS)

    places: dict[Any, int] = {place: place for place in range(classes)}
    times = Counter(names or ())
    places |= {name: place for place, name in enumerate(names or ()) if times[name] == 1}
    for label in dict.fromkeys(listed):
        if label not in places:
            raise _no_such_class(label, classes, times)
    members = np.zeros((len(rows), classes), bool)
    row_of_each = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    members[row_of_each, np.fromiter(map(places.get, listed), np.int64)] = True
    return torch.from_numpy(members)


def _as_list(row: Any) -> Any:
    """A mapping gives its labels probabilities, or gives every class a flag, as a frame's records do."""
    if isinstance(row, Mapping):
        return [label for label, value in row.items() if not (isinstance(value, Integral | np.bool_) and value == 0)]
    return row.tolist() if hasattr(row, "tolist") else row


def _no_such_class(label: str | int, classes: int, times: Counter[Any]) -> ConformalError:
    if not isinstance(label, str):
        return _error(f"A set holds the label {label}, but the classes are 0 to {classes - 1}.", "Number them from 0.")
    if times[label] > 1:
        return _error(f"A set holds {label!r:.60}, which is the name of several classes.", "Log positions instead.")
    cause = f"A set holds {label!r:.60}, which is none of the predictor's class names."
    remedy = "Set `predictor.class_names` to the names that were served, in the order of the logits."
    return ConformalError(cause, remedy, kind="no-such-name")


def _is_pair(label: Any) -> bool:
    """Whether it is a label with its probability."""
    return isinstance(label, list | tuple) and len(label) == 2 and isinstance(label[1], float)


def _only_flags(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _error(cause: str, remedy: str) -> ConformalError:
    return ConformalError(cause, remedy, kind="bad-sets")
