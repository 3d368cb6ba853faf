"""Calibrating batch by batch."""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from tacp_torch.engine.fitting.accumulator import Accumulator
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores
from tacp_torch.engine.fitting.labelled import LabelledRows, as_labelled
from tacp_torch.engine.fitting.shards import Shard
from tacp_torch.engine.storage.calibrators import accumulator_state, from_early_release, split_state
from tacp_torch.ops.draws import seed_from
from tacp_torch.predictor import ConformalPredictor, calibrate_predictor, checked_headings, method_of
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.headings import Names, check_one_order
from tacp_torch.support.inputs import check_special_labels, labelled_rows
from tacp_torch.support.part import moved_to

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

    def __init__(
        self,
        predictor: Predictor,
        *,
        generator: torch.Generator | None = None,
        ignore_index: int | None = None,
        distributed_loader: Iterable[Any] | None = None,
    ) -> None:
        check_special_labels(ignore_index, predictor.unknown_index)
        self.predictor, self.ignore_index = predictor, ignore_index
        self._rows = Accumulator(method_of(predictor), seed_from(generator, predictor.seed))
        self._seen = 0  # the rows so far, with those that were ignored
        self._headings: Names = None
        self._shard = None if distributed_loader is None else Shard.of(distributed_loader)

    def __len__(self) -> int:
        """The number of rows so far, in this process."""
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
        calibrate_predictor(self.predictor, whole.scores(), headings=self._headings)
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
        return self._rows.scores(method_of(self.predictor))

    def joined(self, shard: Shard, device: torch.device) -> "Calibrator[Predictor]":
        """A calibrator on `device` with the rows of all processes, which were given `ids`. All must call this."""
        if shard.world_size == 1:
            return self
        whole = Calibrator(self.predictor)
        whole._rows = self._rows.of_all_processes(method_of(self.predictor), shard, device)
        return whole

    def _add(self, rows: LabelledRows) -> None:
        if not len(rows.values):
            return
        if not len(self):
            checked_names(self.predictor.class_names, rows.values.shape[-1])
        self._rows.add(method_of(moved_to(self.predictor, rows.values.device)), rows)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "_rows"}
        return own | accumulator_state(self._rows)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_batches" not in state:
            state = from_early_release(state)
        self._rows, others = split_state(state)
        vars(self).update({"_shard": None, "_headings": None, **others})
