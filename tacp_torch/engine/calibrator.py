"""Calibrating batch by batch."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import torch
from torch import Tensor

from tacp_torch.engine.agreement import rows_to_inspect
from tacp_torch.engine.calibration import Calibration
from tacp_torch.engine.calibration_scores import CalibrationScores, known_labels, score_rows, unscored_rows
from tacp_torch.engine.fitting import calibrate
from tacp_torch.engine.guarantee import check_weights
from tacp_torch.engine.method import Method
from tacp_torch.engine.released import calibrator_state
from tacp_torch.engine.sample import Reservoir, Sample, first_of_each, rows_for_sizes
from tacp_torch.engine.scaled import given_scaling, with_scaling
from tacp_torch.engine.shards import Shard
from tacp_torch.metrics.row_summary import MOST_CELLS, RowSummary, measure_rows, rows_to_summarise, summarise_rows
from tacp_torch.ops.draws import draws_for_repeats, seed_from, seeded_draws
from tacp_torch.ops.memory import check_output
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.inputs import (
    as_draws,
    as_labelled_rows,
    labelled_rows,
    look_like_probs,
    warn_of_probs,
    working_dtype,
)
from tacp_torch.support.part import moved_to
from tacp_torch.support.rowwise import as_groups, as_weights, check_row_weights

if TYPE_CHECKING:
    from tacp_torch.predictor import ConformalPredictor

Predictor = TypeVar("Predictor", bound="ConformalPredictor")


class Calibrator(Generic[Predictor]):
    """Feeds a predictor its calibration rows in batches, and keeps only a few numbers for each row.

    The result equals that of one `calibrate` on all the rows, whatever the batch sizes. The predictor's earlier
    calibration stands until `finish`. A seeded sample of up to 2²¹ logits is kept too, or 2²³ under a `size_budget`.
    With a `scaling` that is yet to be fitted all logits are kept, and more than 2 GB of them are refused.

    Args:
        generator: Seeds the draws and inner splits, in place of the predictor's `seed`.
        ignore_index: Rows with this label are left out.
        distributed_loader: Under `torch.distributed`, the loader of this process's share. Pass each of its batches to
            `update`, whole and in order. Every process must then call `finish`, and gets the predictor of all their
            rows. The repeats of a `DistributedSampler` or of Accelerate's batch sampler count once.

    >>> from tacp_torch import APS, ConformalPredictor
    >>> from tacp_torch.data import simulated_outputs
    >>> calibrator = Calibrator(ConformalPredictor(APS()))
    >>> data = simulated_outputs(rows=500, num_classes=3)
    >>> for logits, labels in zip(data.logits.split(100), data.labels.split(100)):
    ...     calibrator.update(logits, labels)
    >>> calibrator.finish().thresholds.shape
    torch.Size([3])
    """

    _shard: Shard | None = None

    def __init__(
        self,
        predictor: Predictor,
        *,
        generator: torch.Generator | None = None,
        ignore_index: int | None = None,
        distributed_loader: Iterable[Any] | None = None,
    ) -> None:
        self.predictor, self.ignore_index, self.seed = predictor, ignore_index, seed_from(generator, predictor.seed)
        self.num_classes: int | None = predictor.calibration.built_for
        self.measures_sizes = predictor.calibration.grid.needs_sizes  # which takes a larger sample
        self.like_probs = predictor.validate_args and predictor.inputs == "logits"
        self._batches: list[CalibrationScores] = []
        self._reservoir = Reservoir()
        self._count = self._seen = 0  # the rows without and with those that were ignored
        self._has_ids = self._has_draws = False  # whether the caller gave any
        if distributed_loader is not None:
            self._shard = Shard.of(distributed_loader)

    def __len__(self) -> int:
        """The number of rows so far, in this process."""
        return self._count

    def update(
        self,
        logits: Tensor,
        labels: Tensor,
        *,
        u: Tensor | None = None,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> None:
        """Add a batch, shaped as for `calibrate`. A batch that is refused leaves the others in place."""
        values, labels, lead = as_labelled_rows(logits, labels, self.predictor.class_dim, self.num_classes)
        if u is not None:
            u = as_draws(u, lead, values, working_dtype(values), self.predictor.validate_args)
        kept, numbers = labelled_rows(labels, self.ignore_index), torch.arange(len(labels), device=labels.device)
        given = u, as_weights(weights, lead, values), as_groups(groups, lead, values), numbers + self._seen
        ids = None
        if self._shard is not None:
            labelled = torch.zeros_like(labels, dtype=torch.bool).index_fill_(0, numbers[kept], True)
            kept, ids = self._shard.number(values, labels, labelled.view(lead or (1,)))
        u, weights, groups, cited = (None if each is None else each[kept] for each in given)
        self.add(values[kept], labels[kept], u=u, ids=ids, weights=weights, groups=groups, numbers=cited)
        self._seen += len(labels)

    def finish(self) -> Predictor:
        """Calibrate the predictor on all rows so far, and return it."""
        whole = self
        if self._shard is not None:
            self._shard.compare()
            whole = self.joined(self._shard, self.predictor.calibration.limits.device)
        calibrate_predictor(self.predictor, whole.scores())
        return self.predictor

    # The rest is for the engine and the callback.

    def add(
        self,
        values: Tensor,
        labels: Tensor,
        *,
        u: Tensor | None = None,
        ids: Tensor | None = None,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
        numbers: Tensor | None = None,
    ) -> None:
        """Add `values` `[n, K]`. With `ids`, order is free and repeats count once. Errors cite `numbers`."""
        if not len(values):
            return
        method, earlier = Method.of(moved_to(self.predictor, values.device)), self._batches[:1]
        if not earlier:
            checked_names(self.predictor.class_names, values.shape[-1])
        in_turn = torch.arange(self._count, self._count + len(values), device=values.device)
        numbers = in_turn if numbers is None else numbers
        labels, unknown = known_labels(method, labels, values.shape[-1], numbers)
        if weights is not None:
            check_weights(method)
        if weights is not None and method.validate_args:
            check_row_weights(weights, numbers)
        if isinstance(self.seed, Tensor):
            self.seed = self.seed.to(values.device)

        has_ids, has_draws, ids = ids is not None, u is not None, in_turn if ids is None else ids
        if u is None and method.uses_draws:
            u = seeded_draws(values, labels, ids, self.seed, method.are_probs)
        dtype, scaling = (
            (earlier[0].u.dtype, earlier[0].scaling) if earlier else (working_dtype(values), given_scaling(method))
        )
        u = torch.ones_like(ids, dtype=dtype) if u is None else u.to(dtype)
        batch = unscored_rows(ids, labels, u, unknown, values.shape[-1], scaling)._replace(
            weights=weights, groups=groups
        )
        batch = score_rows(method, values, batch.map(torch.clone), numbers)  # the caller may reuse its memory
        self._append(batch, Sample(ids, values), has_ids)
        self._has_draws |= has_draws
        self.like_probs = self.like_probs and look_like_probs(values)

    def _append(self, batch: CalibrationScores, rows: Sample, has_ids: bool) -> None:
        for name in ("weights", "groups") if self._batches else ():
            if (getattr(batch, name) is None) != (getattr(self._batches[0], name) is None):
                raise ValueError(f"Only some batches have `{name}`. Pass them with every batch, or with none.")
        if self._keeps_all():
            _check_kept((self._count + len(batch.ids)) * rows.values[0].nbytes)
        self.num_classes, self._count = batch.num_classes, self._count + len(batch.ids)
        self._has_ids |= has_ids
        self._batches.append(batch)
        while len(self._batches) > 1 and len(self._batches[-2].ids) <= len(batch.ids):  # few tensors, rarely copied
            self._batches[-2:] = [batch := self._batches[-2].followed_by(batch)]
        self._reservoir.offer(rows, self.seed, self._sample_size(), self._has_ids)

    def _keeps_all(self) -> bool:
        return self.predictor.scaling is not None and not self.predictor.scaling.is_fitted

    def _sample_size(self) -> int:
        first = self._batches[0]
        if self._keeps_all():
            return 2**62
        return rows_for_sizes(first.num_classes) if self.measures_sizes else rows_to_summarise(first.num_classes)

    def _joined(self) -> CalibrationScores:
        while len(self._batches) > 1:
            self._batches[-2:] = [self._batches[-2].followed_by(self._batches[-1])]
        sample = self._reservoir.sample(self.seed, self._sample_size(), self._has_ids) if self._reservoir.rows else None
        return self._batches[0]._replace(seed=self.seed, sample=sample)

    def scores(self) -> CalibrationScores:
        """All rows so far, in the order of their ids."""
        if not self._batches:
            raise ValueError("There are no calibration rows. Pass `logits` and `labels` with at least one row.")
        if self.like_probs:
            warn_of_probs()
            self.like_probs = False
        data, method = self._joined(), Method.of(self.predictor)
        if self._has_ids:
            data = data.select(first_of_each(data.ids))._replace(sample=data.sample)
        if not method.uses_draws or self._has_draws or data.sample is None:
            return data
        values, place = data.sampled(rows_to_inspect(data.num_classes))
        own = data.select(place)
        own = own._replace(u=draws_for_repeats(values, own.labels, own.ids, own.u, self.seed))
        own = score_rows(replace(method, validate_args=False), values, own, own.ids)
        return data._replace(u=data.u.index_copy(0, place, own.u), scores=data.scores.index_copy(0, place, own.scores))

    def joined(self, shard: Shard, device: torch.device) -> "Calibrator[Predictor]":
        """A calibrator on `device` with the rows of all processes, which were given `ids`. All must call this."""
        if shard.world_size == 1:
            return self
        if self._keeps_all():  # before they are sent
            _check_kept(sum(shard.gather(sum(piece.values.nbytes for piece in self._reservoir.pieces))))
        whole, own = Calibrator(self.predictor), None
        if self._batches:
            data = self._joined()
            own = _moved(data._replace(sample=None, seed=0), "cpu"), _moved(data.sample or (), "cpu")
        gathered = shard.gather((own, int(self.seed), self._has_draws, self.like_probs))
        rows, seeds, has_draws, like_probs = zip(*gathered, strict=True)
        whole.seed, whole._has_draws, whole.like_probs = seeds[0], any(has_draws), all(like_probs)
        whole.measures_sizes = self.measures_sizes
        for scores, sample in filter(None, rows):
            whole._append(CalibrationScores._make(_moved(scores, device)), Sample._make(_moved(sample, device)), True)
        return whole

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_batches" in state else calibrator_state(state))


def calibrate_predictor(
    predictor: "ConformalPredictor", data: CalibrationScores, mask: Tensor | None = None, *, batched: bool = False
) -> None:
    """Calibrate on `data`, or on each `mask[t]` of it. The predictor is changed only if all of that succeeds."""
    method = Method.of(moved_to(predictor, data.u.device))
    mask = torch.ones_like(data.ids, dtype=torch.bool)[None] if mask is None else mask
    calibration = calibrate(method, *with_scaling(method, data, mask))
    too_large = calibration.settings.shape[1] * data.num_classes > MOST_CELLS
    summary = None if batched or too_large or data.sample is None else _row_summary(method, data, mask[0], calibration)
    predictor.calibration.keep(calibration, batched, method.validate_args, summary)


def _row_summary(method: Method, data: CalibrationScores, mask: Tensor, calibration: Calibration) -> RowSummary:
    values, place = data.sampled(rows_to_summarise(data.num_classes))
    own, ids, shape = data.select(place), calibration.group_ids, (calibration.settings.shape[1], data.num_classes)
    labels = own.labels if own.unknown is None else own.labels.masked_fill(own.unknown, data.num_classes)
    groups = torch.zeros_like(labels) if ids is None or own.groups is None else torch.searchsorted(ids, own.groups)
    return summarise_rows(*measure_rows(values, method.are_probs), labels, groups, shape, counted=mask[place])


def _check_kept(size: int) -> None:
    check_output("The logits that are kept to fit the scaling", size, "Fit the scaling on other rows first.")


def _moved(fields: Sequence[Any], device: torch.device | str) -> list[Any]:
    return [field.to(device) if isinstance(field, Tensor) else field for field in fields]
