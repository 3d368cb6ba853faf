"""Noticing that the training batches do not have the training set's own mix of classes."""

from collections.abc import Sized
from typing import Any

from torch import Tensor
from torch.utils import data

from tacp_torch.support.messages import Argument, Message
from tacp_torch.support.warning import warn

_FAIR = (
    data.SequentialSampler,
    data.RandomSampler,
    data.SubsetRandomSampler,
    data.DistributedSampler,
    data.BatchSampler,
)
_FEW_DROPPED = 0.05  # of shuffled rows, which is also the chance that a class with one row loses it
_REMEDY = Message("Pass a loader that gives each training row once, or the true ", Argument("class_counts"), ".")


def warn_of_weights(loader: Any) -> bool:
    """Before the pass. Whether there was cause to."""
    for sampler in _samplers(loader):
        if isinstance(sampler, data.WeightedRandomSampler) and sampler.weights.min() < sampler.weights.max():
            cause = f" has a {type(sampler).__name__}, so the classes' counts cannot be taken from its batches."
            warn(Message(Argument("train"), cause), _REMEDY, kind="sampler")
            return True
    return False


def warn_of_even_counts(loader: Any, counts: Tensor, held_out_labels: Tensor) -> None:
    """After the pass, for samplers that we do not know and for batches that hide theirs.

    Evenness is measured by the chance that two rows have the same label.
    """
    counts = counts.cpu().double()
    in_training = _chance_of_a_match(counts)
    unknown = [type(sampler).__name__ for sampler in _samplers(loader) if type(sampler) not in _FAIR]
    if unknown and in_training * counts.count_nonzero() < 1.05:
        cause = f" has a {unknown[0]} and gives every class about as often, so it may be rebalancing them."
        warn(Message(Argument("train"), cause), _REMEDY, kind="sampler")
        return

    rows, held_out_counts = len(held_out_labels), held_out_labels.cpu().bincount().double()
    held_out = _chance_of_a_match(held_out_counts)
    of_three = float((held_out_counts / rows).pow(3).sum())
    error = (4 * max(of_three - held_out**2, 0) / rows + 2 * held_out / rows**2) ** 0.5
    if held_out - 3 * error > 1.5 * in_training:
        cause_message = Message(
            "The classes are far more even in ", Argument("train"), " than in ", Argument("held_out"), "."
        )
        remedy = Message(
            "If a sampler rebalances them, ", _REMEDY.in_lower_case(), " Otherwise draw the held-out rows at random."
        )
        warn(cause_message, remedy, kind="sampler")


def warn_of_dropped_rows(loader: Any, counts: Tensor) -> None:
    """After the pass. In a sorted data set, the last rows are all that the last classes have."""
    batches = getattr(loader, "batch_sampler", None)
    if not isinstance(batches, data.BatchSampler) or not batches.drop_last or not isinstance(batches.sampler, Sized):
        return
    dropped, without_rows = len(batches.sampler) % batches.batch_size, int((counts == 0).sum())
    in_order = isinstance(batches.sampler, data.SequentialSampler)
    if dropped and without_rows and (in_order or dropped > _FEW_DROPPED * len(batches.sampler)):
        cause = f" drops its last {dropped:,} rows, and gave no row for {without_rows:,} of the classes."
        remedy = "Pass a loader with `drop_last=False`, since a rare class needs every row that it has."
        warn(Message(Argument("train"), cause), remedy, kind="sampler")


def _chance_of_a_match(counts: Tensor) -> float:
    total = counts.sum()
    return float((counts * (counts - 1)).sum() / (total * (total - 1)))


def _samplers(loader: Any) -> list[Any]:
    """The loader's sampler and those that it wraps, as batch samplers, Accelerate's and Lightning's do."""
    if isinstance(getattr(loader, "dataset", None), data.IterableDataset):
        return []
    found: list[Any] = []
    holders = [loader]
    while holders:
        holder = holders.pop()
        inner = [getattr(holder, name, None) for name in ("batch_sampler", "sampler")]
        inner.append(getattr(getattr(holder, "dataset", None), "_sampler", None))  # Lightning gives it no other name
        new = [sampler for sampler in inner if sampler is not None and not any(sampler is old for old in found)]
        found += new
        holders += new
    return found
