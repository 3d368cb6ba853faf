"""Sorting and counting along the last dimension.

Each function has a plain torch path, which GPUs, compile and export take, and most have a shortcut for real
CPU tensors, where NumPy sorts and compares many times faster. The two give identical results: a shortcut only
orders and counts, and does no arithmetic on scores.
"""

import functools
import timeit
from typing import Any

import numpy as np
import torch
from torch import Tensor

SHORTCUTS = True
"""Tests turn this off to run the plain path on a CPU."""

_SIGNS = np.array([[1], [-1]], dtype=np.float32)


def in_graph() -> bool:
    """Whether this call is being compiled, exported or traced."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def on_host(tensor: Tensor) -> bool:
    """Whether the values of `tensor` can be read at no cost, so that a shortcut may look at them."""
    return SHORTCUTS and not in_graph() and type(tensor) is Tensor and tensor.is_cpu


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`like.new_tensor(values)`, but without waiting for a GPU to finish its queue."""
    return torch.tensor(values, dtype=dtype or like.dtype, device="cpu").to(like.device, non_blocking=like.is_cuda)


def sort_values(values: Tensor) -> Tensor:
    """`values` in rising order, NaN last."""
    if not on_host(values):
        return values.sort(-1).values
    array = values.numpy()
    if array.size > 8192 and array.dtype == np.float32 and _halves_are_faster(array.shape[-1]):
        return torch.from_numpy(_sort_by_halves(array))
    array = array.copy()
    array.sort()
    return torch.from_numpy(array)


def _sort_by_halves(array: np.ndarray) -> np.ndarray:
    """Sort one half of each row up and the other down, part them into the low and the high half, and sort those."""
    sides = torch.from_numpy(array).unflatten(-1, (2, -1)) * torch.from_numpy(_SIGNS)
    halves = sides.numpy()
    halves.sort()
    up, high = sides.unbind(-2)
    down = high.neg()
    torch.maximum(up, down, out=high)
    torch.minimum(up, down, out=up)
    halves.sort()
    return halves.reshape(array.shape)


@functools.cache
def _halves_are_faster(width: int) -> bool:
    """With AVX-512, NumPy sorts up to 512 floats in registers, and longer rows with an instruction that is very
    slow on some processors (AMD's Zen 4). There two rounds of halves are twice as fast. Timing both tells.
    """
    if width % 2 or not 512 < width <= 1024:
        return False
    probe = np.random.default_rng(0).random((16, width), dtype=np.float32)
    whole, halves = (min(timeit.repeat(functools.partial(f, probe), number=1)) for f in (np.sort, _sort_by_halves))
    return halves < whole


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


def take(values: Tensor, index: Tensor) -> Tensor:
    """`gather` along the last dimension, with the leading ones broadcast."""
    if values.shape[:-1] == index.shape[:-1]:
        return values.gather(-1, index)
    lead = torch.broadcast_tensors(values[..., :1], index[..., :1])[0].shape[:-1]
    return values.expand(*lead, -1).gather(-1, index.expand(*lead, -1))


def is_covered(sets: Tensor, labels: Tensor) -> Tensor:
    """Whether each of `sets` `[..., K]` holds its label, `[...]`."""
    return sets.gather(-1, labels.unsqueeze(-1)).squeeze(-1)


def running_sum(values: Tensor) -> Tensor:
    """`cumsum`, with a rounding that does not follow the batch's shape."""
    if values.is_cuda and not in_graph():  # CUDA picks its order of additions by shape; a CPU adds in float64
        return values.cumsum(-1, dtype=torch.float64).to(values.dtype)
    return values.cumsum(-1)


def first_place(rising: Tensor, values: Tensor) -> Tensor:
    """Where each of `values` `[n, M]` first occurs in its row of `rising` `[n, K]`. A NaN gets any valid place."""
    width = rising.shape[-1]
    if not on_host(values) or values.numel() < 4096:
        return torch.searchsorted(rising, values).clamp_(max=width - 1)
    # On a CPU `searchsorted` mispredicts every other branch. This bisection has none.
    place, probe = torch.zeros_like(values, dtype=torch.long), torch.empty_like(values)
    while width > 1:
        half = width // 2
        torch.gather(rising[:, half - 1 :], -1, place, out=probe)
        place.add_(probe.lt_(values).long(), alpha=half)
        width -= half
    return place


