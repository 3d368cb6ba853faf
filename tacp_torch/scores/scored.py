"""The scores of all labels in a chunk of rows, computed once and then looked up.

They are `[n, K]`, or `[S, n, K]` for S settings of the score.
"""

from collections.abc import Callable

from torch import Tensor

from tacp_torch.ops.sorting import first_place_in_rows, take
from tacp_torch.scores.places import Places
from tacp_torch.scores.rows import Rows


class ScoredLabels:
    """Scores that are held label by label."""

    def __init__(self, rows: Rows, scores: Tensor) -> None:
        self.rows, self.scores = rows, scores

    def by_label(self) -> Tensor:
        return self.scores

    def at(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the rank of one label `[n, 1]` in each row."""
        return take(self.scores, labels), self.rows.to_ranks(self.rows.places_of(labels))

    def at_pairs(self, row: Tensor, label: Tensor, with_ranks: bool) -> tuple[Tensor, Tensor | None]:
        """The scores `[E]` of each `label` `[E]` in its `row` `[E]`, and their ranks if asked."""
        ranks = self.rows.to_ranks(_places(self.rows, row, label)) if with_ranks else None
        return _entries(self.scores, row, label), ranks


class ScoredPlaces:
    """Scores that never fall as rank grows, held from the least likely label up. Labels that tie take the first.

    Args:
        rows: As the score sees them, with its temperature and its draws.
        formula: The score at given places. The rows are sorted only once it is needed at all of them.
    """

    def __init__(self, rows: Rows, formula: Callable[[Places], Tensor]) -> None:
        self.rows, self.formula = rows, formula
        self._by_place: Tensor | None = None
        self._by_label: Tensor | None = None

    def by_place(self) -> Tensor:
        if self._by_place is None:
            self._by_place = self.formula(Places(self.rows))
        return self._by_place

    def by_label(self) -> Tensor:
        if self._by_label is None:
            self._by_label = take(self.by_place(), (self.rows.num_classes - self.rows.ranks).long())
        return self._by_label

    def at(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        scores, places = self.by_place(), self.rows.places_of(labels)
        return take(scores, places), self.rows.to_ranks(places)

    def at_pairs(self, row: Tensor, label: Tensor, with_ranks: bool) -> tuple[Tensor, Tensor | None]:
        places = _places(self.rows, row, label)
        return _entries(self.by_place(), row, places), self.rows.to_ranks(places)


Scored = ScoredLabels | ScoredPlaces


def _entries(values: Tensor, row: Tensor, column: Tensor) -> Tensor:
    return values.flatten().index_select(0, row * values.shape[-1] + column)


def _places(rows: Rows, row: Tensor, label: Tensor) -> Tensor:
    if "ranks" in rows.order:
        return (rows.num_classes - _entries(rows.ranks, row, label)).long()
    return first_place_in_rows(rows.rising, row, _entries(rows.values, row, label))
