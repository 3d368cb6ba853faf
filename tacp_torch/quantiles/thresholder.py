"""A quantile as the engine sees it. A user's is wrapped here, and then looks like one of ours."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from tacp_torch.quantiles.promise import Promise
from tacp_torch.quantiles.true_scores import ENDLESS, Thresholds, TrueScores
from tacp_torch.support.part import is_built_in


class Traits(NamedTuple):
    """What a quantile says of itself at one α."""

    promises: tuple[Promise, ...] = ()
    is_plain: bool = False  # one conformal quantile for each subset of the promise, so p-values and weights work
    takes_confidence: bool = False  # all that it compares with are conformal quantiles
    needs_ranks: bool = False
    row_bytes: int = 16  # the memory of `compute` and of counting what it covers, for each setting and trial
    class_bytes: int = 96


class _Formula(Protocol):
    def compute(self, rows: TrueScores, alpha: float) -> Any: ...

    def guarantee(self, alpha: float) -> str | None: ...


class Thresholder:
    """A built-in `quantile` at the level `alpha`."""

    def __init__(self, quantile: _Formula, alpha: float, traits: Traits) -> None:
        self.quantile, self.alpha, self.traits = quantile, alpha, traits
        self.name = type(quantile).__name__
        self.k_r: float | None = getattr(quantile, "k_r", None)  # the last free rank, if `compute` gives a `lam`
        self.covers_unknown = any(promise.whose == "all rows" for promise in traits.promises)
        self.is_standard = traits.is_plain and self.covers_unknown

    def statement(self) -> str | None:
        """The quantile's guarantee in words."""
        return self.quantile.guarantee(self.alpha)

    def compute(self, rows: TrueScores) -> Any:
        """A tensor or a named tuple, as the quantile gives it."""
        return self.quantile.compute(rows, self.alpha)

    def thresholds(self, rows: TrueScores) -> Thresholds:
        result = self.compute(rows)
        if isinstance(result, Tensor):
            return Thresholds(result)
        thresholds = Thresholds(result[0], getattr(result, "max_ranks", None))
        if not hasattr(result, "lam"):
            return thresholds
        if self.k_r is None:
            raise TypeError(f"{self.name}.compute returns a `lam`, so set `self.k_r` to its last free rank.")
        return thresholds._replace(lam=result.lam.clamp(max=ENDLESS))

    def cells(self, num_classes: int, like: Tensor) -> tuple[Tensor, int]:
        """Each class's subset `[K]` and the number of subsets, within which conformal p-values exist."""
        if not self.traits.is_plain:
            raise TypeError(
                f"{self.name} has no valid p-values; Standard, PartitionWise and Classwise "
                "do. `predictor.sets_at(logits, alphas)` works with every quantile."
            )
        (promise,) = self.traits.promises
        if promise.whose == "all rows":
            return like.new_zeros(num_classes, dtype=torch.long), 1
        if promise.bands is None:
            return torch.arange(num_classes, device=like.device), num_classes
        return promise.bands.to(like.device), promise.num_bands

    def working_bytes(self, rows: int, num_classes: int) -> int:
        return self.traits.row_bytes * rows + self.traits.class_bytes * num_classes


class UsersThresholder(Thresholder):
    """A quantile with a `compute` of its own. It is shielded from the leading dimensions, and its result is checked.

    It gets no shortcut and no promise from the class that it derives from. The `inherited` traits still tell which
    rows it takes, and on what terms any guarantee that it states would hold.
    """

    def __init__(self, quantile: _Formula, alpha: float, inherited: Traits) -> None:
        super().__init__(quantile, alpha, inherited)
        promise = Promise("as stated", alpha, "")
        if inherited.promises:
            promise = promise._replace(standing=inherited.promises[0].standing, premise=inherited.promises[0].premise)
        self.is_standard = False
        self.traits = Traits(
            (promise,),
            needs_ranks=inherited.needs_ranks,
            row_bytes=max(inherited.row_bytes, 64),
            class_bytes=inherited.class_bytes,
        )

    def statement(self) -> str | None:
        """A class that changes `compute` does not inherit the words that were meant for another formula."""
        for kind in type(self.quantile).__mro__:
            if "guarantee" in vars(kind) and not is_built_in(kind):
                return super().statement()
            if "compute" in vars(kind):
                break
        return None

    def compute(self, rows: TrueScores) -> Any:
        lead = torch.broadcast_shapes(rows.scores.shape, rows.mask.shape)[:-1]
        result = super().compute(_as_trials(rows, lead))
        if hasattr(result, "_fields"):
            return type(result)(*(self._checked(part, rows, lead) for part in result))
        return self._checked(result, rows, lead)

    def _checked(self, part: Any, rows: TrueScores, lead: torch.Size) -> Tensor:
        """`part` `[T, K or 1]` as `[*lead, K]`."""
        trials = lead.numel()
        if not isinstance(part, Tensor) or part.shape not in ((trials, 1), (trials, rows.num_classes)):
            found = list(part.shape) if isinstance(part, Tensor) else type(part).__name__
            raise ValueError(
                f"{self.name}.compute must return thresholds of shape [T, 1] or [T, K], here "
                f"[{trials}, 1] or [{trials}, {rows.num_classes}], but returned {found}."
            )
        part = part.detach().to(rows.scores.dtype).expand(-1, rows.num_classes).unflatten(0, lead)
        return part.nan_to_num(math.inf, math.inf, -math.inf)


def _as_trials(rows: TrueScores, lead: torch.Size) -> TrueScores:
    """A copy of `rows` that may be written to, with the `lead` dimensions flattened into T."""
    bound = rows.bound
    copy = replace(
        rows,
        scores=rows.scores.expand(*lead, -1).flatten(0, -2).clone(),
        mask=rows.mask.expand(*lead, -1).flatten(0, -2).clone(),
        labels=rows.labels.clone(),
        ranks=rows.ranks.clone(),
    )
    if bound is None:
        return copy
    return replace(copy, bound=lambda: bound().expand(*lead, 1).flatten(0, -2))
