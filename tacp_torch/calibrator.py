"""Calibrating batch by batch."""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from tacp_torch.engine.calibrating import with_more_rows
from tacp_torch.engine.diagnostics.row_summary import resumed_summary
from tacp_torch.engine.fitting.accumulator import Accumulator
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.labelled import LabelledRows, as_labelled
from tacp_torch.engine.fitting.resuming import with_stored_scaling, youngest
from tacp_torch.engine.fitting.same_method import check_same_method
from tacp_torch.engine.fitting.shards import Shard
from tacp_torch.engine.method import Method
from tacp_torch.engine.storage.calibrators import accumulator_state, from_early_release, split_state
from tacp_torch.engine.storage.notes import Notes, checksum
from tacp_torch.ops.draws import seed_from
from tacp_torch.predictor import (
    ConformalPredictor,
    calibrate_predictor,
    calibration_of,
    method_of,
    warn_of_picked_labels,
)
from tacp_torch.support.arguments import integer
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.headings import Names, check_one_order
from tacp_torch.support.inputs import check_special_labels, labelled_rows
from tacp_torch.support.messages import Argument, ConformalError, Message
from tacp_torch.support.named_columns import checked_headings
from tacp_torch.support.part import moved_to, replica
from tacp_torch.support.rowwise import check_given

