"""Which examples a loader's sampler draws. All reliance on the internals of torch's `DataLoader` is here.

A sampler that draws at random cannot be asked twice. So for one epoch a `Recorder` stands in for it, draws once, and
gives the same indices to the loader and the callback. One that is known to give each example once is left alone.
"""

import copy
from collections.abc import Iterator, Sized
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)


class Recorder:
    """Stands in for the sampler of `loader` until `remove`. Of a sampler without a length, it draws `most_batches`."""

    def __init__(self, loader: Any, most_batches: float) -> None:
        self.original, self.most_batches = getattr(loader, _place(loader)), most_batches
        self.was_read = False  # a subclass of `DataLoader` may have its own way to the sampler
        self._loader = loader
        self._put(self)

    def remove(self) -> None:
        self._put(self.original)

    def _put(self, sampler: Any) -> None:
        vars(self._loader)[_place(self._loader)] = sampler  # `setattr` is refused
        workers = getattr(self._loader, "_iterator", None)  # persistent ones keep the sampler that they started with
        if workers is not None:
            workers._index_sampler = sampler

    @cached_property
    def drawn(self) -> list[Any]:
        """The indices of each batch. A sampler may fill the same list again, so they are copies."""
        count = len(self.original) if _has_length(self.original) else self.most_batches
        batches = islice(self.original, None if count == float("inf") else int(count))
        return [list(batch) if isinstance(batch, Iterator) else copy.copy(batch) for batch in batches]

    def indices(self) -> list[np.ndarray] | None:
        """`drawn` as int64, or None if the data set has keys of another kind."""
        try:
            batches = [np.atleast_1d(np.asarray(batch)) for batch in self.drawn]
        except (TypeError, ValueError):
            return None
        if any(batch.ndim > 1 or batch.dtype.kind not in "iu" for batch in batches):
            return None
        return [batch.astype(np.int64) for batch in batches]

    def __iter__(self) -> Iterator[Any]:
        self.was_read = True
        return iter(self.drawn)

    def __len__(self) -> int:
        return len(self.original)

    def __getattr__(self, name: str) -> Any:
        """Such as `set_epoch`, which Lightning calls."""
        if name == "original" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.original, name)


def record(loader: Any, most_batches: float) -> Recorder | None:
    """Put a new `Recorder` in `loader`, unless its sampler gives each example once."""
    if (earlier := recorder_of(loader)) is not None:
        earlier.remove()
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    if _gives_each_once(innermost(getattr(loader, _place(loader))), length_of(loader)):
        return None
    return Recorder(loader, most_batches)


def recorder_of(loader: Any) -> Recorder | None:
    sampler = getattr(loader, _place(loader), None)
    return sampler if isinstance(sampler, Recorder) else None


def length_of(loader: Any) -> int | None:
    """The number of examples in its data set, if that is known."""
    return len(loader.dataset) if _has_length(loader.dataset) else None


def innermost(sampler: Any) -> Any:
    """The sampler that chooses the examples, inside those that only batch them or deal them out."""
    if type(sampler) is BatchSampler:
        return innermost(sampler.sampler)
    if type(sampler).__name__ == "DistributedSamplerWrapper" and hasattr(sampler.dataset, "_sampler"):  # Lightning's
        return innermost(sampler.dataset._sampler)
    if type(sampler).__name__ == "BatchSamplerShard":  # Accelerate's
        return innermost(sampler.batch_sampler)
    return sampler


def deals_to(sampler: Any, world_size: int) -> bool:
    """Whether `sampler` shares one data set among the processes, so that an index means the same on each."""
    return any(
        isinstance(own, DistributedSampler) and own.num_replicas == world_size
        for own in (sampler, getattr(sampler, "sampler", None))
    )


def _gives_each_once(sampler: Any, examples: int | None) -> bool:
    if type(sampler) is RandomSampler:
        return not sampler.replacement and len(sampler) == len(sampler.data_source)
    if type(sampler) is SequentialSampler:
        return examples is None or len(sampler) == examples
    return getattr(type(sampler), "__iter__", None) is DistributedSampler.__iter__


def _place(loader: Any) -> str:
    return "sampler" if getattr(loader, "batch_sampler", None) is None else "batch_sampler"


def _has_length(value: Any) -> bool:
    try:
        return isinstance(value, Sized) and len(value) >= 0
    except (TypeError, NotImplementedError):  # as of a `BatchSampler` around a sampler without one
        return False
