"""Simulated rows on a device, and the comparison of any predictor's sets and trials on them with the reference."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

import tacp_torch as tacp
from tacp_torch.cli.work.checks.reference import Bounds, Reference
from tacp_torch.cli.work.checks.scores import Ranked, Tuned, rescaled
from tacp_torch.cli.work.checks.simulated import Simulated
from tacp_torch.cli.work.checks.verdicts import as_array, expect
from tacp_torch.predictor import ConformalPredictor

TRIALS = 6  # with three or fewer, sets are counted the plain way


class Case:
    """Sets are checked on all rows, calibration's too, so that some scores tie with their thresholds.

    Attributes:
        host, data: The rows on the CPU, and on the `device`.
        splits: Bool `[T, N]`, each trial's calibration rows. A single calibration takes the first trial's.
    """

    def __init__(self, device: torch.device, host: Simulated) -> None:
        self.device, self.host, self.data = device, host, host.to(device)
        self.splits = np.random.RandomState(1).rand(TRIALS, len(host.labels)) < 0.5
        self.mask = torch.from_numpy(self.splits).to(device)

    def calibrated(self, predictor: ConformalPredictor) -> ConformalPredictor:
        rows = self.data.select(self.mask[0])
        return predictor.calibrate(rows.logits, rows.labels, **rows.by_row())

    def calibrated_in_trials(self, predictor: ConformalPredictor) -> ConformalPredictor:
        return predictor.calibrate(self.data.logits, self.data.labels, mask=self.mask, **self.data.by_row())

    def served(self, predictor: ConformalPredictor, batch_size: int | None = None) -> Tensor:
        count = len(self.data.labels)
        size = batch_size or count
        batches = [self.data.select(slice(start, start + size)) for start in range(0, count, size)]
        return torch.cat([predictor(batch.logits, **batch.by_row()) for batch in batches], -2)

    def check_sets(self, predictor: ConformalPredictor, batch_size: int | None = None) -> None:
        """Calibrate `predictor`, and compare the sets that it serves."""
        self.bounds(self.calibrated(predictor)).compare(self.served(predictor, batch_size))

    def check_trials(self, predictor: ConformalPredictor, pool: tacp.Pool | None = None) -> None:
        """Compare what `run_trials` or the `pool` counts, and the sets of all trials at once."""
        data = self.data
        if pool is None:
            result = tacp.run_trials(predictor, data.logits, data.labels, self.mask, **data.by_row())
        else:
            result = pool.run(predictor, self.mask)
        self.calibrated_in_trials(predictor)
        used, reference = self.rows_used(predictor), self.reference(predictor)
        each = [self._bounds(predictor, reference, trial, used[trial]) for trial in range(TRIALS)]
        wrong = sum(not self._agrees(result, trial, each[trial]) for trial in range(TRIALS))
        expect(not wrong, f"differs in {wrong} of {TRIALS} trials")
        Bounds(*map(np.stack, zip(*each, strict=True))).compare(self.served(predictor))

    def bounds(self, predictor: ConformalPredictor) -> Bounds:
        """For a `predictor` that was calibrated on the first trial's rows."""
        return self._bounds(predictor, self.reference(predictor), 0, self.rows_used(predictor)[0])

    def reference(self, predictor: ConformalPredictor) -> Reference:
        given = predictor.arguments()
        if given["scaling"] is None and given["inputs"] == "logits":
            return Reference(predictor, self.host, self._ranked)
        logits = as_array(self.host.logits)
        if given["inputs"] == "probs":
            logits = np.log(logits)
        if given["scaling"] is not None:
            coefficients = (
                given["scaling"].coefficients if given["scaling"].is_fitted else predictor.calibration.scaling
            )
            logits = rescaled(logits, as_array(coefficients))
        return Reference(predictor, self.host, Ranked(logits, as_array(self.host.u)))

    def rows_used(self, predictor: ConformalPredictor) -> np.ndarray:
        """Bool `[T or 1, N]`: the rows that set the thresholds.

        Which rows tune or fit a scaling is the predictor's choice, so only their number is checked.
        """
        given, storage = predictor.arguments(), predictor.calibration
        offered = self.splits if storage.trial_shape else self.splits[:1]
        wanted = offered.sum(-1)
        if given["scaling"] is not None and not given["scaling"].is_fitted:
            wanted = wanted - given["scaling"].rows
        if storage.grid.varying and given["tuning"] == "holdout":
            wanted = wanted / 2
        if (wanted == offered.sum(-1)).all():
            return offered

        used = as_array(storage.used)
        if not storage.trial_shape:
            used = np.zeros_like(offered)
            used[offered] = as_array(storage.used).flatten()
        expect(not (used & ~offered).any(), "calibrates on test rows")
        expect((np.abs(used.sum(-1) - wanted) <= len(self._groups) / 2).all(), "sets too many or too few rows aside")
        return used

    def tuned(self, predictor: ConformalPredictor, trial: int = 0, group: int = 0) -> Tuned:
        by_name = {name: as_array(values).reshape(-1, len(self._groups)) for name, values in predictor.tuned.items()}
        return {name: float(values[trial, group]) for name, values in by_name.items()}

    @cached_property
    def _ranked(self) -> Ranked:
        return Ranked(as_array(self.host.logits), as_array(self.host.u))

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        """Bool `[N]` for each group of rows, by rising id."""
        groups = np.zeros(len(self.host.labels)) if self.host.groups is None else as_array(self.host.groups)
        return [groups == group for group in np.unique(groups)]

    def _bounds(self, predictor: ConformalPredictor, reference: Reference, trial: int, used: np.ndarray) -> Bounds:
        must, may = np.zeros((2, *self.host.logits.shape), dtype=bool)
        for group, members in enumerate(self._groups):
            tuned = self.tuned(predictor, trial, group)
            own = reference.bounds(tuned, reference.limits(tuned, used & members))
            must[members], may[members] = own.must[members], own.may[members]
        return Bounds(must, may)

    def _agrees(self, result: tacp.TrialResult, trial: int, bounds: Bounds) -> bool:
        """Whether the trial covers as many test rows of each class as it should, with sets of the right sizes."""
        by_class, by_size = as_array(result.by_class[trial]), as_array(result.by_size[trial])
        tests = ~self.splits[trial]
        labels = as_array(self.host.labels)[tests]
        known = labels >= 0
        rows_by_class = np.bincount(labels[known], minlength=len(by_class))
        if by_size.sum() != tests.sum() or (by_class.sum(-1) != rows_by_class).any():
            return False

        def counted(sets: np.ndarray) -> np.ndarray:
            covered = sets[np.arange(len(sets)), labels] & known
            per_class = np.bincount(labels[covered], minlength=len(by_class))
            return np.concatenate([per_class, [covered.sum()], np.sort(sets.sum(-1))])

        sizes = np.repeat(np.arange(len(by_size)), by_size.sum(-1))
        found = np.concatenate([by_class[:, 1], [by_size[:, 1].sum()], sizes])
        return bool(((counted(bounds.must[tests]) <= found) & (found <= counted(bounds.may[tests]))).all())
