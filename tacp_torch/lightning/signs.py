"""Signs, other than a loss on the very rows that were read, that a step works with other rows or logits."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from tacp_torch.lightning.batches import copy_of_logits, label_candidates
from tacp_torch.lightning.losses import as_classes, repeats, same_scores
from tacp_torch.lightning.watching import FORWARD, Call, as_in_step
from tacp_torch.support.batches import item_of, tensors_in


def leave_out(line: str = "labels.where(mask, -100)") -> str:
    """The remedy for rows that should not count."""
    return (
        "Give the rows that do not count the label -100, as in `ConformalCallback(..., get_labels=lambda module, "
        f"batch, outputs: {line})`, or pass both `get_logits` and `get_labels` for just the rows that count."
    )


def other_splits(batch: Any, shape: torch.Size, ranked: int | None) -> str | None:
    """If `batch` marks only some of its rows, as a graph's does, the code of labels that leave the others out."""
    seeds, nodes = item_of(batch, "batch_size"), item_of(batch, "n_id")
    if isinstance(seeds, int) and seeds < shape[0] and (ranked == seeds or getattr(nodes, "shape", None) == shape):
        return "batch.y.where(torch.arange(len(batch.y), device=batch.y.device) < batch.batch_size, -100)"
    for name, mask in tensors_in(batch, ("val_mask", "test_mask", "train_mask")).items():
        if mask.shape[:1] == shape[:1] and mask.any() and not mask.all():
            return f"batch['y'].where(batch[{name!r}], -100)"
    return None


def unseen_masks(batch: Any, shape: torch.Size) -> list[str]:
    """Warnings for a step that takes each row's loss, and may mask them afterwards."""
    return [
        f"All rows were counted, but the step may mask its loss by batch[{name!r}]. {leave_out()}"
        for name, mask in tensors_in(batch).items()
        if mask.shape == shape and (mask.dtype == torch.bool or "_mask" in str(name)) and not mask.all()
    ][:1]


def mined(values: Tensor, labels: Tensor, scored: Tensor) -> bool:
    """Whether the `scored` rows `[N]` are just those with the largest losses or the smallest, beyond any chance."""
    rows, count = len(scored), int(scored.sum())
    if math.lgamma(rows + 1) - math.lgamma(count + 1) - math.lgamma(rows - count + 1) < math.log(1e6):
        return False
    fit = values.float().log_softmax(-1).gather(-1, labels.clamp(0, values.shape[-1] - 1)[:, None])[:, 0]
    return bool(fit[scored].max() < fit[~scored].min() or fit[scored].min() > fit[~scored].max())


def ignored_label(module: nn.Module, labels: Tensor) -> tuple[str, int] | None:
    """A loss or a metric that cannot be watched may still say that it ignores one of `labels`. Its name, and which."""
    for name, part in module.named_modules():
        if type(label := vars(part).get("ignore_index")) is int and label != -100 and (labels == label).any():
            return name or "module", label
    return None


def repeated_examples(batch: Any, labels: Tensor, batch_size: int | None) -> int:
    """The number of examples if `labels` `[N]` are copies of theirs, as for test-time augmentation, or else 0."""
    once = sorted(label_candidates(batch, "batch").values(), key=Tensor.numel)[-1:]
    if batch_size and 8 <= batch_size < len(labels) and len(labels.unique()) > 1:  # the batch may hold the copies
        once += [labels[:batch_size], labels[:: len(labels) // batch_size]]
    return next((candidate.numel() for candidate in once if repeats(labels, candidate)), 0)


def check_shifted(batch: Any, labels: Tensor, kept: Tensor) -> None:
    """Refuse a causal language model's labels, which Hugging Face shifts only inside the loss."""
    for tokens in tensors_in(batch, ("input_ids",)).values():
        if tokens.numel() == len(labels) and kept.sum() >= 8 and (tokens.flatten().to(labels) == labels)[kept].all():
            raise ValueError(
                "The labels equal `input_ids`, as for a causal language model, whose logits at one position are for "
                'the next token. Return `{"logits": logits[:, :-1], "labels": labels[:, 1:]}` from the step, or pass '
                "`get_labels` if they are aligned already."
            )


def has_margin(module: Any, call: Call, logits: Tensor, labels: Tensor) -> bool:
    """Whether `logits` `[N, K]` come from `call`, and it or the step has changed them for their `labels` `[N]`."""
    others = labels[:, None] != torch.arange(logits.shape[1], device=labels.device)
    for output in _shaped_as(logits, call.copy):
        scale = logits[others].float().norm() / output[others].float().norm()
        lowered, rounding = scale * output - logits, 0.02 * logits.abs().max()
        if same_scores(output, logits) or lowered.abs().max() < rounding:
            return _uses_labels(module, call, output, labels)
        if others.sum() >= 8 and lowered.max() > 10 * lowered[others].abs().max() + rounding:  # by the step itself
            return True
    return False


def _uses_labels(module: Any, call: Call, output: Tensor, labels: Tensor) -> bool:
    """Many models take labels only to return a loss. So the call is made again without them, or else with others."""
    part = module if call.source == FORWARD else module.get_submodule(call.source)
    handed = {}  # other labels, by the identity of the argument that they replace
    for item in tensors_in(tree_leaves(call.arguments)).values():
        one_hot = item.shape == output.shape
        classes = as_classes(item) if one_hot else item
        if classes is not None and torch.equal(classes.flatten().to(labels.device).float(), labels.float()):
            handed[id(item)] = item.roll(1, 1) if one_hot else (item + 1) % output.shape[1]

    def again(replaced: dict[int, Any]) -> list[Tensor]:
        args, kwargs = tree_map_only(Tensor, lambda item: replaced.get(id(item), item.clone()), call.arguments)
        with suppress(Exception), as_in_step(module):
            return _shaped_as(output, copy_of_logits(part.forward(*args, **kwargs)))
        return []

    changed = (again(dict.fromkeys(handed)) or again(handed)) if handed else []
    if not changed or any(same_scores(output, other) for other in changed):
        return False
    return not all(map(same_scores, changed, again({})))  # a network that draws noise now draws the same


def _shaped_as(logits: Tensor, copy: Any) -> list[Tensor]:
    return [item.to(logits.device) for item in tree_leaves(copy) if item.shape == logits.shape]
