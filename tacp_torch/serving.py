"""For inference code: loading a predictor, sets as lists of labels, and draws that repeat."""

import hashlib
import numbers
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.predictor import ConformalPredictor
from tacp_torch.saving import files
from tacp_torch.support.arguments import integer
from tacp_torch.support.headings import check_one_order, headings_of, names_among
from tacp_torch.support.inputs import as_tensor


def load(
    path: str | os.PathLike[str],
    *,
    device: torch.device | str = "cpu",
    classes: Iterable[type] = (),
    name: str | None = None,
) -> ConformalPredictor | Any:
    """Open a file from `predictor.save` or `gate.save`, or a Lightning checkpoint written with `ConformalCallback`.

    Nothing is unpickled, so no code in the file can run, and Lightning need not be installed.

    Args:
        classes: Your own score, penalty and quantile classes, if the predictor uses any.
        name: The `name` of the callback, if a checkpoint holds the predictors of several.
    """
    return files.load(path, device=device, classes=classes, name=name)


def request_draws(ids: Iterable[str | int | bytes | uuid.UUID], *, seed: int = 0) -> Tensor:
    """A draw `u` for each request id, float32 `[N]`: the same in every process, batch and release.

    It is (b + 0.5) / 2²³, where b is the first 23 bits of the SHA-256 of "{seed}:{id}" in UTF-8. Coverage holds if
    examples have distinct ids, chosen without regard to their sets.

    >>> request_draws(["order-17", 18, "order-17"])
    tensor([0.4493, 0.1380, 0.4493])
    """
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise TypeError(f"`ids` must list one id for each example, but is {ids!r:.60}. For one example pass `[id]`.")
    prefix, bits = f"{integer('seed', seed)}:".encode(), []
    for entry in ids.tolist() if hasattr(ids, "tolist") else ids:
        if not isinstance(entry, str | bytes | numbers.Integral | uuid.UUID):
            raise TypeError(f"An id must be text, bytes, an integer or a UUID, but got {entry!r:.60}. Convert it.")
        digest = hashlib.sha256(prefix + (entry if isinstance(entry, bytes) else str(entry).encode())).digest()
        bits.append(int.from_bytes(digest[:3], "big") >> 1)
    return (torch.tensor(bits, dtype=torch.float32) + 0.5) / 2**23


def label_lists(
    sets: Tensor,
    logits: Tensor,
    *,
    class_names: Sequence[Any] | None = None,
    class_dim: int = -1,
    probabilities: Tensor | None = None,
) -> list[Any]:
    """The labels in each set, most likely first, nested like the other dimensions of `sets`.

    Args:
        sets: Bool, from a predictor.
        logits: What the predictor was given, logits or probabilities. Ties go by class index.
        class_names: What to list in place of class indices, such as `predictor.class_names`.
        probabilities: In the shape of `logits`, such as `predictor.probabilities(logits)`. Each label then comes as a
            pair with its probability, and they give the order, which a scaling may have changed.

    >>> sets, logits = torch.tensor([[True, False, True]]), torch.tensor([[1.0, 0.0, 2.0]])
    >>> label_lists(sets, logits, class_names=["cat", "dog", "fox"])
    [['fox', 'cat']]
    >>> label_lists(sets, logits, probabilities=torch.tensor([[0.25, 0.125, 0.625]]))
    [[(2, 0.625), (0, 0.25)]]
    """
    by_class = {"`sets`": sets, "`logits`": logits, "`probabilities`": probabilities}
    headings = {what: names_among(headings_of(table, class_dim)) for what, table in by_class.items()}
    if class_names is not None and any(headings.values()):
        headings["`class_names`"] = [str(name) for name in class_names]
    check_one_order(headings)
    sets, logits = as_tensor("sets", sets), as_tensor("logits", logits)
    if sets.dtype != torch.bool or not logits.ndim or sets.shape[-logits.ndim :] != logits.shape:
        raise ValueError(
            f"`sets` must be bool and end in the shape of `logits`, {list(logits.shape)}, but is {sets.dtype} "
            f"{list(sets.shape)}. Call `label_lists(predictor(logits), logits)`."
        )
    if not -logits.ndim <= class_dim < logits.ndim:
        raise ValueError(f"`logits` of shape {list(logits.shape)} have no dimension `class_dim={class_dim}`.")
    class_dim = class_dim % logits.ndim - logits.ndim
    if probabilities is not None:
        probabilities = _checked_probabilities(probabilities, logits, sets).movedim(class_dim, -1)
    sets, logits = sets.movedim(class_dim, -1), logits.movedim(class_dim, -1).to(sets.device)
    names = range(sets.shape[-1]) if class_names is None else list(class_names)
    if len(names) != sets.shape[-1]:
        raise ValueError(f"There are {len(names)} `class_names` for {sets.shape[-1]} classes. Give one for each.")
    order = logits.argsort(dim=-1, descending=True, stable=True).expand(sets.shape)
    if probabilities is not None:  # the logits still order those that underflow to 0
        order = order.gather(-1, probabilities.gather(-1, order).argsort(dim=-1, descending=True, stable=True))
    listed = sets.gather(-1, order)
    members: Iterator[Any] = (names[label] for label in order[listed].tolist())
    if probabilities is not None:
        members = zip(members, probabilities.gather(-1, order)[listed].tolist(), strict=True)

    def nest(sizes: Any) -> list[Any]:
        if isinstance(sizes, list):
            return [nest(inner) for inner in sizes]
        return [next(members) for _ in range(sizes)]

    return nest(sets.sum(-1).tolist())


def _checked_probabilities(probabilities: Any, logits: Tensor, sets: Tensor) -> Tensor:
    """In the shape of `sets`, and on their device."""
    probabilities = as_tensor("probabilities", probabilities)
    remedy = "Pass `probabilities=predictor.probabilities(logits)`."
    if probabilities.shape not in (logits.shape, sets.shape):
        raise ValueError(
            f"`probabilities` must have the shape of `logits`, {list(logits.shape)}, but have "
            f"{list(probabilities.shape)}. {remedy}"
        )
    if ((probabilities < 0) | (probabilities > 1.05)).any():  # a row may sum to a little more than 1
        raise ValueError(f"`probabilities` must lie between 0 and 1, and these may be logits. {remedy}")
    return probabilities.to(sets.device).expand(sets.shape)
