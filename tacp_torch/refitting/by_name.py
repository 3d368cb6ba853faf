"""Wherever the classes' names come twice, they are matched or refused. Position never overrules a name."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from tacp_torch.support.headings import check_one_order
from tacp_torch.support.messages import Argument, ConformalError, Message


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

    if names is None:
        cause = Message(Argument(argument), f" has keys such as {keys[0]!r:.40}, which are not 0, 1, 2 and so on.")
        remedy = Message("Pass ", Argument("class_names"), " to match them with, or a list in class order.")
        raise ConformalError(cause, remedy)
    missing = next(name for name in names if name not in by_key)
    cause = Message(Argument(argument), f" has no entry for the class {missing!r:.60}.")
    raise ConformalError(cause, "Give one for each class, by name or as a list in class order.")


def check_order(names: Sequence[str], model: nn.Module, train: Any) -> None:
    """Refuse `names` that the model or the data set holds too, but in another order."""
    dataset = getattr(train, "dataset", None)
    dataset = getattr(dataset, "dataset", dataset)  # of a Subset
    id2label = getattr(getattr(model, "config", None), "id2label", None)
    classes = getattr(dataset, "classes", None)
    lists = {"`class_names`": names}
    if isinstance(classes, list | tuple):
        lists["the data set's `classes`"] = [str(name) for name in classes]
    if isinstance(id2label, Mapping):
        lists["`model.config.id2label`"] = [str(id2label[index]) for index in sorted(id2label, key=int)]
    check_one_order(lists)
