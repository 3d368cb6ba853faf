"""The bands of classes, and the head, by which a predictor's coverage is reported."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from tacp_torch.longtail import band_numbers, head_flags
from tacp_torch.ops.placement import constant
from tacp_torch.quantiles import Classwise, CoverageFloor, Quantile, TailAware
from tacp_torch.quantiles.base import percent
from tacp_torch.quantiles.grouped import GroupedQuantile
from tacp_torch.support.text import aligned, span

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
    quantile, counts = predictor.quantile, class_counts or predictor.class_counts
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
    if counts is not None:
        numbers = band_numbers(counts, 6, 0.5)
        return NamedBands(constant(numbers.tolist(), like, torch.long), _numbered(range(numbers.max() + 1)))
    head = predictor.head
    return None if head is None else NamedBands((~head).to(like.device, torch.long), HEAD_AND_TAIL)


def head_of(predictor: Predictor, like: Tensor, class_counts: Sequence[float] | None = None) -> Tensor | None:
    """Bool `[K]`: the predictor's head, or else that of the counts. The arguments are those of `bands_of`."""
    head, counts = predictor.head, class_counts or predictor.class_counts
    if head is not None:
        return head.to(like.device)
    return None if counts is None else constant(head_flags(counts, 0.5).tolist(), like, torch.bool)


def band_table(predictor: Predictor, bands: NamedBands, rows: Tensor, thresholds: Tensor, lam: Tensor | None) -> str:
    """A line for each band, within each of any R groups of rows. The tensors are by class, `[K]` or `[R, K]`."""
    ids, promised, lines = predictor.group_ids, _promised(predictor.quantile, predictor.alpha), []
    for group in [...] if ids is None else range(len(ids)):
        for name, members in bands.members().items():
            if not members.any():
                continue
            line = {} if ids is None else {"Group": str(int(ids[group]))}
            line |= {"": name, "Classes": f"{int(members.sum()):,}", "Rows": f"{int(rows[group][members].sum()):,}"}
            line |= {"Promised": promised, "Threshold": span(thresholds[group][members].tolist())}
            lines.append(line if lam is None else line | {"lam": span(lam[group][members].tolist())})
    headings = list(lines[0])
    return "\n".join(aligned([headings, *(list(line.values()) for line in lines)], [bool(name) for name in headings]))


def _promised(quantile: Quantile, alpha: float) -> str:
    if quantile.is_users_own:
        return "unknown"
    if isinstance(quantile, CoverageFloor):
        return percent(quantile.coverage)
    return percent(1 - alpha) if quantile.covers_each_band or isinstance(quantile, Classwise) else "nothing"


def _numbered(numbers: Sequence[int]) -> tuple[str, ...]:
    return tuple(f"Band {int(number)}" for number in numbers)
