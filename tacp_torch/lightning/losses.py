"""Which of the rows that were read a step's loss scored, and with which labels."""

import torch
from torch import Tensor

from tacp_torch.lightning.watching import Loss


def as_classes(target: Tensor) -> Tensor | None:
    """The classes `[N]` of one-hot or smoothed `target` `[N, K]`. Other soft targets, as a teacher's, name none."""
    target = target.float()
    top, classes = target.max(-1)
    others = (target == target.amin(-1, keepdim=True)).sum(-1)
    return classes if ((others == target.shape[-1] - 1) & (top == top[:1])).all() else None


def flattened(losses: list[Loss], device: torch.device) -> list[Loss]:
    """The losses that have classes, as `[n, K]` and `[n]`. A contrastive one, which pairs row i with i, has none."""
    found = []
    for loss in losses:
        values, target = _class_last(loss.values.detach().to(device)), loss.labels.to(device)
        labels = as_classes(_class_last(target)) if target.is_floating_point() else target.flatten().long()
        if labels is not None and not (len(values) == values.shape[1] and labels.tolist() == list(range(len(values)))):
            found.append(loss._replace(values=values, labels=labels))
    return found


def _class_last(tensor: Tensor) -> Tensor:
    return tensor.movedim(1, -1).flatten(0, -2) if tensor.ndim > 1 else tensor[None]


def same_scores(logits: Tensor, other: Tensor, dim: int = -1) -> bool:
    """Whether `other` is `logits`, or their log-probabilities or probabilities, but for rounding."""
    if logits.shape != other.shape:
        return False
    error = 0.02 if min(logits.element_size(), other.element_size()) < 4 else 1e-4
    logs, other = logits.float().log_softmax(dim), other.to(logits.device).float()
    pairs = (logs, other.log_softmax(dim)), (logs.exp(), other), (logits.float().log().log_softmax(dim), other)
    return any(torch.allclose(a, b, error, error, equal_nan=True) for a, b in pairs)


def stands_for(other: Tensor, values: Tensor, labels: Tensor) -> bool:
    """Whether a step that works with `other` means to serve `values` `[n, K]`.

    It does if `other` adds the log of the classes' frequencies, as a balanced softmax does for its loss alone.
    """
    if other.shape != values.shape:
        return False
    other = other.to(values.device)
    if same_scores(values, other) or torch.equal(values.sigmoid(), other):
        return True
    offset = (other.float() - values.float()).mean(0)
    if not same_scores(values + offset, other):
        return False
    lean = (offset - offset.mean())[labels.clamp(0, len(offset) - 1)].sum()
    return bool(offset.logsumexp(0).abs() < 0.01 or lean > 2 * offset.std() * len(labels) ** 0.5)


def repeats(labels: Tensor, once: Tensor) -> bool:
    """Whether `labels` `[N]` are several copies of `once`, in either order."""
    times, once = len(labels) // max(once.numel(), 1), once.flatten().to(labels)
    return times > 1 and (labels.equal(once.repeat(times)) or labels.equal(once.repeat_interleave(times)))


def locate(loss: Loss, values: Tensor, labels: Tensor | None = None) -> Tensor | None:
    """A place of its own in `values` `[N, K]` for each row of the loss, with its label if `labels` are given."""
    if labels is None and (torch.equal(values, loss.values) or same_scores(values, loss.values)):
        return torch.arange(len(values), device=values.device)
    wanted, order = _keys(loss.values, 0 if labels is None else loss.labels).sort(stable=True)
    earlier_twins = torch.arange(len(wanted), device=wanted.device) - torch.searchsorted(wanted, wanted)
    for form in (values, values.log_softmax(-1), values.float().log_softmax(-1)):
        keys, places = _keys(form, 0 if labels is None else labels).sort(stable=True)
        found = torch.searchsorted(keys, wanted) + earlier_twins
        if (found < len(keys)).all() and torch.equal(keys[found], wanted):
            return places[found][order.argsort()]
    return None


def _keys(values: Tensor, labels: Tensor | int) -> Tensor:
    """A hash of each row's bits and label."""
    factors = torch.randint(2**62, values.shape[-1:], generator=torch.Generator().manual_seed(0), device="cpu")
    return (values.float().view(torch.int32) * factors.to(values.device)).sum(-1) + labels


def scored_rows(loss: Loss, values: Tensor, labels: Tensor, labelled: Tensor) -> Tensor | None:
    """Bool `[N]`: which `labelled` rows the loss scored. None if it has other rows, or other labels for them."""
    scored, counted = loss.labels != loss.ignore_index, labelled & (labels != loss.ignore_index)
    if len(scored) == len(labels) and ((loss.labels == labels) | ~scored | ~labelled).all():
        return scored & labelled
    if torch.equal(loss.labels[scored], labels[counted]) or repeats(loss.labels, labels):
        return counted
    places = locate(loss._replace(values=loss.values[scored], labels=loss.labels[scored]), values, labels)
    return None if places is None else torch.zeros_like(labelled).index_fill(0, places, True) & labelled
