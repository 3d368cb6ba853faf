"""Seeded randomness as a hash of each row's index.

No generator's state is involved, so a draw is the same on every device and in every version of torch, however
the rows are batched or spread over processes, and the global generator is left alone. Saved predictors rely on
these functions staying as they are: `with_alpha` repeats the inner split of `Clustered`.
"""

from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tacp_torch.ops.memory import check_output, chunks
from tacp_torch.ops.sorting import argsort, sort_values
from tacp_torch.support.arguments import exact, integer, number

Seed = int | Tensor
_WORD = 2**32 - 1


class Stream(IntEnum):
    """The uses of one seed, which are independent of each other."""

    U = 1
    TUNING = 2
    CLUSTERING = 3
    SAMPLE = 4
    SPLITS = 5
    EVALUATION = 6
    SCALING = 7
    WINDOW = 12
    GATE = 16


def keys(index: Tensor, seed: Seed, stream: Stream) -> Tensor:
    """A random int64 below 2³² for each `index`. Distinct indices below 2³² get distinct keys."""
    salt = _mix(_fold(seed) ^ _mix(int(stream)))
    return _mix((_mix(_fold(index) ^ salt) + _mix(salt ^ 0x5BD1E995)) & _WORD)


def seeded_draws(values: Tensor, labels: Tensor, ids: Tensor, seed: Seed, are_probs: bool) -> Tensor:
    """Calibration's draws from (0, 1), float32 `[N]`, for the rows `values` `[N, K]` with these `ids`.

    By id alone, all who keep the default seed would share one list of draws and with it one error in coverage, of
    some points at a hundred rows. So a draw also hashes the label and a coarse difference of two logits, which varies
    from row to row, yet rarely with a model's last digits.
    """
    own, other = _two_entries(values, labels).unbind(-1)
    difference = own.log() - other.log() if are_probs else own - other
    steps = (difference.nan_to_num(0, 0, 0).clamp(-1000, 1000) * 16 + 0.37).floor().long()
    bits = _mix(keys(ids, seed, Stream.U) ^ _mix((steps + labels * 40_009) & _WORD)) >> 9
    return (bits.float() + 0.5) / 2**23


def draws_for_repeats(
    values: Tensor, labels: Tensor, ids: Tensor, u: Tensor, seed: Seed, mask: Tensor | None = None
) -> Tensor:
    """The seeded draws `u` `[N]`, with new ones for the rows that repeat, as those of forests and neighbours do.

    Such rows cannot tell one data set from another, so their draws would be one fixed list after all. The new ones
    hash all N rows, or all those of a `mask` `[N]`.
    """
    own, other = _two_entries(values, labels).view(torch.int32).long().unbind(-1)
    marks = (_mix(_mix(own & _WORD) ^ labels) << 31) ^ (other & _WORD)
    if mask is not None:
        marks, u = marks.where(mask, -1), u * mask
    marks, order = marks.sort()
    same = marks[1:] == marks[:-1]
    repeats = torch.empty_like(order, dtype=torch.bool).scatter_(0, order, pad(same, (1, 0)) | pad(same, (0, 1)))
    whole = _mix((u * 2**23).long()).sum() + seed
    return torch.where(repeats, ((keys(ids, whole, Stream.U) >> 9).to(u.dtype) + 0.5) / 2**23, u)


def _two_entries(values: Tensor, labels: Tensor) -> Tensor:
    return values.gather(-1, torch.stack([labels, (labels + 1) % values.shape[-1]], -1)).float()


def shuffled(values: Tensor, labels: Tensor, mask: Tensor, seed: Seed, stream: Stream, are_probs: bool) -> Tensor:
    """The places `[N]` of the rows `values` `[N, K]` in a random order, with those of `mask` `[N]` first.

    The order hashes the rows' contents as the draws do, so it does not line up with rows that are sorted by label.
    """
    ids = mask.cumsum(0)
    own_seed = keys((ids * labels * mask).sum(), seed, stream)
    u = seeded_draws(values, labels, ids, own_seed, are_probs)
    u = draws_for_repeats(values, labels, ids, u, own_seed, mask)
    return u.masked_fill(~mask, 2).argsort(stable=True)


