"""Trials on a pool of labelled rows, which is scored once for all of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.calibrating import calibrate
from tacp_torch.engine.fitting.labelled import LabelledRows, as_labelled
from tacp_torch.engine.method import Method
from tacp_torch.ops.draws import checked_seed
from tacp_torch.ops.memory import budget
from tacp_torch.ops.placement import stamp
from tacp_torch.predictor import ConformalPredictor, method_of
from tacp_torch.support.arguments import PerClass
from tacp_torch.support.headings import headings_of, names_among
from tacp_torch.support.inputs import (
    as_mask,
    check_special_labels,
    check_trials_have,
    labelled_rows,
)
from tacp_torch.support.named_columns import checked_headings
from tacp_torch.support.part import moved_to
from tacp_torch.support.rowwise import as_groups, check_row_weights
from tacp_torch.trials.breakdown import breakdown_of
from tacp_torch.trials.results import TrialResult
from tacp_torch.trials.scored_pool import ScoredPool
from tacp_torch.trials.tally import tally


def run_trials(
    predictor: ConformalPredictor,
    logits: Tensor,
    labels: Tensor,
    splits: Tensor,
    *,
    u: Tensor | None = None,
    head: Tensor | Sequence[bool] | None = None,
    class_counts: PerClass | None = None,
    seed: int | None = None,
    ignore_index: int | None = None,
    weights: Tensor | None = None,
    groups: Tensor | None = None,
    report_groups: Tensor | None = None,
) -> TrialResult:
    """Calibrate on each split's true rows and measure the sets on its false rows. `predictor` is left as it was.

    A `scaling` that is yet to be fitted takes its rows once for all trials, which neither calibrate nor test on them.

    Args:
        splits: Bool `[T, N]`, as from `random_splits`. They may differ in size.
        u: One uniform draw per example, shared by the trials. By default they are seeded.
        head: Bool `[K]`, for the head and tail figures. By default the predictor's, or else that of the counts.
        class_counts: For coverage by shot group, and by band unless the quantile has bands. By default the predictor's.
        seed: For the draws and the inner splits. By default the predictor's.
        weights, groups: One for each row, as for `calibrate`. The metrics give all test rows the same weight.
        report_groups: An integer for each row, for `group_coverage` alone. By default `groups`.

    >>> from tacp_torch import APS, random_splits
    >>> labels = torch.arange(400) % 5
    >>> logits = torch.randn(400, 5) + 2 * torch.eye(5)[labels]
    >>> run_trials(ConformalPredictor(APS()), logits, labels, random_splits(400, trials=20)).coverage.shape
    torch.Size([20])
    """
    pool = _UsedOnce(logits, labels, u=u, seed=seed, ignore_index=ignore_index)
    return pool.run(
        predictor,
        splits,
        head=head,
        class_counts=class_counts,
        weights=weights,
        groups=groups,
        report_groups=report_groups,
    )


class Pool:
    """`run_trials` for many predictors on the same rows, which are then sorted and ranked only once.

    Successive predictors that hold the same score object share its scores too. What is kept between runs stays
    within the memory budget. Do not change `logits` or `labels` while the pool is in use.

    Args:
        u: One uniform draw per example. By default they are seeded.
        seed: For the draws and the inner splits. By default the predictor's.

    >>> from tacp_torch import APS, random_splits
    >>> labels = torch.arange(400) % 5
    >>> pool, splits, score = Pool(torch.randn(400, 5) + 2 * torch.eye(5)[labels], labels), random_splits(400), APS()
    >>> small, large = (pool.run(ConformalPredictor(score, alpha=alpha), splits) for alpha in (0.2, 0.1))
    >>> bool((small.avg_size <= large.avg_size).all())
    True
    """

    _reused = True

    def __init__(
        self,
        logits: Tensor,
        labels: Tensor,
        *,
        u: Tensor | None = None,
        seed: int | None = None,
        ignore_index: int | None = None,
    ) -> None:
        self._ignore_index = ignore_index
        self._given = logits, labels, u
        self._seed = None if seed is None else checked_seed(seed)
        self._scored: tuple[tuple[object, ...], ScoredPool] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scored": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_ignore_index": None, **state, "_scored": None})

    def run(
        self,
        predictor: ConformalPredictor,
        splits: Tensor,
        *,
        head: Tensor | Sequence[bool] | None = None,
        class_counts: PerClass | None = None,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
        report_groups: Tensor | None = None,
    ) -> TrialResult:
        """What `run_trials` gives for this pool."""
        if not isinstance(predictor, ConformalPredictor):
            raise TypeError(f"`predictor` must be a ConformalPredictor, but got {type(predictor).__name__}. Wrap it.")
        rows, lead, kept = self._rows(predictor, weights, groups)
        by_class = {"`class_counts`": class_counts, "`head`": head}
        checked_headings(
            predictor, self._given[0], {what: names_among(headings_of(each)) for what, each in by_class.items()}
        )
        device, classes = rows.values.device, rows.values.shape[-1]
        here = moved_to(predictor, device, in_place=False)
        method = method_of(here)
        splits = as_mask("splits", splits, lead, device)[:, kept]
        breakdown = breakdown_of(here, rows.labels, classes, head, class_counts)
        reported = rows.groups
        if (given := as_groups(report_groups, lead, rows.values, "report_groups")) is not None:
            reported = given[kept]

        pool, tests = self._scored_pool(predictor, method, rows), ~splits
        if pool.aside is not None:
            splits, tests = splits & ~pool.aside, tests & ~pool.aside
        if method.validate_args:
            check_trials_have("splits", splits, "calibration")
            check_trials_have("splits", tests, "test")
            check_row_weights(rows.weights, rows.numbers)

        data = pool.scores(method, predictor.score)._replace(weights=rows.weights, groups=rows.groups)
        calibration = calibrate(method, data, splits)
        counts = tally(calibration, data, pool.chunks(method), tests, reported)
        return breakdown.result(calibration, counts)

    def _rows(
        self, predictor: ConformalPredictor, weights: Tensor | None, groups: Tensor | None
    ) -> tuple[LabelledRows, torch.Size, Tensor | slice]:
        """The rows that are not ignored, the shape that all rows stand for, and which of those were kept."""
        logits, labels, u = self._given
        classes, validate = predictor.calibration.built_for, predictor.validate_args
        rows, lead = as_labelled(logits, labels, u, weights, groups, predictor.class_dim, classes, validate)
        check_special_labels(self._ignore_index, predictor.unknown_index)
        kept = labelled_rows(rows.labels, self._ignore_index)
        if not len(rows.labels[kept]):
            raise ValueError("`logits` has no rows. Pass the pool that the splits divide.")
        return rows.select(kept), lead, kept

    def _scored_pool(self, predictor: ConformalPredictor, method: Method, rows: LabelledRows) -> ScoredPool:
        """That of the last run, unless `predictor` would read the rows in another way."""
        seed, scaling = predictor.seed if self._seed is None else self._seed, predictor.scaling
        reading = (
            predictor.class_dim,
            method.are_probs,
            method.validate_args,
            method.unknown_index,
            budget(rows.values),
            seed,
            scaling,
            None if scaling is None else stamp(scaling.coefficients),
        )
        if self._scored is None or self._scored[0] != reading:
            self._scored = reading, ScoredPool(method, rows, seed, self._reused)
        return self._scored[1]


class _UsedOnce(Pool):
    _reused = False
