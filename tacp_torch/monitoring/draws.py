"""Draws for rows that were served with draws that nobody kept."""

import torch
from torch import Tensor

from tacp_torch.ops.draws import Stream, keys


def draws_from_contents(values: Tensor, labels: Tensor | None, seed: int) -> Tensor:
    """Uniform draws, float32 `[N]`, that hash `seed` and all the rows `values` `[N, K]`. Nothing waits for the device.

    The same rows get the same draws, and any others get a list of their own, even if they are sorted or repeat. By
    seed and position alone, all who keep the default seed would share one list, and with it one error in coverage.
    """
    places = torch.arange(len(values), device=values.device)
    top, top_class = values.max(-1)
    marks = keys(places, top_class, Stream.U)
    for entries in (top, values[:, 0], values[:, -1]):
        marks = keys(marks, entries.float().contiguous().view(torch.int32).long(), Stream.U)
    if labels is not None:
        marks = keys(marks, labels.to(values.device), Stream.U)
    bits = keys(places, marks.sum() + seed, Stream.U) >> 9
    return (bits.float() + 0.5) / 2**23