def marks_of(labels: Tensor, ranks: Tensor, mask: Tensor, num_classes: int) -> Tensor:
    """`[T, N]`: what tells each trial's rows from another user's, for `subsample`.

    Shuffled `labels` `[N]` do. But all who keep 50 images in each class's folder have the same labels. So where
    labels come class by class or in turn, the true labels' `ranks` `[N]` count too.
    """
    size = mask.sum(-1, keepdim=True)
    in_trial = labels.new_zeros(len(mask), len(labels) + 1, dtype=torch.int32)  # each trial's labels, from place 1 on
    in_trial.scatter_add_(-1, mask.cumsum(-1), labels.int() * mask)
    steps = in_trial[:, 1:].diff() * (torch.arange(1, len(labels), device=labels.device) < size)
    ups, downs = (steps > 0).sum(-1, keepdim=True), (steps < 0).sum(-1, keepdim=True)
    come_in_blocks = ups + downs < (size // 2).clamp(max=num_classes)
    go_one_way = (ups >= 2 * downs) | (downs >= 2 * ups)
    return labels + (come_in_blocks | go_one_way) * (ranks.long() - 1) * 40_009


def subsample(mask: Tensor, count: Tensor, seed: Seed, stream: Stream, labels: Tensor | None = None) -> Tensor:
    """`count[t]` of the rows in each `mask[t]`, at random, as bool `[T, N]`.

    Rows are numbered within their trial, so a trial picks what it would pick if it were run alone. Its `labels`,
    or `marks_of` them, turn that numbering by a random step. Or else all trials, and all users, would favour the same
    stretches of their rows.
    """
    order = argsort(keys(torch.arange(mask.shape[-1], device=mask.device), seed, stream))
    place = mask.cumsum(-1)
    size = place[:, -1:].clone()
    present = order < size
    picked = torch.empty_like(mask).scatter_(
        -1, order.expand_as(mask), present.cumsum(-1, dtype=torch.int32) <= count[:, None].int()
    )
    if labels is not None:
        place += keys((place * labels).mul_(mask).sum(-1, keepdim=True), seed, stream) % size.clamp(min=1)
        place = torch.where(place > size, place - size, place)
    return picked.gather(-1, place.sub_(1).clamp_(min=0)) & mask


def fresh_draws(values: Tensor, dtype: torch.dtype, generator: torch.Generator | None) -> Tensor:
    """A uniform draw `[N, 1]` for each row of `values`, from `generator` or torch's own."""
    if generator is None:
        return torch.rand(values.shape[0], 1, dtype=dtype, device=values.device)
    drawn = torch.rand(len(values), 1, generator=generator, dtype=dtype, device=generator.device)
    return drawn.to(values.device)


def seed_from(generator: torch.Generator | None, default: int) -> Seed:
    """One draw from `generator` as a seed, or else `default`."""
    if generator is None:
        return default
    return torch.randint(2**62, (), generator=generator, device=generator.device)


def checked_seed(seed: Any) -> int:
    return integer("seed", seed) % 2**62


def random_splits(
    n: int, *, trials: int = 100, cal_fraction: float = 0.5, seed: int = 0, device: torch.device | str = "cpu"
) -> Tensor:
    """Bool `[trials, n]`, true for the ⌊n · cal_fraction⌋ calibration rows of each trial.

    With one seed, more trials only add to the list.

    >>> random_splits(10, trials=3).sum(1).tolist()
    [5, 5, 5]
    """
    n, trials = integer("n", n, 2), integer("trials", trials, 1)
    size = int(n * exact(number("cal_fraction", cal_fraction, 0, 1, ends="()")))
    if not 0 < size < n:
        raise ValueError(
            f"`cal_fraction={cal_fraction}` of {n} rows leaves no {'test' if size else 'calibration'} rows. "
            "Move it towards 0.5."
        )
    check_output(f"{trials:,} splits of {n:,} rows", trials * n, "Run fewer trials at a time, with several seeds.")
    splits = torch.empty(trials, n, dtype=torch.bool, device=device)
    rows = torch.arange(n, device=device)
    seeds = keys(torch.arange(trials, device=device)[:, None], checked_seed(seed), Stream.SPLITS)
    for chunk in chunks(trials, 40 * n, splits):
        drawn = keys(rows, seeds[chunk], Stream.SPLITS)
        splits[chunk] = drawn <= sort_values(drawn)[:, size - 1 : size]
    return splits


def _fold(value: Any) -> Any:
    return (value ^ (value >> 32) * 0x2C1B3C6D) & _WORD


def _mix(value: Any) -> Any:
    """A bijection of 32-bit words, for ints and int64 tensors alike; no product leaves int64."""
    value = (value ^ (value >> 16)) * 0x21F0AAAD & _WORD
    value = (value ^ (value >> 15)) * 0x735A2D97 & _WORD
    return value ^ (value >> 15)
