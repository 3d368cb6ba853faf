"""Looking into the usual shapes of batches, and calling a model on one."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

LABEL_KEYS = ("labels", "label", "targets", "target", "y")
INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values")


def outline(value: Any) -> str:
    """The structure of a batch or an output, for error messages."""
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {outline(item)}" for key, item in list(value.items())[:8]) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(outline(item) for item in value[:8]) + ")"
    return "None" if value is None else type(value).__name__


def item_of(container: Any, key: str | int) -> Any:
    """What `container` has at a position, or under a name as an item or an attribute."""
    if isinstance(container, Mapping):
        return container.get(key)
    if isinstance(key, str):
        return getattr(container, key, None)
    fits = isinstance(container, list | tuple) and -len(container) <= key < len(container)
    return container[key] if fits else None


def tensors_in(container: Any, keys: Iterable[Any] | None = None) -> dict[Any, Tensor]:
    """The tensors under `keys`, or else all those in a dict or a tuple."""
    if keys is None and isinstance(container, Mapping | list | tuple):
        keys = container if isinstance(container, Mapping) else range(len(container))
    return {key: item for key in keys or () if isinstance(item := item_of(container, key), Tensor)}


def call_forward(module: nn.Module, batch: Any) -> Any:
    """The module's output for the inputs in `batch`."""
    if isinstance(batch, list | tuple):
        batch = batch[0]
    if not isinstance(batch, Mapping):
        return module(batch)
    inputs = {key: value for key, value in batch.items() if key not in LABEL_KEYS}
    parameters = list(inspect.signature(type(module).forward).parameters.values())[1:]
    known = {p.name: inputs[p.name] for p in parameters if p.name in inputs}
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return module(**inputs)
    return module(**known) if known else module(next(iter(tensors_in(batch, INPUT_KEYS).values()), batch))
