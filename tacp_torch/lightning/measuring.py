"""From an epoch's rows, on every process, to the numbers that are logged."""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.fitting.accumulator import Accumulator
from tacp_torch.engine.fitting.calibration_scores import CalibrationScores, row_chunks, unscored_rows
from tacp_torch.engine.fitting.fit import fit
from tacp_torch.engine.fitting.labelled import LabelledRows, known_labels
from tacp_torch.engine.fitting.same_method import check_same_method
from tacp_torch.engine.fitting.sample import rows_for_sizes
from tacp_torch.engine.fitting.scaled import rescored, with_scaling
from tacp_torch.engine.fitting.shards import Shard, example_of
from tacp_torch.engine.method import Method
from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.engine.rules.rule import Batch
from tacp_torch.metrics import functional
from tacp_torch.metrics.bands import NamedBands
from tacp_torch.ops.counting import count_by, is_covered
from tacp_torch.ops.draws import Stream, seeded_draws, subsample
from tacp_torch.ops.memory import chunks
from tacp_torch.predictor import ConformalPredictor, calibrate_predictor, calibration_of, method_of
from tacp_torch.support.class_names import checked_names
from tacp_torch.support.inputs import check_values
from tacp_torch.support.part import moved_to
from tacp_torch.support.rowwise import check_given, check_row_weights
from tacp_torch.support.warning import OutOfReachError, Troubles

_MOST_BANDS = 20  # of more, only the worst is logged


class Numbered(NamedTuple):
    """The rows of a batch that count."""

    values: Tensor  # [n, K]
    numbers: Tensor  # [n]
    labels: Tensor  # [n], as are the others
    weights: Tensor | None = None
    groups: Tensor | None = None


class Counts(NamedTuple):
    """What the metrics are made of. The counts of two sets of rows add up."""

    covered: Tensor  # [K + 1]; the last is for unknown classes
    total: Tensor  # [K + 1]
    members: Tensor  # the labels in the sets that were built
    sets: Tensor  # the number of those sets
    hits: Tensor  # the rows whose largest logit is their label's
    rows: Tensor  # out of these, which include any that calibrated

    def plus(self, other: "Counts | None") -> "Counts":
        return self if other is None else Counts(*(a + b.to(a.device) for a, b in zip(self, other, strict=True)))

    def metrics(self, alpha: float, head: Tensor | None, bands: NamedBands | None) -> dict[str, Tensor]:
        covered, total = self.covered[:-1], self.total[:-1]
        metrics = {
            "accuracy": self.hits.float() / self.rows.float(),
            "coverage": functional.coverage(self.covered, self.total),
            "avg_size": self.members.float() / self.sets.float(),
            "cov_gap": functional.cov_gap(covered, total, alpha),
        }
        if bands is not None:
            each = functional.band_coverage(covered, total, bands.of_class, num_bands=len(bands.names))
            metrics["cov_worst_band"] = each.nan_to_num(math.inf).min().nan_to_num(posinf=math.nan)
            for name, value in zip(bands.names, each, strict=True) if len(each) <= _MOST_BANDS else ():
                metrics[f"cov_{name.lower().replace(' ', '_')}"] = value
        if head is not None:
            metrics["cov_head"] = functional.group_coverage(covered, total, head)
            metrics["cov_tail"] = functional.group_coverage(covered, total, ~head)
            metrics["cov_gap_ht"] = functional.cov_gap_ht(covered, total, head)
        return metrics


