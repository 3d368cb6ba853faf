"""Trials on a pool of labelled rows, which is scored once for all of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tacp_torch.engine.calibrating import calibrate
from tacp_torch.metrics.bands import bands_of, head_of
from tacp_torch.ops.draws import checked_seed
from tacp_torch.ops.memory import budget
from tacp_torch.ops.placement import constant, stamp
from tacp_torch.predictor import ConformalPredictor, method_of
from tacp_torch.support.arguments import PerClass, per_class
from tacp_torch.support.inputs import (
    as_draws,
    as_head,
    as_labelled_rows,
    as_mask,
    check_trials_have,
    labelled_rows,
    working_dtype,
)
from tacp_torch.support.part import moved_to
from tacp_torch.support.rowwise import as_groups, as_weights, check_row_weights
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
        logits, labels, u = self._given
        values, labels, lead = as_labelled_rows(logits, labels, predictor.class_dim, predictor.calibration.built_for)
        kept = labelled_rows(labels, self._ignore_index)
        if not len(labels[kept]):
            raise ValueError("`logits` has no rows. Pass the pool that the splits divide.")
        classes, device = values.shape[-1], values.device
        here = moved_to(predictor, device, in_place=False)
        method = method_of(here)
        splits = as_mask("splits", splits, lead, device)[:, kept]
        counts = _as_counts(here.class_counts if class_counts is None else class_counts, classes)
        head = head_of(here, labels, counts) if head is None else as_head(head, classes).to(device)
        numbers = torch.arange(len(labels), device=device)[kept]

        seed, scaling = predictor.seed if self._seed is None else self._seed, predictor.scaling
        reading: tuple[object, ...] = (
            predictor.class_dim,
            method.are_probs,
            method.validate_args,
            method.unknown_index,
            budget(values),
        )
        reading = (*reading, seed, scaling, None if scaling is None else stamp(scaling.coefficients))
        if self._scored is None or self._scored[0] != reading:
            u = None if u is None else as_draws(u, lead, values, working_dtype(values), method.validate_args)[kept]
            self._scored = reading, ScoredPool(method, values[kept], labels[kept], u, numbers, seed, self._reused)
        pool, tests = self._scored[1], ~splits
        if pool.aside is not None:
            splits, tests = splits & ~pool.aside, tests & ~pool.aside
        given = (
            as_weights(weights, lead, values),
            as_groups(groups, lead, values),
            as_groups(report_groups, lead, values, "report_groups"),
        )
        weights, groups, report_groups = (None if each is None else each[kept] for each in given)
        if method.validate_args:
            check_trials_have("splits", splits, "calibration")
            check_trials_have("splits", tests, "test")
            check_row_weights(weights, numbers)

        data = pool.scores(method, predictor.score)._replace(weights=weights, groups=groups)
        calibration = calibrate(method, data, splits)
        reported = groups if report_groups is None else report_groups
        ids, place = (None, None) if reported is None else reported.unique(return_inverse=True)
        num_groups = 0 if ids is None else len(ids)
        by_class, by_size, by_group = tally(calibration, data, pool.chunks(method), tests, place, num_groups)
        settings = calibration.settings[:, 0] if groups is None else calibration.settings
        tuned = dict(zip(method.grid.names, settings.clone().unbind(-1), strict=True))
        shots = constant(counts, labels, torch.float32) if counts and sum(counts) > 1.5 else None  # not frequencies
        bands, names = bands_of(here, labels, counts) or (None, ())
        return TrialResult(method.alpha, by_class, by_size, tuned, head, shots, by_group, ids, bands, names)


class _UsedOnce(Pool):
    _reused = False


def _as_counts(class_counts: PerClass | None, classes: int) -> list[float] | None:
    if class_counts is None:
        return None
    counts = per_class("class_counts", class_counts)
    if len(counts) != classes:
        raise ValueError(f"`class_counts` has {len(counts)} entries, but `logits` have {classes} classes. Match them.")
    return counts.tolist()
