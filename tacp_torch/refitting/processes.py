"""The meeting of the processes that each read a part of the rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, distributed

from tacp_torch.engine.fitting.shards import from_all_ranks
from tacp_torch.ops.placement import for_collectives


class Processes:
    """Those of the default group, or this one alone. All of them must make the same calls."""

    def __init__(self, together: bool, device: torch.device) -> None:
        self.rank, self.count, self.device = 0, 1, device
        if together and distributed.is_available() and distributed.is_initialized():
            self.rank, self.count = distributed.get_rank(), distributed.get_world_size()

    def gather(self, value: Any) -> list[Any]:
        return from_all_ranks(value, self.count, self.device)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """If the block fails in one process, the others raise too, and do not wait for it for ever."""
        try:
            yield
        except Exception as error:
            self.gather(f"Process {self.rank} failed in `refit_head`: {error}")
            raise
        for failure in self.gather(None):
            if failure is not None:
                raise RuntimeError(failure)

    def has_own_rows(self, counts: Tensor, total: Tensor) -> bool:
        """False if an earlier process read the same rows, going by their `counts` by class and their features' sum."""
        if self.count == 1:
            return True
        counts, total = counts.cpu(), total.cpu()
        for other_counts, other_total in self.gather((counts, total))[: self.rank]:
            if torch.equal(counts, other_counts) and (total - other_total).norm() <= 1e-5 * total.norm():
                return False
        return True

    def add_up(self, tensor: Tensor) -> None:
        """In place."""
        if self.count == 1:
            return
        backends = distributed.get_backend_config()  # such as "cpu:gloo,cuda:nccl"
        with for_collectives(self.device):
            if f"{tensor.device.type}:" in backends:
                carried = tensor
            elif "cpu:" in backends:
                carried = tensor.cpu()
            else:
                carried = tensor.cuda()
            distributed.all_reduce(carried)
        tensor.copy_(carried)

    def take_the_first(self, tensor: Tensor) -> None:
        """Overwrite `tensor` with the first process's, from which it may differ by rounding."""
        if self.rank:
            tensor.zero_()
        self.add_up(tensor)
