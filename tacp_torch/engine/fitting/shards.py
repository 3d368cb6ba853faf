"""One process's share of a data set: each row's number in the whole, and the meeting with the other processes.

Draws and inner splits are hashes of these numbers, which do not depend on the batch size, the padding or the number
of processes. The low 32 bits count examples, and the high bits count the labelled tokens or pixels within one, so a
plain classifier's rows are numbered as `calibrate` numbers them.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler

from tacp_torch.ops.placement import for_collectives
from tacp_torch.support.warning import warn

_EXAMPLE_BITS = 32


def example_of(ids: Tensor) -> Tensor:
    return ids & (2**_EXAMPLE_BITS - 1)


def from_all_ranks(value: Any, world_size: int, device: torch.device | None = None) -> list[Any]:
    """Every process's `value`, in the order of the ranks. `device` is where this one's rows are, if it has any."""
    values = [value] * world_size
    if world_size > 1:
        with torch.inference_mode(False), for_collectives(device):
            torch.distributed.all_gather_object(values, value)
    return values


class Shard:
    """Numbers the batches that one process gets from `loaders`, and drops left-out rows and the sampler's repeats."""

    _device: torch.device | None = None  # of the latest batch

    def __init__(self, loaders: Sequence[Any], rank: int, world_size: int) -> None:
        self.rank, self.world_size, self._seen = rank, world_size, 0
        samplers = [sampler for sampler in map(_distributed_sampler, loaders) if sampler is not None]
        self._padded = any(getattr(sampler, "total_size", 0) > len(sampler.dataset) for sampler in samplers)
        self._order, self._batch_size, self._length = None, 0, 0
        if len(loaders) == 1 and (dealt := _dealt(loaders[0])):
            self._order, self._batch_size, self._length = dealt
        self._doubt = "the loader is combined, or has a sampler of its own" if self._order is None else None
        self._may_be_shared = world_size > 1 and not samplers and self._order is None
        self._marks: list[Tensor] = []  # by which two processes that read the same examples are known
        self._distinct: Sequence[int] = range(world_size)

    @staticmethod
    def of(loader: Iterable[Any]) -> "Shard":
        """This process's place in the default group, or the only one if there is none."""
        if not isinstance(loader, Iterable):
            raise TypeError(f"`distributed_loader` must be this process's loader, but got {loader!r:.60}.")
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return Shard([loader], torch.distributed.get_rank(), torch.distributed.get_world_size())
        return Shard([loader], 0, 1)

    def number(self, values: Tensor, labels: Tensor, kept: Tensor) -> tuple[Tensor | slice, Tensor]:
        """An index of those rows of the next batch that count, and their numbers.

        Args:
            values, labels: `[N, K]` and `[N]`.
            kept: Bool, in the shape that N stands for: the rows that are not left out.
        """
        self._device = values.device
        start, rows, width = self._seen, len(kept), kept.shape[1:].numel()
        if self._order is None:
            self._seen += rows
            examples = torch.arange(start, self._seen) * self.world_size + self.rank
        elif start < self._length:
            self._seen = min(start + self._batch_size, self._length)
            examples = self._order[start : self._seen]
        else:
            raise ValueError("There are more batches than the distributed loader has. Pass each of them once, whole.")
        if rows != self._seen - start:
            self._doubt = "the first dimension of the labels does not run over the batch's examples"
            examples, width = examples[:1], rows * width
        kept = kept.flatten()[: len(examples) * width]
        within = kept.view(len(examples), width).cumsum(1) - 1
        ids = (within * 2**_EXAMPLE_BITS + examples.to(kept.device, non_blocking=True)[:, None]).flatten()
        chosen = slice(len(kept)) if kept.all() else kept.nonzero()[:, 0]
        if self._may_be_shared:
            true = values.gather(-1, labels[:, None] % values.shape[-1])[:, 0]
            self._marks.append(torch.stack([labels.float(), true.float(), values.amin(-1).float()])[:, chosen])
        return chosen, ids[chosen]

    def compare(self) -> None:
        """Find the processes that read the same examples as another, and warn of repeats. All must call this."""
        own = torch.cat(self._marks, 1).cpu().sort().values if self._marks else None
        marks, doubts = zip(*self.from_all((own, self._padded and self._doubt)), strict=True)
        self._distinct = [i for i, mine in enumerate(marks) if not any(_same_rows(mine, m) for m in marks[:i])]
        if len(self._distinct) < self.world_size:
            warn(
                "Several processes read the same examples, which were counted once. To share the work, leave "
                "`use_distributed_sampler` on, or give each process its own part of the data."
            )
        if doubt := next(filter(None, doubts), None):
            warn(
                f"The DistributedSampler repeats examples to even out the ranks, and they may count twice, because "
                f"{doubt}. Make the number of examples a multiple of {self.world_size}, or calibrate on one device."
            )

    def gather(self, value: Any) -> list[Any]:
        """The `value` of each process that `compare` found to have examples of its own. All must call this."""
        values = self.from_all(value)
        return [values[rank] for rank in self._distinct]

    def from_all(self, value: Any) -> list[Any]:
        """Every process's `value`. All must call this."""
        return from_all_ranks(value, self.world_size, self._device)


def _distributed_sampler(loader: Any) -> Any:
    for holder in (getattr(loader, "batch_sampler", None), loader):
        if isinstance(sampler := getattr(holder, "sampler", None), DistributedSampler):
            return sampler
    return None


def _dealt(loader: Any) -> tuple[Tensor, int, int] | None:
    """This process's examples without the repeats at their end, its batch size, and their number with the repeats.

    Known samplers deal examples or batches out in turn, and fill the last round. A subclass may do otherwise.
    """
    batches, sampler = getattr(loader, "batch_sampler", None), _distributed_sampler(loader)
    if batches is not None and type(batches).__name__ == "BatchSamplerShard" and batches.batch_size:  # Accelerate's
        size = batches.batch_size // (batches.num_processes if batches.split_batches else 1)
        places = torch.arange(len(batches.batch_sampler.sampler))
        own = places[places // size % batches.num_processes == batches.process_index]
        return own, size, len(batches) * size if batches.even_batches else len(own)
    if sampler is None or type(batches) is not BatchSampler:
        return None
    own = torch.arange(len(sampler.dataset))[sampler.rank :: sampler.num_replicas]
    if type(sampler).__iter__ is DistributedSampler.__iter__:  # which shuffles with a private generator
        return torch.tensor(list(sampler)[: len(own)], dtype=torch.long), batches.batch_size, len(sampler)
    if type(sampler).__name__ == "DistributedSamplerWrapper":  # Lightning's, around a sampler that may itself repeat
        return own, batches.batch_size, len(sampler)
    return None


def _same_rows(first: Tensor | None, second: Tensor | None) -> bool:
    """Whether the sorted labels and logits agree, but for the rounding in which two devices may differ."""
    if first is None or second is None or first.shape != second.shape or not first.numel():
        return False
    spread = first[1:].nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
    close = (first[1:] == second[1:]) | ((first[1:] - second[1:]).abs() <= 2e-3 * spread)
    return torch.equal(first[0], second[0]) and bool(close.all())
