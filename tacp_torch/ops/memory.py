"""The budget for working memory, and the chunks that keep to it."""

import torch
from torch import Tensor

from tacp_torch.ops.placement import on_host
from tacp_torch.support.arguments import number

_MEGABYTE = 2**20
_CACHE = 16 * _MEGABYTE  # on a CPU, chunks that stay in the cache are faster than larger ones
_LEAST_OUTPUT_LIMIT = 2048 * _MEGABYTE
_DEFAULT = 256 * _MEGABYTE
_LEAST = 48 * _MEGABYTE  # the default on a device that is nearly full
_budget: int | None = None  # the user's


class memory_budget:
    """Set how many megabytes the temporary tensors of calibration, prediction and trials may take.

    The default is 256. On CUDA it is an eighth of the device's memory, but at most half of what this process leaves
    free. Call it to change the budget for good, or use it in a `with` block. Inputs, results and the few numbers kept
    per row are extra, and a chunk is never less than one row or one trial. Results do not depend on the budget.

    >>> with memory_budget(64):
    ...     budget() // 2**20
    64
    """

    def __init__(self, megabytes: float) -> None:
        global _budget
        self._previous = _budget
        _budget = int(number("megabytes", megabytes, ends="(]") * _MEGABYTE)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        global _budget
        _budget = self._previous


def budget(like: Tensor | None = None) -> int:
    """The current budget in bytes, for the device of `like`."""
    if _budget is not None:
        return _budget
    return _share_of(like.device) if like is not None and like.is_cuda else _DEFAULT


def _share_of(device: torch.device) -> int:
    """Fake CUDA tensors have no device to ask, and stand for an empty one of 16 GB."""
    if not torch.cuda.is_available():
        return 2**34 // 8
    memory = torch.cuda.get_device_properties(device).total_memory
    return max(min(memory // 8, (memory - torch.cuda.memory_allocated(device)) // 2), _LEAST)


def is_small(size: int) -> bool:
    """Whether `size` bytes make one chunk on any device, so that there is no need to ask it."""
    return _budget is None and size <= _LEAST // 3


def chunks(count: int, bytes_each: int, like: Tensor | None = None, *, cached: bool = True) -> list[slice]:
    """Slices over `count` items that need `bytes_each` on the device of `like`; at least one, even for no items.

    A chunk takes a third of the budget, since chunks nest and `run_trials` keeps scores between its passes.
    Chunks that are to be `cached` are cut, on a CPU, to its cache.
    """
    if count and is_small(count * bytes_each):
        return [slice(0, count)]
    room = budget(like) // 3
    if cached and like is not None and count * bytes_each > _CACHE and on_host(like):
        room = min(room, _CACHE)
    step = max(1, room // max(1, bytes_each))
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def check_output(what: str, size: int, remedy: str) -> None:
    """Refuse a result of `size` bytes that is above both 2 GB and eight times the budget."""
    if size > max(_LEAST_OUTPUT_LIMIT, 8 * budget()):
        raise MemoryError(
            f"{what} would take {size / 2**30:,.1f} GB. {remedy} If it does fit, allow it with "
            f"`tacp_torch.memory_budget({size // (8 * _MEGABYTE) + 1})`."
        )
