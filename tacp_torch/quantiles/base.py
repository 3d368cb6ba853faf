"""What every quantile takes and gives. G counts the settings tried at once while tuning, and is otherwise 1."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.draws import Seed
from tacp_torch.kernels import take
from tacp_torch.part import Part


class Scored(NamedTuple):
    """Labelled rows, reduced to what a threshold depends on."""

    scores: Tensor  # [G, 1 or T, N], of the true labels
    labels: Tensor  # [N]
    ranks: Tensor  # [N], of the true labels
    mask: Tensor  # bool [T, N], the rows that count in each trial
    num_classes: int
    bound: Tensor  # [G, 1 or T, 1], which no score exceeds
    seed: Seed


class Cut(NamedTuple):
    """Label y is in a set if its score is at most `limits[..., y]` and its rank at most `max_ranks[..., y]`."""

    limits: Tensor  # [..., K], or [..., 1] if all classes share one
    max_ranks: Tensor | None = None

    def select(self, index: Tensor | slice | int | tuple[slice, None] | None) -> "Cut":
        """Index the leading dimensions."""
        return Cut(self.limits[index], None if self.max_ranks is None else self.max_ranks[index])

    @staticmethod
    def joined(cuts: Sequence["Cut"], dim: int) -> "Cut":
        max_ranks = [cut.max_ranks for cut in cuts if cut.max_ranks is not None]
        return Cut(torch.cat([cut.limits for cut in cuts], dim), torch.cat(max_ranks, dim) if max_ranks else None)

    def covers(self, scores: Tensor, labels: Tensor, ranks: Tensor) -> Tensor:
        """Bool `[..., N]`: whether each row's set holds its true label."""
        inside = scores <= (self.limits if self.limits.shape[-1] == 1 else take(self.limits, labels))
        return inside if self.max_ranks is None else inside & (ranks <= take(self.max_ranks, labels))


class Quantile(Part):
    """The base of the built-in quantiles, for `isinstance` and annotations. Its methods are private.

    Attributes:
        head: Bool `[K]` if the quantile knows a head, else None.
        num_classes: The K that it was built for, if any.
    """

    head: Tensor | None
    num_classes: int | None = None
    _shared = False  # one threshold serves all classes
    _exact = True  # the guarantee holds in finite samples

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("head", None, persistent=False)

    def _fit(self, data: Scored, alpha: float) -> tuple[Cut, Tensor]:
        """The `[G, T, K or 1]` cut, and for each trial a count `[T]` that calls for `_warning` if above 0."""
        raise NotImplementedError

    def _bytes(self, rows: int, num_classes: int) -> int:
        """The working memory of `_fit`, and of counting what it covers, for each setting and trial."""
        return 16 * rows + 96 * num_classes

    def _warning(self, count: int, alpha: float, num_classes: int) -> str:
        raise NotImplementedError

    def _promise(self, alpha: float) -> str:
        """The guarantee, as a sentence without its full stop."""
        raise NotImplementedError

    def _groups(self, num_classes: int, like: Tensor) -> tuple[Tensor, int] | None:
        """Each class's group and the number of groups, if conformal p-values exist within them."""
        return None


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"
