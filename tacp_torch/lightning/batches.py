"""Reading logits, labels and model inputs out of the usual shapes of batches and outputs."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

LABEL_KEYS = ("labels", "label", "targets", "target", "y")
INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values")

SUPPLY_LOGITS = (
    'Return them from the step, as in `return {"loss": loss, "logits": logits}`, or pass '
    "`ConformalCallback(..., get_logits=lambda module, batch, outputs: ...)`."
)
SUPPLY_LABELS = (
    'Return them from the step under the key "labels", or pass '
    "`ConformalCallback(..., get_labels=lambda module, batch, outputs: ...)`."
)


def outline(value: Any) -> str:
    """The structure of a batch or an output, for error messages."""
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {outline(item)}" for key, item in list(value.items())[:8]) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(outline(item) for item in value[:8]) + ")"
    return "None" if value is None else type(value).__name__


def named(container: Any, keys: Sequence[str]) -> Tensor | None:
    """The first tensor that `container` has under one of `keys`, as an item or an attribute."""
    for key in keys:
        value = container.get(key) if isinstance(container, Mapping) else getattr(container, key, None)
        if isinstance(value, Tensor):
            return value
    return None


def label_candidates(batch: Any, outputs: Any) -> list[Tensor]:
    """The tensors that may be the labels: a named one, or else those after the first item of a tuple."""
    for container in (outputs, batch):
        if (labels := named(container, LABEL_KEYS)) is not None:
            return [labels]
    rest = batch[1:] if isinstance(batch, list | tuple) else ()
    tensors = [
        item for item in (i if isinstance(i, Tensor) else named(i, LABEL_KEYS) for i in rest) if item is not None
    ]
    if not tensors:
        raise ValueError(
            f"ConformalCallback found no labels in the batch {outline(batch)}. It looks at the items after the first "
            f"of a tuple, and at the keys {', '.join(LABEL_KEYS)}. {SUPPLY_LABELS}"
        )
    return [item for item in tensors if not item.is_floating_point()] or tensors


def choose_labels(candidates: list[Tensor], logits: Tensor, batch: Any) -> Tensor:
    """The one candidate with a label for each row. An index or a mask can look just like labels, so two are refused."""
    fitting = [labels for labels in candidates if labels.ndim == logits.ndim - 1]
    misshapen = [labels for labels in candidates if labels.shape in (logits.shape, (*logits.shape[:-1], 1))]
    if fitting and len(fitting + misshapen) > 1:
        raise ValueError(f"ConformalCallback cannot tell which item of {outline(batch)} holds labels. {SUPPLY_LABELS}")
    return (fitting or candidates)[0]


def logits_in(output: Any, labels: Sequence[Tensor], num_classes: int | None, inputs: str) -> Tensor | None:
    """The tensor that is named as the logits, or the only unnamed one of the right shape.

    Other keys of a dict are passed over, since features have the shape of logits too.
    """
    found = named(output, ("probs", "logits", "out") if inputs == "probs" else ("logits", "out"))
    if found is not None:
        return found
    fitting = [item for item in (output if isinstance(output, list | tuple) else [output]) if _fits(item, labels)]
    if len(fitting) > 1:
        fitting = [item for item in fitting if num_classes in item.shape[1:]]
    return fitting[0] if len(fitting) == 1 else None


def _fits(item: Any, labels: Sequence[Tensor]) -> bool:
    if not isinstance(item, Tensor) or not item.is_floating_point() or item.ndim < 2:
        return False
    return not labels or any(item.ndim == y.ndim + 1 and item.shape[:1] == y.shape[:1] for y in labels)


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
    if known:
        return module(**known)
    single = named(batch, INPUT_KEYS)
    return module(batch if single is None else single)


def check_shifted(batch: Any, labels: Tensor, ignore_index: int | None) -> None:
    """Refuse a causal language model's labels, which Hugging Face shifts only inside the loss."""
    tokens = named(batch, ("input_ids",))
    if tokens is None or labels.ndim != 2 or tokens.shape != labels.shape:
        return
    same = (tokens == labels) if ignore_index is None else (tokens == labels)[labels != ignore_index]
    if same.numel() >= 8 and same.all():
        raise ValueError(
            "The labels equal `input_ids`, as for a causal language model, whose logits at one position are for the "
            'next token. Return `{"logits": logits[:, :-1], "labels": labels[:, 1:]}` from the step, or pass '
            "`get_labels` if they are aligned already."
        )
