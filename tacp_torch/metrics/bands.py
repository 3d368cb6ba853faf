"""The bands of classes, and the head, by which a predictor's coverage is reported."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from tacp_torch.longtail import band_numbers, head_flags
from tacp_torch.ops.placement import constant
from tacp_torch.quantiles import Quantile, TailAware
from tacp_torch.quantiles.grouped import GroupedQuantile

HEAD_AND_TAIL = ("Head", "Tail")


class NamedBands(NamedTuple):
    """B bands of classes."""

    of_class: Tensor  # int64 [K], from 0 to B − 1
    names: tuple[str, ...]

    def members(self) -> dict[str, Tensor]:
        """Bool `[K]` for each band, by its name."""
        return {name: self.of_class == band for band, name in enumerate(self.names)}


class Predictor(Protocol):
    """What is read of a `ConformalPredictor`, which lies some layers above."""

    quantile: Quantile
    alpha: float

    @property
    def group_ids(self) -> Tensor | None: ...

    @property
    def head(self) -> Tensor | None: ...

    @property
    def class_counts(self) -> tuple[float, ...] | None: ...


def bands_of(predictor: Predictor, like: Tensor, class_counts: Sequence[float] | None = None) -> NamedBands | None:
    """The quantile's bands; or else six by frequency, if there are counts; or else a penalty's head and tail.

    They are on the device of `like`. `class_counts` stand in for the predictor's own. Nothing waits for the device.
    """
    bands, counts = bands_of_quantile(predictor.quantile, like), class_counts or predictor.class_counts
    if bands is not None:
        return bands
    if counts is not None:
        numbers = band_numbers(counts, 6, 0.5)
        return NamedBands(constant(numbers.tolist(), like, torch.long), _numbered(range(numbers.max() + 1)))
    head = predictor.head
    return None if head is None else NamedBands((~head).to(like.device, torch.long), HEAD_AND_TAIL)


def bands_of_quantile(quantile: Quantile, like: Tensor) -> NamedBands | None:
    """The bands to which `quantile` makes a promise, if any."""
    if isinstance(quantile, TailAware):
        names = HEAD_AND_TAIL if quantile.num_bands == 2 else _numbered(range(quantile.num_bands))
        return NamedBands(quantile.group_index.to(like.device), names)
    if isinstance(quantile, GroupedQuantile):
        given, index = sorted(set(quantile.arguments().get("groups", ()))), quantile.group_index.to(like.device)
        if len(given) != quantile.num_groups:  # a subclass's constructor hides them
            return NamedBands(index, _numbered(range(quantile.num_groups)))
        if len(given) == 2 and isinstance(given[0], bool):
            return NamedBands(1 - index, HEAD_AND_TAIL)
        return NamedBands(index, _numbered(given))  # bands keep the user's numbers
    return None


def head_of(predictor: Predictor, like: Tensor, class_counts: Sequence[float] | None = None) -> Tensor | None:
    """Bool `[K]`: the predictor's head, or else that of the counts. The arguments are those of `bands_of`."""
    head, counts = predictor.head, class_counts or predictor.class_counts
    if head is not None:
        return head.to(like.device)
    return None if counts is None else constant(head_flags(counts, 0.5).tolist(), like, torch.bool)


def _numbered(numbers: Sequence[int]) -> tuple[str, ...]:
    return tuple(f"Band {int(number)}" for number in numbers)
