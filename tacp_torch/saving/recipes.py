"""A predictor's construction as plain JSON data, and back. Only classes named by the caller are ever built."""

import importlib
import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np

from tacp_torch.support.part import ArrayArgument, Part, as_array, public_class, stored_arguments


class UnknownClassError(ValueError):
    """A recipe names a class of the user's that was not supplied."""


def to_recipe(value: Any, where: str = "the predictor") -> Any:
    if isinstance(value, Part):
        name = type(value).__name__
        _check_rebuildable(value)
        arguments = {key: to_recipe(item, f"`{key}` of {name}") for key, item in stored_arguments(value).items()}
        return {"class" if public_class(name) is type(value) else "user_class": name, "arguments": arguments}
    if isinstance(value, ArrayArgument) and np.array(value).dtype.kind in "biuf":
        return {"array": list(value), "dtype": value.dtype}
    if isinstance(value, list | tuple):
        return [to_recipe(item, where) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"mapping": {key: to_recipe(item, where) for key, item in value.items()}}
    if value is None or type(value) in (bool, int, float, str):  # a subclass, such as an enum, would not come back
        return value
    raise TypeError(
        f"Cannot save {where}: it is a {type(value).__name__}, and a file holds only numbers, text, lists and "
        "tensors. Build that object inside `__init__`, or store `predictor.state_dict()` instead."
    )


def from_recipe(recipe: Any, classes: Iterable[type]) -> Any:
    supplied = {kind.__name__: kind for kind in classes}

    def build(item: Any) -> Any:
        if isinstance(item, list):
            return [build(entry) for entry in item]
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return as_array(item["array"], item["dtype"])
        if "mapping" in item:
            return {key: build(entry) for key, entry in item["mapping"].items()}
        name = item.get("class") or item["user_class"]
        kind = public_class(name) if "class" in item else supplied.get(name)
        if kind is None and "class" in item:
            raise UnknownClassError(f"it uses {name}, which this release lacks. Upgrade tacp_torch.")
        if kind is None:
            raise UnknownClassError(
                f"it uses {name}, a class of your own. Import it and call `tacp_torch.load(path, classes=[{name}])`."
            )
        return kind(**{key: build(entry) for key, entry in item["arguments"].items()})

    return build(recipe)


def checked_classes(classes: Any) -> list[type]:
    """`classes=` as a list. One class may stand alone."""
    listed = list(classes) if isinstance(classes, Iterable) else [classes]
    for kind in listed:
        if not (isinstance(kind, type) and issubclass(kind, Part)):
            raise TypeError(
                f"`classes` must list your own score, penalty and quantile classes, as in `classes=[MyScore]`, but "
                f"holds {kind!r:.60}."
            )
    return listed


def _check_rebuildable(part: Part) -> None:
    """Fail on saving, while the predictor still exists, if loading could not pass the arguments by name."""
    parameters = list(inspect.signature(type(part).__init__).parameters.values())[1:]
    unknown = part.arguments().keys() - {parameter.name for parameter in parameters}
    if unknown and not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        name = min(unknown)  # as after `with_alpha`
        raise TypeError(f"Cannot save {type(part).__name__}: its `{name}` has changed. Let `__init__` take `{name}`.")
    for parameter in parameters:
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL) and (
            parameter.name in part.arguments()
        ):
            raise TypeError(
                f"Cannot save {type(part).__name__}: its `{parameter.name}` can only be passed by position, and a "
                "file holds arguments by name. Give `__init__` named arguments."
            )


def __getattr__(name: str) -> dict[str, type]:
    """`BUILT_IN`, the classes that a file may name."""
    if name != "BUILT_IN":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    exported = importlib.import_module("tacp_torch").__all__
    return {name: kind for name in exported if name != "Penalty" and (kind := public_class(name))}
