"""Sorting and searching along the last dimension."""

import math

import numpy as np
import torch
from torch import Tensor

from tacp_torch.ops.counting import exceeds
from tacp_torch.ops.placement import in_graph, may_read, on_host


def sort_values(values: Tensor) -> Tensor:
    """`values` in rising order, NaN last."""
    return torch.from_numpy(np.sort(values.numpy())) if on_host(values) else values.sort(-1).values


def argsort(values: Tensor) -> Tensor:
    """The order of `values`, rising; equal values come in any order."""
    if not on_host(values):
        return values.argsort(-1)
    if values.dtype != torch.float32 or values.numel() < 4096:
        return torch.from_numpy(np.argsort(values.numpy()))
    # NumPy sorts integers several times faster than it orders floats. So: the float's bits, then its index.
    bits = values.numpy().view(np.int32)
    packed = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64, order="C")
    packed <<= 32
    packed |= np.arange(values.shape[-1])
    packed.sort()
    packed &= 0xFFFFFFFF
    return torch.from_numpy(packed)


def order_by_group(order: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """`order` `[..., N]` with the rows of each of the `groups` `[N]` brought together, and otherwise as they were."""
    keys = groups.to(torch.int16 if num_groups < 2**15 else torch.long)
    if on_host(order):  # a radix sort
        return order.gather(-1, torch.from_numpy(keys.numpy()[order.numpy()].argsort(kind="stable")))
    return order.gather(-1, keys[order].argsort(dim=-1, stable=True))


def take(values: Tensor, index: Tensor) -> Tensor:
    """`gather` along the last dimension, with the leading ones broadcast."""
    if values.ndim == index.ndim - 1:
        values = values.unsqueeze(0)
    if values.ndim == index.ndim and values.shape[:-1] == index.shape[:-1]:
        return values.gather(-1, index)
    lead = torch.broadcast_tensors(values[..., :1], index[..., :1])[0].shape[:-1]
    return values.expand(*lead, -1).gather(-1, index.expand(*lead, -1))


def first_place(rising: Tensor, values: Tensor) -> Tensor:
    """Where each of `values` `[n, M]` first occurs in its row of `rising` `[n, K]`. A NaN gets any valid place."""
    if in_graph():  # ONNX has no search
        return _bisect(rising, values, torch.zeros_like(values, dtype=torch.long), rising.shape[-1])
    return torch.searchsorted(rising, values.contiguous()).clamp_(max=rising.shape[-1] - 1)


def first_place_in_rows(rising: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """`first_place` for single `values` `[E]`, each in the row of `rising` that `rows` `[E]` names."""
    start = rows * rising.shape[-1]
    return _bisect(rising.flatten(), values, start, rising.shape[-1]) - start


def _bisect(rising: Tensor, values: Tensor, place: Tensor, width: int) -> Tensor:
    """Move each `place` past the entries below its value, by fewer than `width` steps."""
    width = int(width)
    while width > 1:
        half = width // 2
        place = place + half * exceeds(values, rising[..., half - 1 :].gather(-1, place)).long()
        width -= half
    return place


def count_smaller(values: Tensor, rising: Tensor) -> Tensor:
    """For each entry of `values` `[n, K]`, how many in its row are strictly smaller. `rising` is the same, sorted."""
    if on_host(values):  # a second sort, with indices, is twice as fast as a search
        array, starts = rising.numpy(), np.zeros(rising.shape, dtype=np.int32)
        np.multiply(array[:, 1:] > array[:, :-1], np.arange(1, array.shape[-1], dtype=np.int32), out=starts[:, 1:])
        first = torch.from_numpy(np.maximum.accumulate(starts, -1, out=starts))
        return torch.empty_like(first).scatter_(-1, argsort(values), first).long()
    return first_place(rising, values)


def highest(scores: Tensor, mask: Tensor, needed: Tensor, share: float) -> tuple[Tensor, ...]:
    """Enough of the highest `scores` `[G, N]` to hold `needed` `[T, 1]` rows of each `mask[t]`, likely a `share` of N.

    Gives their row numbers `[G, depth]` from the top down, each mask on them `[G, T, depth]`, and its running count.
    """
    order, rows = argsort(scores), mask.shape[1]
    depth = int(share * rows + 8 * math.sqrt(share * rows)) + 16 if may_read(mask, may_wait=True) else rows
    while True:
        top = order[:, -depth:].flip(-1)
        marks = take(mask, top[:, None])
        running = marks.cumsum(-1, dtype=torch.int32)
        if depth >= rows or (running[..., -1:] >= needed).all():
            return top, marks, running
        depth *= 2
