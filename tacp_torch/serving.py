"""Prediction sets as lists of labels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.inputs import as_tensor


def label_lists(
    sets: Tensor, logits: Tensor, *, class_names: Sequence[Any] | None = None, class_dim: int = -1
) -> list[Any]:
    """The labels in each set, most likely first, nested like the other dimensions of `sets`.

    Args:
        sets: Bool, from a predictor.
        logits: What the predictor was given, logits or probabilities. Ties go by class index.
        class_names: What to list in place of class indices.

    >>> sets, logits = torch.tensor([[True, False, True]]), torch.tensor([[1.0, 0.0, 2.0]])
    >>> label_lists(sets, logits, class_names=["cat", "dog", "fox"])
    [['fox', 'cat']]
    """
    sets, logits = as_tensor("sets", sets), as_tensor("logits", logits)
    if sets.dtype != torch.bool or not logits.ndim or sets.shape[-logits.ndim :] != logits.shape:
        raise ValueError(
            f"`sets` must be bool and end in the shape of `logits`, {list(logits.shape)}, but is {sets.dtype} "
            f"{list(sets.shape)}. Call `label_lists(predictor(logits), logits)`."
        )
    class_dim = class_dim % logits.ndim - logits.ndim
    sets, logits = sets.movedim(class_dim, -1), logits.movedim(class_dim, -1).to(sets.device)
    names = range(sets.shape[-1]) if class_names is None else list(class_names)
    if len(names) != sets.shape[-1]:
        raise ValueError(f"There are {len(names)} `class_names` for {sets.shape[-1]} classes. Give one for each.")
    order = logits.argsort(dim=-1, descending=True, stable=True).expand(sets.shape)
    members = iter(order[sets.gather(-1, order)].tolist())

    def nest(sizes: Any) -> list[Any]:
        if isinstance(sizes, list):
            return [nest(inner) for inner in sizes]
        return [names[next(members)] for _ in range(sizes)]

    return nest(sets.sum(-1).tolist())
