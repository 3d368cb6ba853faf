"""Wherever the classes' names come twice, they are matched or refused. Position never overrules a name."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from tacp_torch.support.headings import check_one_order
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.warning import warn


def in_class_order(argument: str, values: Any, names: Sequence[str] | None) -> Any:
    """`values` as a list in class order, if they are a dict or a pandas table. Anything else stays as it is."""
    if isinstance(values, Mapping):
        keys, items = list(values), list(values.values())
    elif hasattr(values, "to_numpy") and hasattr(values, "index"):
        keys, items = list(values.index), list(values.to_numpy())
    else:
        return values
    by_key = dict(zip(map(str, keys), items, strict=True))
    numbers = [str(number) for number in range(len(keys))]
    is_numbered = set(by_key) == set(numbers)
    has_text_keys = any(isinstance(key, str) for key in keys)
    if names is not None and set(names) <= set(by_key) and (has_text_keys or not is_numbered):
        return [by_key[name] for name in names]
    if is_numbered:
        return [by_key[number] for number in numbers]

    if not has_text_keys and all(key.isdecimal() for key in by_key):  # as a Counter of labels has
        absent = next(number for number in numbers if number not in by_key)
        cause = Message(Argument(argument), f" has no entry for the class {absent}.")
        raise ConformalError(cause, "Give one for each class from 0 on, with 0 for a class of which nothing is known.")
    if names is None:
        cause = Message(Argument(argument), f" has keys such as {keys[0]!r:.40}, which are not 0, 1, 2 and so on.")
        remedy = Message("Pass ", Argument("class_names"), " to match them with, or a list in class order.")
        raise ConformalError(cause, remedy)
    missing = next(name for name in names if name not in by_key)
    cause = Message(Argument(argument), f" has no entry for the class {missing!r:.60}.")
    raise ConformalError(cause, "Give one for each class, by name or as a list in class order.")


def check_order(names: Sequence[str], model: nn.Module, train: Any) -> None:
    """Refuse `names` that the model or the data set holds too, but in another order."""
    id2label = getattr(getattr(model, "config", None), "id2label", None)
    lists = {"`class_names`": names}
    if classes := _classes_of(train):
        lists["the data set's `classes`"] = classes
    if isinstance(id2label, Mapping):
        lists["`model.config.id2label`"] = [str(id2label[index]) for index in sorted(id2label, key=int)]
    check_one_order(lists)


def warn_of_two_numberings(train: Any, held_out: Any) -> None:
    """An ImageFolder numbers the folders that it finds, and a few hundred rows lack many rare classes."""
    in_train, in_held_out = _classes_of(train), _classes_of(held_out)
    if getattr(_dataset_of(held_out), "target_transform", None) is not None:
        return
    for label, (trained, held) in enumerate(zip(in_train, in_held_out, strict=False)):
        if trained != held and held in in_train:
            cause = Message(
                f"By their data sets' `classes`, the label {label} is {trained!r:.60} in ",
                Argument("train"),
                f" and {held!r:.60} in ",
                Argument("held_out"),
                ", so the layer would be fitted to wrong labels.",
            )
            remedy = "Number both as the model does: split one data set, or give the other a `target_transform`."
            warn(cause, remedy, kind="two-numberings")
            return


def _dataset_of(loader: Any) -> Any:
    dataset = getattr(loader, "dataset", None)
    return getattr(dataset, "dataset", dataset)  # of a Subset


def _classes_of(loader: Any) -> list[str]:
    """Empty if its data set does not say."""
    classes = getattr(_dataset_of(loader), "classes", None)
    if not isinstance(classes, list | tuple):
        return []
    return [str(name) for name in classes]
