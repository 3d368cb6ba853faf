"""A predictor as the engine sees it: its parts and its options."""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from tacp_torch.engine.grid import Grid
from tacp_torch.longtail import head_flags
from tacp_torch.ops.placement import constant
from tacp_torch.penalties import Penalty
from tacp_torch.penalties.base import penaliser_of
from tacp_torch.quantiles import Quantile
from tacp_torch.quantiles.base import thresholder_of
from tacp_torch.scaling import ClassScaling
from tacp_torch.scores import Rows, Score
from tacp_torch.scores.base import scorer_of
from tacp_torch.scores.scored import Scored
from tacp_torch.support.arguments import per_class


@dataclass
class Method:
    """`ConformalPredictor` describes the fields. Each part is wrapped, so that nothing else asks whose it is."""

    score: Score
    penalty: Penalty | None
    quantile: Quantile
    scaling: ClassScaling | None
    alpha: float
    confidence: float | None
    tuning: str
    size_budget: float | None
    max_size: int | None
    unknown_index: int | None
    are_probs: bool
    allow_empty: bool
    validate_args: bool
    grid: Grid

    def __post_init__(self) -> None:
        self.scorer = scorer_of(self.score)
        self.penaliser = None if self.penalty is None else penaliser_of(self.penalty)
        self.thresholder = thresholder_of(self.quantile, self.alpha)
        self.uses_draws = self.score.randomized or (self.penalty is not None and self.penalty.randomized)

    def parts(self) -> list[Score | Penalty | Quantile | ClassScaling]:
        return [part for part in (self.score, self.penalty, self.quantile, self.scaling) if part is not None]

    def built_for(self) -> int | None:
        """K, if a part tells it."""
        sizes = {type(part).__name__: part.num_classes for part in self.parts() if part.num_classes}
        if len(set(sizes.values())) > 1:
            listed = " and ".join(f"{name} for {size}" for name, size in sizes.items())
            raise ValueError(f"The parts were built for different numbers of classes: {listed}. Match them.")
        return next(iter(sizes.values()), None)

    def class_counts(self) -> tuple[float, ...] | None:
        """The training counts of the first part that was given any. A user's part may keep them in any form."""
        for part in self.parts():
            counts = vars(part).get("class_counts")
            if counts is None:
                continue
            if isinstance(counts, tuple):
                return counts
            with suppress(TypeError, ValueError):
                return tuple(per_class("class_counts", counts).tolist())
        return None

    def head(self) -> Tensor | None:
        """Bool `[K]`: the penalty's head, or else the quantile's."""
        if self.penalty is not None and self.penalty.head is not None:
            return self.penalty.head
        return self.quantile.head

    def tuned_head(self, like: Tensor) -> Tensor:
        """Bool `[K]`, the head that tuning balances: a part's, or else the default for the training counts."""
        head, counts = self.head(), self.class_counts()
        if head is not None:
            return head.to(like.device)
        assert counts is not None
        return constant(head_flags(counts, 0.5).tolist(), like, torch.bool)

    def reuses_rows(self) -> bool:
        """Whether the same rows tune the method and set its thresholds."""
        return bool(self.grid.varying) and self.tuning == "reuse"

    def may_be_refused(self) -> bool:
        """Whether rows that no set can cover may put the promise out of reach."""
        return self.max_size is not None or (self.unknown_index is not None and self.thresholder.covers_unknown)

    def rows(self, values: Tensor, u: Tensor | None, dtype: torch.dtype, scaling: Tensor | None) -> Rows:
        """Rows from a model's outputs `[n, K]` and the draws `[n, 1]`, after a `scaling` with these coefficients."""
        values = (values if values.dtype == dtype else values.to(dtype)).contiguous()
        if scaling is None:
            return Rows(values, u, self.are_probs)
        return Rows(ClassScaling.rescale(values.log() if self.are_probs else values, scaling), u)

    def scored(self, rows: Rows, settings: Tensor) -> Scored:
        """Every label's score before any penalty, under the tunable values `settings` `[T, n or 1, P]`."""
        return self.scorer.evaluate(rows, self.grid.for_score(settings), self.max_size)
