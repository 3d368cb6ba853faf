"""A rule: all that decides a set. It is built once, when a predictor is calibrated or loaded, and never changed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor


@dataclass(slots=True)
class Batch:
    """n rows that want their sets."""

    values: Tensor  # [n, K]
    are_probs: bool
    u: Tensor | None = None  # [n, 1]
    weights: Tensor | None = None  # [n]
    groups: Tensor | None = None  # [n]
    ties: Tensor | None = None  # [n, 1], second draws, for smoothed p-values

    def select(self, rows: slice) -> "Batch":
        by_row = (None if each is None else each[rows] for each in (self.u, self.weights, self.groups, self.ties))
        return Batch(self.values[rows], self.are_probs, *by_row)

    def with_values(self, values: Tensor, are_probs: bool) -> "Batch":
        return Batch(values, are_probs, self.u, self.weights, self.groups, self.ties)


class Rule(ABC):
    """A kernel, which applies the definition; or a wrapper, which adds one option to another rule."""

    @abstractmethod
    def sets(self, batch: Batch) -> Tensor:
        """Bool `[T, n, K]`. A single trial may lack its dimension."""
