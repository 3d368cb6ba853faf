"""Reading logits, labels and model inputs out of the usual shapes of batches and outputs."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

LABEL_KEYS = ("labels", "label", "targets", "target", "y")
INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values")
LOGIT_KEYS = ("probs", "logits", "out")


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


def label_candidates(container: Any, name: str) -> dict[str, Tensor]:
    """What may be the labels, by where it is: the named tensors, or else those after the first item of a batch."""
    found = {f"{name}[{key!r}]": labels for key, labels in tensors_in(container, LABEL_KEYS).items()}
    if not found and name == "batch" and isinstance(container, list | tuple):
        for place, item in enumerate(container[1:], 1):
            where = f"batch[{place}]"
            found |= {where: item} if isinstance(item, Tensor) else label_candidates(item, where)
    return found


def per_row(tensor: Tensor, lead: torch.Size) -> Tensor | None:
    """`tensor` as `[N]`, if its shape is `lead` but for dimensions of size 1."""
    return tensor.flatten() if [n for n in tensor.shape if n != 1] == [n for n in lead if n != 1] else None


def logits_in(output: Any, labels: Sequence[Tensor], num_classes: int | None, inputs: str) -> Tensor | None:
    """The tensor named as the logits, or the only unnamed one of the right shape. Other keys may hold features."""
    for found in tensors_in(output, LOGIT_KEYS if inputs == "probs" else ("logits", "out")).values():
        return found
    fitting = [item for item in (output if isinstance(output, list | tuple) else [output]) if _fits(item, labels)]
    if len(fitting) > 1:
        fitting = [item for item in fitting if num_classes in item.shape[1:]]
    return fitting[0] if len(fitting) == 1 else None


def _fits(item: Any, labels: Sequence[Tensor]) -> bool:
    if not isinstance(item, Tensor) or not item.is_floating_point() or item.ndim < 2:
        return False
    ndims = [(y.ndim + 1, y.ndim + 1 - y.shape[1:].count(1)) for y in labels if item.shape[:1] == y.shape[:1]]
    return not labels or any(item.ndim in pair for pair in ndims)  # labels may be [N, 1]


def copy_of_logits(output: Any) -> Any:
    """A copy of whatever in `output` may be logits."""
    if isinstance(output, Tensor):
        return output.clone()
    found = {key: item.clone() for key, item in tensors_in(output, LOGIT_KEYS).items()}
    if not found and isinstance(output, list | tuple):
        return [item.clone() for item in output if isinstance(item, Tensor)]
    return found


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


def forward_line(batch: Any) -> str:
    """The code of a getter that gives the module nothing but the inputs in `batch`."""
    key = next(iter(tensors_in(batch, INPUT_KEYS) or tensors_in(batch)), 0)
    return f"get_logits=lambda module, batch, outputs: module(batch[{key!r}])"
