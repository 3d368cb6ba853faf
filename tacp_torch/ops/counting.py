"""Comparing and counting along the last dimension."""

import numpy as np
import torch
from torch import Tensor

from tacp_torch.ops.placement import on_host

_FEW = 4096  # on fewer entries, going to NumPy and back costs more than its quicker loops save


def exceeds(values: Tensor, limits: Tensor) -> Tensor:
    """`values > limits`."""
    if on_host(values) and values.numel() + limits.numel() > _FEW:
        return torch.from_numpy(values.numpy() > limits.numpy())
    return values > limits


def at_most(values: Tensor, limits: Tensor) -> Tensor:
    """`values <= limits`. Like `exceeds`, it is false for a NaN."""
    if on_host(values) and values.numel() + limits.numel() > _FEW:
        return torch.from_numpy(values.numpy() <= limits.numpy())
    return values <= limits


def count_flags(flags: Tensor) -> Tensor:
    """`flags.sum(-1)`, which on a CPU would first copy them to int64."""
    if not on_host(flags) or flags.numel() <= _FEW:
        return flags.sum(-1)
    if flags.shape[-1] < 256:  # a byte holds the count, and this is 3 to 9 times quicker than packing short rows
        return torch.from_numpy(np.einsum("...k->...", flags.numpy().view(np.uint8)).astype(np.int64))
    return torch.from_numpy(np.bitwise_count(np.packbits(flags.numpy(), -1)).sum(-1, dtype=np.int64))


def true_places(flags: Tensor) -> Tensor:
    """`[E]`: where the flattened `flags` are true. This waits for the device."""
    return torch.from_numpy(np.flatnonzero(flags.numpy())) if on_host(flags) else flags.flatten().nonzero()[:, 0]


def count_by(flags: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """The number of true `flags` `[..., N]` in each of the `groups` `[..., N]`, as int32 `[..., num_groups]`."""
    flags, groups = torch.broadcast_tensors(flags, groups)
    counts = torch.zeros(*flags.shape[:-1], num_groups, dtype=torch.int32, device=flags.device)
    return counts.scatter_add_(-1, groups, flags.int())


def count_by_row(flags: Tensor, rows: Tensor, num_rows: int) -> Tensor:
    """The number of true `flags` `[E, T]` in each of their `rows` `[E]`, which rise, as `[num_rows, T]`."""
    if flags.is_mps:  # which has no `embedding_bag` in PyTorch 2.8, and cannot add int64 by index
        return flags.new_zeros(num_rows, flags.shape[1], dtype=torch.int32).index_add_(0, rows, flags.int()).long()
    starts = torch.searchsorted(rows, torch.arange(num_rows, device=rows.device))
    every = torch.arange(len(rows), device=rows.device)
    return torch.nn.functional.embedding_bag(every, flags.view(torch.uint8).float(), starts, mode="sum").long()


def is_covered(sets: Tensor, labels: Tensor) -> Tensor:
    """Whether each of `sets` `[..., K]` holds its label, `[...]`."""
    return sets.gather(-1, labels.unsqueeze(-1)).squeeze(-1)


def with_unknown_last(labels: Tensor, unknown: Tensor | None, num_classes: int) -> Tensor:
    """`labels` for counting by class: the `unknown` rows get the label K."""
    return labels if unknown is None else labels.masked_fill(unknown, num_classes)
