"""Each row's number in its data set, whatever the batch size, the padding and the number of processes.

Draws and inner splits are hashes of these numbers. The low 32 bits count examples, and the high bits count the
labelled tokens or pixels within one, so a plain classifier's rows are numbered as `calibrate` numbers them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler

from tacp_torch.support.warning import warn

_EXAMPLE_BITS = 32


class Numbered(NamedTuple):
    """The rows of a batch that count."""

    values: Tensor  # [n, K]
    numbers: Tensor  # [n]
    labels: Tensor  # [n], as are the others
    weights: Tensor | None = None
    groups: Tensor | None = None


def example_of(index: Tensor) -> Tensor:
    return index & (2**_EXAMPLE_BITS - 1)


class Numbering:
    """Numbers one process's batches from one `dataloader_idx`, and drops left-out rows and the sampler's repeats."""

    def __init__(self, loaders: Sequence[Any], rank: int, world_size: int) -> None:
        self.rank, self.world_size, self._seen = rank, world_size, 0
        self._order: Tensor | None = None  # this process's examples, without the repeats at their end
        samplers = [sampler for sampler in map(_distributed_sampler, loaders) if sampler is not None]
        self.sharded = bool(samplers)  # a `DistributedSampler` gives the processes different examples
        self._padded = any(getattr(sampler, "total_size", 0) > len(sampler.dataset) for sampler in samplers)
        if len(loaders) == 1 and samplers and type(loaders[0].batch_sampler) is BatchSampler:
            self._order = _order_of(samplers[0])
            self._batch_size, self._length = loaders[0].batch_sampler.batch_size, len(samplers[0])
        self._doubt = "the loader is combined, or has a sampler of its own" if self._order is None else None

    def __call__(self, values: Tensor, columns: dict[str, Tensor], kept: Tensor) -> Numbered:
        """Those of `values` `[N, K]` and `columns` that are `kept`, which has the shape that N stands for."""
        start, rows, width = self._seen, len(kept), kept.shape[1:].numel()
        self._seen = start + rows if self._order is None else min(start + self._batch_size, self._length)
        if self._order is None:
            examples = torch.arange(start, self._seen) * self.world_size + self.rank
        else:
            examples = self._order[start : self._seen]
        if rows != self._seen - start:
            self._doubt = "the first dimension of the labels does not run over the batch's examples"
            examples, width = examples[:1], rows * width
        kept = kept.flatten()[: len(examples) * width]
        within = kept.view(len(examples), width).cumsum(1) - 1
        numbers = (within * 2**_EXAMPLE_BITS + examples.to(kept.device, non_blocking=True)[:, None]).flatten()
        chosen = slice(len(kept)) if kept.all() else kept.nonzero()[:, 0]
        columns = {name: column.flatten()[chosen] for name, column in columns.items()}
        return Numbered(values[chosen], numbers[chosen], **columns)

    def warn_of_repeats(self) -> None:
        """Warn if the sampler made repeats that could not be told from other rows."""
        if self._padded and self._doubt:
            warn(
                f"The DistributedSampler repeats examples to even out the ranks, and they may count twice, because "
                f"{self._doubt}. Make the number of examples a multiple of {self.world_size}, or calibrate with "
                "`trainer.validate` on one device."
            )


def _distributed_sampler(loader: Any) -> Any:
    for holder in (getattr(loader, "batch_sampler", None), loader):
        if isinstance(sampler := getattr(holder, "sampler", None), DistributedSampler):
            return sampler
    return None


def _order_of(sampler: Any) -> Tensor | None:
    """The sampler deals examples out in turn, and fills the last round with repeats. A subclass may do otherwise."""
    if type(sampler).__iter__ is DistributedSampler.__iter__:
        places = range(sampler.rank, len(sampler.dataset), sampler.num_replicas)
        return torch.tensor(list(sampler)[: len(places)], dtype=torch.long)  # it shuffles with a private generator
    if type(sampler).__name__ == "DistributedSamplerWrapper":  # Lightning's, around a sampler that may itself repeat
        return torch.arange(len(sampler.dataset))[sampler.rank :: sampler.num_replicas]
    return None
