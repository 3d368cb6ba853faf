"""The first step of calibration: each labelled row is reduced to a few numbers about its true label."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.fitting.sample import Sample
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.definition import Definition, penalised
from tacp_torch.ops.counting import with_unknown_last
from tacp_torch.ops.draws import Seed
from tacp_torch.ops.memory import chunks
from tacp_torch.ops.placement import constant
from tacp_torch.ops.rows import broken
from tacp_torch.ops.sorting import take
from tacp_torch.scores import Rows
from tacp_torch.scores.scored import Scored
from tacp_torch.support.inputs import check_values

_BY_ROW = ("ids", "labels", "ranks", "u", "scores", "losses", "weights", "groups", "unknown")


class CalibrationScores(NamedTuple):
    """The true labels' side of N rows, in rising order of their ids. Pickles hold the fields in this order."""

    ids: Tensor  # [N], each row's number in its data set
    labels: Tensor  # [N]; 0 for an unknown class
    ranks: Tensor  # [N], of the true labels
    u: Tensor  # [N], the draws
    scores: Tensor  # [N, S], before any penalty, under each setting of the score
    losses: Tensor  # [N, temperatures], the log loss; [N, 0] if none is fitted
    weights: Tensor | None = None  # [N], float64
    groups: Tensor | None = None  # [N]
    unknown: Tensor | None = None  # bool [N], if the method has an `unknown_index`
    # The rest is the same for all rows.
    num_classes: int = 0
    scaling: Tensor | None = None  # the coefficients that the logits went through
    seed: Seed = 0  # of the inner splits
    sample: Sample | None = None  # some whole rows, before any scaling

    def map(self, change: Callable[[Tensor], Tensor]) -> "CalibrationScores":
        """With `change` applied to each tensor that has an entry for each row."""
        changed: dict[str, Any] = {name: change(field) for name, field in self._by_row().items()}
        return self._replace(**changed)

    def select(self, rows: Tensor | slice) -> "CalibrationScores":
        """Only these `rows`, without the sample."""
        return self.map(lambda field: field[rows])._replace(sample=None)

    def select_with_sample(self, rows: Tensor) -> "CalibrationScores":
        """Only these `rows`, and those of them that were sampled. This waits for the device."""
        own = self.select(rows)
        if self.sample is None:
            return own
        return own._replace(sample=self.sample.select(torch.isin(self.sample.ids, own.ids)))

    def followed_by(self, later: "CalibrationScores") -> "CalibrationScores":
        both: dict[str, Any] = {
            name: torch.cat([field, getattr(later, name)]) for name, field in self._by_row().items()
        }
        return later._replace(**both)

    def _by_row(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in _BY_ROW if getattr(self, name) is not None}

    def labels_with_unknown(self) -> Tensor:
        return with_unknown_last(self.labels, self.unknown, self.num_classes)

    def sampled(self, limit: int) -> tuple[Tensor, Tensor]:
        """Up to `limit` whole rows `[M, K]`, and their places `[M]` among these rows."""
        assert self.sample is not None
        ids, values = self.sample.thinned(self.seed, limit)
        return values, torch.searchsorted(self.ids, ids)

    def true_labels(self, method: Method, settings: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The scores `[..., N, 1]` under `settings` `[..., N or 1, P]`; and the ranks, labels and draws `[N, 1]`."""
        scores = self.scores
        if scores.shape[1] > 1:
            scores = take(scores, method.grid.score_index(settings)[..., None])
        return scores, self.ranks[:, None], self.labels[:, None], self.u[:, None]

    def penalised(self, method: Method, settings: Tensor) -> Tensor:
        """`[..., N]`: the scores with the penalty, under `settings` `[..., N or 1, P]`."""
        scores = penalised(method, settings, *self.true_labels(method, settings))[..., 0]
        return scores.expand(*settings.shape[:-2], -1)

    def missed(self, definition: Definition) -> Tensor:
        """Bool `[..., T, N]`: whether the definition excludes each true label."""
        true_labels = self.true_labels(definition.method, definition.settings)
        out = definition.for_labels(self.labels[:, None]).excludes(*true_labels)[..., 0]
        return out if self.unknown is None else out | self.unknown


def score_rows(
    method: Method,
    values: Tensor,
    unscored: CalibrationScores,
    numbers: Tensor,
    kept_rows: Sequence[Rows] = (),
    kept_scores: list[Scored] | None = None,
) -> CalibrationScores:
    """Check `values` `[N, K]`, and fill in the ranks, scores and losses of `unscored`, in the precision of its draws.

    `kept_rows` stand in for the first chunks. If the score has one setting, all their scores go to `kept_scores`.
    """
    grid, u, count = method.grid, unscored.u, len(values)
    settings = constant(grid.score_settings, u)[:, None]  # [S, 1, the score's share of P]
    temperatures = constant(grid.temperatures if len(grid.temperatures) > 1 else (), u)
    ranks, scores, losses = u.new_empty(count), u.new_empty(count, len(settings)), u.new_empty(count, len(temperatures))
    for number, part in enumerate(row_chunks(values, u)):
        is_kept, labels = number < len(kept_rows), unscored.labels[part, None]
        rows = kept_rows[number] if is_kept else method.rows(values[part], u[part, None], u.dtype, unscored.scaling)
        if method.validate_args:
            check_values(rows.values if unscored.scaling is None else values[part], method.are_probs, numbers[part])

        for some in chunks(len(settings), 4 * rows.values.nbytes, values):
            scored = method.scored(rows, settings[some])
            if method.validate_args:
                method.scorer.check(rows, grid.for_score(settings[some]), scored, method.max_size, numbers[part])
            own, rank = scored.at(labels)
            scores[part, some], ranks[part] = own.reshape(-1, len(labels)).T, rank[:, 0]
        if kept_scores is not None and is_kept and len(settings) == 1:
            kept_scores.append(scored)
        if len(temperatures):
            for some in chunks(len(temperatures), 4 * rows.values.nbytes, values):
                losses[part, some] = _log_loss(rows, labels, temperatures[some])

        scores[part].nan_to_num_(-math.inf, math.inf, -math.inf)  # a label without a score is never out
        if not method.validate_args:
            scores[part].masked_fill_(broken(rows.values), math.inf)  # which can only raise a threshold
    # Some devices round a mass of this size to 0 and others do not, so no threshold may rest on one.
    scores.masked_fill_((scores < 0) & (scores > -1e4 * torch.finfo(u.dtype).tiny), 0)
    if unscored.unknown is not None:
        scores.masked_fill_(unscored.unknown[:, None], math.inf)
    return unscored._replace(ranks=ranks, scores=scores, losses=losses)


def unscored_rows(
    ids: Tensor, labels: Tensor, u: Tensor, unknown: Tensor | None, num_classes: int, scaling: Tensor | None
) -> CalibrationScores:
    """Rows whose ranks, scores and losses are yet to be found."""
    none = u.new_empty(len(u), 0)
    return CalibrationScores(ids, labels, none, u, none, none, None, None, unknown, num_classes, scaling)


def row_chunks(values: Tensor, u: Tensor) -> list[slice]:
    """Chunks of `values` `[N, K]` whose scores, ranks and temporaries fit the budget."""
    return chunks(values.shape[0], 6 * u.element_size() * values.shape[-1], values)


def _log_loss(rows: Rows, labels: Tensor, temperatures: Tensor) -> Tensor:
    """`[n, temperatures]`. A label of probability 0 is equally lost at all of them, and counts 0."""
    log_probs = (rows.logits / temperatures[:, None, None]).log_softmax(-1)
    return -take(log_probs, labels)[..., 0].T.nan_to_num(0, 0, 0)
