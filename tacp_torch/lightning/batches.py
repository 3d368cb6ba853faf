"""Reading logits, labels and model inputs out of the usual shapes of batches and outputs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.support.batches import INPUT_KEYS, LABEL_KEYS, tensors_in

LOGIT_KEYS = ("probs", "logits", "out")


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


def forward_line(batch: Any) -> str:
    """The code of a getter that gives the module nothing but the inputs in `batch`."""
    key = next(iter(tensors_in(batch, INPUT_KEYS) or tensors_in(batch)), 0)
    return f"get_logits=lambda module, batch, outputs: module(batch[{key!r}])"