def count_smaller(values: Tensor) -> Tensor:
    """For each entry, how many in its row are strictly smaller, from operators that ONNX has."""
    ordered, order = values.sort(-1)
    width = values.shape[-1]
    rises = ordered[..., 1:] > ordered[..., :-1]
    zeros = torch.zeros_like(order)
    run = torch.cat([zeros[..., :1], rises.long().cumsum(-1)], -1)
    position = torch.arange(1, width, device=values.device) * rises
    starts = zeros.scatter(-1, run[..., 1:] * rises, position)  # a repeated value writes 0 to the first run
    return zeros.scatter(-1, order, starts.gather(-1, run))


def compare(values: Tensor, limits: Tensor) -> Tensor:
    """`values <= limits`."""
    if on_host(values) and values.numel() > 4096:
        return torch.from_numpy(values.numpy() <= limits.numpy())
    return values <= limits


def count_at_most(*pairs: tuple[Tensor, Tensor]) -> Tensor:
    """How many entries of the last dimension have `values <= limits` in each pair, all broadcast. Int64."""
    if not on_host(pairs[0][0]):
        inside = pairs[0][0] <= pairs[0][1]
        for values, limits in pairs[1:]:
            inside = inside & (values <= limits)
        return inside.sum(-1)
    return torch.from_numpy(_count_flags(_flags(*((values.numpy(), limits.numpy()) for values, limits in pairs))))


def _flags(*pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Where `values <= limits` in every pair, padded with false to whole words."""
    *lead, width = np.broadcast(*(array for pair in pairs for array in pair)).shape
    flags = np.empty((*lead, width + -width % 8), dtype=bool)
    flags[..., width:] = False
    np.less_equal(*pairs[0], out=flags[..., :width])
    for pair in pairs[1:]:
        flags[..., :width] &= np.less_equal(*pair)
    return flags


def _count_flags(flags: np.ndarray) -> np.ndarray:
    """Adding words adds eight flags at once, and a product then gathers the sum of a word's lanes at its top."""
    words, total = flags.view(np.uint64), np.zeros(flags.shape[:-1], dtype=np.uint64)
    for start in range(0, words.shape[-1], 255):
        lanes = words[..., start : start + 255].sum(-1)
        lanes = (lanes & 0x00FF00FF00FF00FF) + ((lanes >> 8) & 0x00FF00FF00FF00FF)
        total += (lanes * 0x0001000100010001) >> 48
    return total.view(np.int64)


def count_up_to(values: Tensor, limits: Tensor) -> Tensor:
    """`[B, T, n]`: how many of each row of `values` `[B, n, K]` are at most each of `limits` `[B, T]`."""
    if not on_host(values):
        per_row = limits[:, None].expand(-1, values.shape[1], -1).contiguous()
        return torch.searchsorted(values.sort(-1).values.contiguous(), per_row, right=True).mT
    counts = []
    for array, own in zip(values.numpy(), limits.numpy(), strict=True):  # limits lie close, so few values are between
        below = _flags((array, own.min()))
        row, column = np.divmod(np.flatnonzero(_flags((array, own.max())) ^ below), below.shape[-1])
        counts.append(count_band(_count_flags(below), row, array[row, column], own))
    return torch.stack(counts) if len(counts) > 1 else counts[0][None]


def count_band(certain: np.ndarray, row: np.ndarray, values: np.ndarray, limits: np.ndarray) -> Tensor:
    """`[T, n]`: `certain` `[n]`, plus how many of the `values` in each `row` are at most each of `limits` `[T]`."""
    order, rows = limits.argsort(), len(certain)
    first_limit = limits[order].searchsorted(values)
    steps = np.bincount(first_limit * rows + row, minlength=(len(limits) + 1) * rows).reshape(-1, rows)[:-1]
    steps[0] += certain
    return torch.from_numpy(np.cumsum(steps, 0, out=steps)[order.argsort()])


def count_by(flags: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """The number of true `flags` `[..., N]` in each of the `groups` `[..., N]`, as int32 `[..., num_groups]`."""
    flags, groups = torch.broadcast_tensors(flags, groups)
    counts = torch.zeros(*flags.shape[:-1], num_groups, dtype=torch.int32, device=flags.device)
    return counts.scatter_add_(-1, groups, flags.int())
