"""A predictor's construction as plain JSON data, and back. Only classes named by the caller are ever built."""

import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from tacp_torch import quantiles, scores
from tacp_torch.part import ArrayArgument, Part
from tacp_torch.penalties import TACP, SoftTACP
from tacp_torch.predictor import ConformalPredictor

BUILT_IN: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        ConformalPredictor,
        TACP,
        SoftTACP,
        *(getattr(module, name) for module in (scores, quantiles) for name in module.__all__),
    )
}


class UnknownClassError(ValueError):
    """A recipe names a class of the user's that was not supplied."""


def to_recipe(value: Any, where: str = "the predictor") -> Any:
    if isinstance(value, Part):
        name = type(value).__name__
        _check_rebuildable(value)
        arguments = {key: to_recipe(item, f"`{key}` of {name}") for key, item in value.arguments().items()}
        return {"class" if BUILT_IN.get(name) is type(value) else "user_class": name, "arguments": arguments}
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
            return _array(item["array"], item["dtype"])
        if "mapping" in item:
            return {key: build(entry) for key, entry in item["mapping"].items()}
        name = item.get("class") or item["user_class"]
        kind = (BUILT_IN if "class" in item else supplied).get(name)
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
                f"`classes` must list your own score and penalty classes, as in `classes=[MyScore]`, but holds "
                f"{kind!r:.60}."
            )
    return listed


def _check_rebuildable(part: Part) -> None:
    """Fail on saving, while the predictor still exists, if loading could not pass the arguments by name."""
    for parameter in list(inspect.signature(type(part).__init__).parameters.values())[1:]:
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL) and (
            parameter.name in part.arguments()
        ):
            raise TypeError(
                f"Cannot save {type(part).__name__}: its `{parameter.name}` can only be passed by position, and a "
                "file holds arguments by name. Give `__init__` named arguments."
            )


def _array(items: list[Any], dtype: str) -> Any:
    if dtype.startswith("torch."):
        return torch.tensor(items, dtype=getattr(torch, dtype.removeprefix("torch.")), device="cpu")
    return np.array(items, dtype=dtype if dtype in np.sctypeDict else None)
