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
    by_halves = array.size > 8192 and array.dtype == np.float32 and _halves_are_faster(array.shape[-1])
    return torch.from_numpy(_sort_by_halves(array) if by_halves else np.sort(array))


def _sort_by_halves(array: np.ndarray) -> np.ndarray:
    """Sort one half of each row up and the other down, part them into the low and the high half, and sort those."""
    half = array.shape[-1] // 2
    sides = np.empty((2, *array.shape[:-1], half), array.dtype)
    sides[0] = array[..., :half]
    np.negative(array[..., half:], out=sides[1])
    sides.sort()
    np.negative(sides[1], out=sides[1])
    out = np.empty(array.shape, array.dtype)
    np.minimum(*sides, out=out[..., :half])
    np.maximum(*sides, out=out[..., half:])
    out.reshape(-1, half).sort()
    return out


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
    if on_host(values):
        return torch.from_numpy(np.argsort(values.numpy()))
    return values.argsort(-1)


def take(values: Tensor, index: Tensor) -> Tensor:
    """`gather` along the last dimension, with the leading ones broadcast."""
    if values.shape[:-1] == index.shape[:-1]:
        return values.gather(-1, index)
    lead = torch.broadcast_tensors(values[..., :1], index[..., :1])[0].shape[:-1]
    return values.expand(*lead, -1).gather(-1, index.expand(*lead, -1))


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
    arrays = [(values.numpy(), limits.numpy()) for values, limits in pairs]
    *lead, width = np.broadcast_shapes(*(array.shape for pair in arrays for array in pair))
    flags = np.zeros((*lead, width + -width % 8), dtype=bool)
    np.less_equal(*arrays[0], out=flags[..., :width])
    for pair in arrays[1:]:
        flags[..., :width] &= np.less_equal(*pair)
    # Adding words adds eight flags at once, and the product's top byte is the sum of a word's bytes.
    words, total = flags.view(np.uint64), np.zeros(lead, dtype=np.uint64)
    for start in range(0, words.shape[-1], 255):
        lanes = words[..., start : start + 255].sum(-1)
        lanes = (lanes & 0x00FF00FF00FF00FF) + ((lanes >> 8) & 0x00FF00FF00FF00FF)
        total += (lanes * 0x0001000100010001) >> 48
    return torch.from_numpy(total.view(np.int64))


def count_by(flags: Tensor, groups: Tensor, num_groups: int) -> Tensor:
    """The number of true `flags` `[..., N]` in each of the `groups` `[..., N]`, as int32 `[..., num_groups]`."""
    flags, groups = torch.broadcast_tensors(flags, groups)
    counts = torch.zeros(*flags.shape[:-1], num_groups, dtype=torch.int32, device=flags.device)
    return counts.scatter_add_(-1, groups, flags.int())