class Collector:
    """The rows of one validation loader: first this process's, and after `join` those of all."""

    def __init__(self, predictor: ConformalPredictor) -> None:
        self.predictor, self.accumulator = predictor, Accumulator(method_of(predictor), predictor.seed)
        self.accumulator.measures_sizes = True
        self.hits: Tensor | int = 0  # the rows whose largest logit is their label's
        self._kept: Calibration | None = None  # once these rows have calibrated the predictor

    def add(self, rows: Numbered) -> None:
        self.hits = self.hits + _hits(rows.values, rows.labels)
        if not self.accumulator.count:
            checked_names(self.predictor.class_names, rows.values.shape[-1])
        batch = LabelledRows(rows.values, rows.labels, weights=rows.weights, groups=rows.groups, ids=rows.numbers)
        self.accumulator.add(method_of(moved_to(self.predictor, rows.values.device)), batch)

    def join(self, shard: Shard, device: torch.device) -> None:
        if shard.world_size > 1:
            check_same_method(shard, self.predictor, method_of(self.predictor), self.accumulator)
            self.accumulator = self.accumulator.of_all_processes(method_of(self.predictor), shard, device)
        self.hits = sum(shard.gather(int(self.hits)))

    @cached_property
    def data(self) -> CalibrationScores:
        return self.accumulator.scores(method_of(self.predictor))

    @cached_property
    def _usable(self) -> Tensor:
        """Bool `[1, N]`: the rows that have not fitted a scaling."""
        return torch.ones_like(self.data.ids, dtype=torch.bool)[None]

    @cached_property
    def _method(self) -> Method:
        return method_of(moved_to(self.predictor, self.data.ids.device))

    def calibrate(self) -> None:
        self.data, self._usable = with_scaling(self._method, self.data, self._usable)
        calibrate_predictor(self.predictor, self.data, self._usable)
        self._kept = calibration_of(self.predictor)

    def count_held_out(self, scaling: Tensor | None, in_reach: bool) -> Counts:
        """Measure the method on these rows alone, after a `scaling` with these coefficients. Nothing is kept.

        Sizes need no labels, so they are under thresholds from all rows. For coverage, a seeded half of the examples
        calibrates and the other is counted. If the promise is out of reach, the largest sets allowed are counted.
        """
        self._rescale(scaling)
        data, method, usable = self.data, self._method, self._usable
        examples, place = example_of(data.ids).unique(return_inverse=True)
        everyone = torch.ones_like(examples, dtype=torch.bool)[None]
        half = subsample(everyone, (everyone.sum(-1) + 1) // 2, data.seed, Stream.EVALUATION)[:, place]
        coverage = _by_class(data.scores.amin(-1) < math.inf, torch.ones_like(usable[0]), data)
        size = torch.tensor([min(method.max_size or data.num_classes, data.num_classes), 1])
        if in_reach:
            with suppress(OutOfReachError):  # only the calibration that is kept gets diagnosed
                size = self._size(self._kept or fit(method, data, usable, Troubles()))
                coverage = self._coverage(fit(method, data, half & usable, Troubles()), (~half & usable)[0])
        return self._counts(coverage, size)

    def count_all(self) -> Counts:
        """Count under the predictor's thresholds, which other rows set."""
        calibration = calibration_of(moved_to(self.predictor, self.data.ids.device))
        self._rescale(calibration.scaling)
        return self._counts(self._coverage(calibration, self._usable[0]), self._size(calibration))

    def _rescale(self, scaling: Tensor | None) -> None:
        if scaling is not None and self.data.scaling is None:
            self.data = rescored(self._method, self.data, scaling)

    def _counts(self, coverage: Tensor, size: Tensor) -> Counts:
        return Counts._make([*coverage, *size, torch.as_tensor(self.hits), torch.tensor(self.accumulator.count)])

    def _size(self, calibration: Calibration) -> Tensor:
        """The labels in the sets of the sampled rows, and the number of those."""
        values, place = self.data.sampled(rows_for_sizes(self.data.num_classes))
        counts = _count_sets(self._method, calibration, values, self.data.select(place))
        return torch.stack([counts.members, counts.sets])

    def _coverage(self, calibration: Calibration, wanted: Tensor) -> Tensor:
        """`_by_class` for the `wanted` rows."""
        data, method = self.data, self._method
        if not method.allow_empty:  # a true label's score cannot tell whether a set was empty
            values, place = data.sampled(len(wanted))
            counts = _count_sets(method, calibration, values[wanted[place]], data.select(place[wanted[place]]))
            return torch.stack([counts.covered, counts.total])
        parts = map(data.select, chunks(len(wanted), 48 * calibration.thresholds.values.shape[-1]))
        missed = [own.missed(calibration.rule.kernel_for(own.weights, own.groups).definition)[0] for own in parts]
        covered = ~torch.cat(missed)
        if (unseen := calibration.unseen(data.groups)) is not None:  # they get the full set
            covered |= unseen[:, 0]
        return _by_class(covered & wanted, wanted, data)


def _hits(values: Tensor, labels: Tensor) -> Tensor:
    return (values.argmax(-1) == labels).sum()


def count_batch(predictor: ConformalPredictor, rows: Numbered) -> Counts:
    """Count every set of a test batch under the stored thresholds, with seeded draws unlike calibration's."""
    method = method_of(moved_to(predictor, rows.values.device))
    calibration, values = calibration_of(predictor), rows.values
    dtype = calibration.thresholds.values.dtype
    check_given("weights", rows.weights, predictor.needs_weights, "get_")
    check_given("groups", rows.groups, calibration.group_ids is not None, "get_")
    labels, unknown = known_labels(method, rows.labels, values.shape[-1], torch.arange(len(values)))
    if predictor.validate_args:
        check_row_weights(rows.weights)
        check_values(values.to(dtype), method.are_probs)
    u = seeded_draws(values, labels, rows.numbers, predictor.seed + 1, method.are_probs).to(dtype)
    true = unscored_rows(rows.numbers, labels, u, unknown, values.shape[-1], None)
    return _count_sets(method, calibration, values, true._replace(weights=rows.weights, groups=rows.groups))


def _count_sets(method: Method, calibration: Calibration, values: Tensor, true: CalibrationScores) -> Counts:
    """Build the sets of `values`. The scores and ranks of `true` are not read."""
    covers, members = torch.zeros_like(true.labels, dtype=torch.bool), true.labels.new_zeros(())
    rule = calibration.served(allow_empty=method.allow_empty, checked=method.validate_args)
    for part in row_chunks(values, true.u) if len(values) else ():
        own = true.select(part)
        batch = Batch(values[part].to(own.u.dtype), method.are_probs, own.u[:, None], own.weights, own.groups)
        sets = rule.sets(batch).reshape(batch.values.shape)
        covers[part] = is_covered(sets, own.labels)
        members = members + sets.count_nonzero()
    covered, total = _by_class(covers, torch.ones_like(covers), true)
    return Counts(covered, total, members, total.sum(), _hits(values, true.labels_with_unknown()), total.sum())


def _by_class(covered: Tensor, counted: Tensor, true: CalibrationScores) -> Tensor:
    """`[2, K + 1]`: the `covered` and the `counted` rows of each class, and last those of unknown classes."""
    if true.unknown is not None:
        covered = covered & ~true.unknown
    return count_by(torch.stack([covered, counted]), true.labels_with_unknown(), true.num_classes + 1).long()