Predictor = TypeVar("Predictor", bound=ConformalPredictor)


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
            rows. The repeats of a `DistributedSampler` or of Accelerate's batch sampler count once. Processes whose
            predictors differ are refused, even if only by the rounding of a fitted scaling.
        resume: Start from the rows that the calibrated predictor keeps, so that no old logits are needed. Its tuned
            values and scaling stay as they are, and the rows that were set aside for them stay out. Without either,
            the thresholds are those of one calibration on all rows. New rows need weights on the old scale, or
            groups, if the old ones had them. They must be a fair sample: never only those whose label was in its set.
        window: Keep only so many rows, the youngest. The rows of one calibration or resume have one age, and a hash
            thins the oldest age that is kept.

    >>> from tacp_torch import APS, ConformalPredictor
    >>> from tacp_torch.data import simulated_outputs
    >>> calibrator = Calibrator(ConformalPredictor(APS()))
    >>> data = simulated_outputs(rows=500, num_classes=3)
    >>> for logits, labels in zip(data.logits.split(100), data.labels.split(100)):
    ...     calibrator.update(logits, labels)
    >>> calibrator.finish().thresholds.shape
    torch.Size([3])
    """

    def __init__(
        self,
        predictor: Predictor,
        *,
        generator: torch.Generator | None = None,
        ignore_index: int | None = None,
        distributed_loader: Iterable[Any] | None = None,
        resume: bool = False,
        window: int | None = None,
    ) -> None:
        check_special_labels(ignore_index, predictor.unknown_index)
        self.predictor, self.ignore_index = predictor, ignore_index
        self.window = None if window is None else integer("window", window, 1)
        self._earlier = _to_resume(predictor) if resume else None  # as it is now, since `finish` may come twice
        self._rows = Accumulator(method_of(predictor), seed_from(generator, predictor.seed))
        self._seen = 0  # the rows so far, with those that were ignored
        self._headings: Names = None
        if self._earlier is not None:
            storage = self._earlier.calibration
            self._rows.num_classes, self._rows.earlier_rows = storage.num_classes, len(storage.labels)
            self._headings = storage.notes.headings
        self._shard = None if distributed_loader is None else Shard.of(distributed_loader)

    def __len__(self) -> int:
        """The number of rows so far in this process, without any that were kept from before."""
        return self._rows.count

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
        predictor, classes = self.predictor, self._rows.num_classes
        rows, lead = as_labelled(
            logits, labels, u, weights, groups, predictor.class_dim, classes, predictor.validate_args
        )
        headings = checked_headings(predictor, logits)
        check_one_order({"the earlier rows": self._headings, "`logits`": headings})
        count, kept = len(rows.labels), labelled_rows(rows.labels, self.ignore_index)
        numbers = torch.arange(count, device=rows.labels.device)
        ids = None
        if self._shard is not None:
            labelled = torch.zeros_like(numbers, dtype=torch.bool).index_fill_(0, numbers[kept], True)
            kept, ids = self._shard.number(rows.values, rows.labels, labelled.view(lead or (1,)))
        self._add(rows._replace(numbers=numbers + self._seen).select(kept)._replace(ids=ids))
        self._seen += count
        self._headings = self._headings or headings

    def finish(self) -> Predictor:
        """Calibrate the predictor on all rows so far, and return it."""
        whole = self
        if self._shard is not None:
            self._shard.compare()
            whole = self.joined(self._shard, self.predictor.calibration.limits.device)
        data = whole.scores()
        warn_of_picked_labels(self.predictor if self._earlier is None else self._earlier, data)
        if self._earlier is None:
            calibrate_predictor(self.predictor, data, self._within_window(data), headings=self._headings)
        else:
            self._resume(self._earlier, data)
        return self.predictor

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
        self._add(LabelledRows(values, labels, u, weights, groups, numbers, ids))

    def scores(self) -> CalibrationScores:
        """All rows so far, in the order of their ids."""
        return self._rows.scores(self._method())

    def joined(self, shard: Shard, device: torch.device) -> "Calibrator[Predictor]":
        """A calibrator on `device` with the rows of all processes, which were given `ids`. All must call this."""
        if shard.world_size == 1:
            return self
        facts: dict[str, Any] = {
            "`ignore_index`": str(self.ignore_index),
            "`window`": str(self.window),
            "the order of the columns": self._headings,
            "the calibration to resume": "none",
        }
        if self._earlier is not None:
            facts["the calibration to resume"] = checksum(self._earlier.calibration.scores)
        check_same_method(shard, self.predictor, self._method(), self._rows, facts)
        whole = Calibrator(self.predictor)
        whole._earlier = self._earlier
        whole._rows = self._rows.of_all_processes(self._method(), shard, device)
        return whole

    def _add(self, rows: LabelledRows) -> None:
        if not len(rows.values):
            return
        if not len(self):
            checked_names(self.predictor.class_names, rows.values.shape[-1])
        if self._earlier is not None:
            check_given("weights", rows.weights, self._earlier.needs_weights)
            check_given("groups", rows.groups, self._earlier.calibration.group_ids is not None)
            rows = rows._replace(values=rows.values.to(self._earlier.calibration.limits.dtype))
            moved_to(self._earlier, rows.values.device)
        moved_to(self.predictor, rows.values.device)
        self._rows.add(self._method(), rows)

    def _method(self) -> Method:
        if self._earlier is None:
            return method_of(self.predictor)
        return with_stored_scaling(method_of(self.predictor), calibration_of(self._earlier))

    def _within_window(self, data: CalibrationScores) -> Tensor | None:
        if self.window is None:
            return None
        everything, ages = torch.ones_like(data.labels, dtype=torch.bool), torch.zeros_like(data.labels)
        return youngest(everything, ages, data.labels, data.ranks, self.window, data.seed)[None]

    def _resume(self, earlier: ConformalPredictor, data: CalibrationScores) -> None:
        """The predictor is changed only if all of it succeeds."""
        before, notes = calibration_of(moved_to(earlier, data.u.device)), earlier.calibration.notes
        moved_to(self.predictor, data.u.device)
        after = with_more_rows(self._method(), before, data, self.window)
        summary, of_youngest = resumed_summary(None if notes.of_youngest else notes.row_summary, before, after, data)
        self.predictor.calibration.keep(after, False, Notes(summary, self._headings, of_youngest))

    def __getstate__(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "_rows"}
        return own | accumulator_state(self._rows)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_batches" not in state:
            state = from_early_release(state)
        self._rows, others = split_state(state)
        vars(self).update({"_shard": None, "_headings": None, "_earlier": None, "window": None, **others})


def _to_resume(predictor: ConformalPredictor) -> ConformalPredictor:
    if not predictor.is_calibrated:
        cause = Message(Argument("resume"), " needs a calibrated predictor, and this one is not.")
        raise ConformalError(cause, "Leave it out for the first calibration.", kind="nothing-to-resume")
    if predictor.calibration.trial_shape:
        cause = Message(Argument("resume"), " needs one calibration, and this predictor holds a batch of trials.")
        raise ConformalError(cause, "Calibrate it without `mask` first.", kind="nothing-to-resume")
    return replica(predictor)
