"""From an epoch's rows, on every process, to the numbers that are logged."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.calibration import Calibration
from tacp_torch.engine.calibration_scores import CalibrationScores, known_labels, row_chunks, unscored_rows
from tacp_torch.engine.calibrator import Calibrator, calibrate_predictor
from tacp_torch.engine.fitting import calibrate
from tacp_torch.engine.method import Method
from tacp_torch.engine.scaled import with_scaling
from tacp_torch.engine.sets import build_sets
from tacp_torch.lightning.numbering import Numbered, example_of
from tacp_torch.metrics import functional
from tacp_torch.ops.counting import count_by, is_covered
from tacp_torch.ops.draws import Stream, seeded_draws, subsample
from tacp_torch.ops.memory import chunks
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.inputs import check_values
from tacp_torch.support.part import moved_to
from tacp_torch.support.rowwise import check_given, check_row_weights
from tacp_torch.support.warning import collected_warnings, warn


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

    def metrics(self, alpha: float, head: Tensor | None) -> dict[str, Tensor]:
        covered, total = self.covered[:-1], self.total[:-1]
        metrics = {
            "accuracy": self.hits.float() / self.rows.float(),
            "coverage": functional.coverage(self.covered, self.total),
            "avg_size": self.members.float() / self.sets.float(),
            "cov_gap": functional.cov_gap(covered, total, alpha),
        }
        if head is not None:
            metrics["cov_head"] = functional.group_coverage(covered, total, head)
            metrics["cov_tail"] = functional.group_coverage(covered, total, ~head)
            metrics["cov_gap_ht"] = functional.cov_gap_ht(covered, total, head)
        return metrics


class Collector:
    """One process's records of one validation loader.

    Args:
        may_be_shared: Nothing says that the other processes read other examples, so that is to be checked.
    """

    def __init__(self, predictor: ConformalPredictor, may_be_shared: bool = False) -> None:
        self.calibrator = Calibrator(predictor)
        self.calibrator.measures_sizes = True
        self.hits: Tensor | int = 0  # the rows whose largest logit is their label's
        self._marks: list[Tensor] | None = [] if may_be_shared else None

    @property
    def num_classes(self) -> int | None:
        return self.calibrator.num_classes

    def add(self, rows: Numbered) -> None:
        self.hits = self.hits + _hits(rows.values, rows.labels)
        self.calibrator.add(rows.values, rows.labels, ids=rows.numbers, weights=rows.weights, groups=rows.groups)
        if self._marks is not None:
            true = rows.values.gather(-1, rows.labels[:, None] % rows.values.shape[-1])[:, 0]
            self._marks.append(torch.stack([rows.labels.float(), true.float(), rows.values.amin(-1).float()]))

    def __len__(self) -> int:
        return len(self.calibrator)

    @cached_property
    def _data(self) -> CalibrationScores:
        return self.calibrator.scores()

    def calibrate(self) -> int | None:
        """Calibrate the predictor. Give the highest label, unless its parts were built for a number of classes."""
        predictor, data = self.calibrator.predictor, self._data
        calibrate_predictor(predictor, data)
        return None if predictor.calibration.built_for else int(data.labels.max())

    def count_held_out(self) -> Counts:
        """Calibrate on a seeded half of the examples and count on the others. The predictor keeps its calibration."""
        examples, place = example_of(self._data.ids).unique(return_inverse=True)
        everyone = torch.ones_like(examples, dtype=torch.bool)[None]
        half = subsample(everyone, (everyone.sum(-1) + 1) // 2, self._data.seed, Stream.EVALUATION)[:, place]
        method = Method.of(moved_to(self.calibrator.predictor, place.device))
        with collected_warnings():  # they would be about half of the rows
            data, mask = with_scaling(method, self._data, half)
            calibration = calibrate(method, data, mask)
        return self._count(method, calibration, data, ~half[0])

    def count_all(self) -> Counts:
        """Count under the predictor's thresholds, which other rows set."""
        predictor, data = moved_to(self.calibrator.predictor, self._data.u.device), self._data
        calibration = predictor.calibration.current().calibration
        return self._count(Method.of(predictor), calibration, data, torch.ones_like(data.ids, dtype=torch.bool))

    def _count(self, method: Method, calibration: Calibration, data: CalibrationScores, wanted: Tensor) -> Counts:
        """Coverage comes from the scores of all `wanted` rows, and sizes from those that are in the sample."""
        values, place = data.sampled(len(wanted))
        counts = _count_sets(method, calibration, values[wanted[place]], data.select(place[wanted[place]]))
        counts = counts._replace(hits=torch.as_tensor(self.hits), rows=torch.tensor(len(self)))
        # A true label's score cannot tell whether a set was empty. And an unfitted scaling puts all rows in the sample.
        if not method.allow_empty or len(place) == len(wanted):
            return counts
        parts = map(data.select, chunks(len(wanted), 48 * calibration.thresholds.values.shape[-1]))
        missed = [own.missed(method, calibration.for_rows(method.alpha, own.weights, own.groups))[0] for own in parts]
        covered, total = _by_class(~torch.cat(missed) & wanted, wanted, data)
        return counts._replace(covered=covered, total=total)

    def export(self) -> dict[str, Any]:
        marks = torch.cat(self._marks, 1).cpu().sort().values if self._marks else None
        rows, like_probs = self.calibrator.export(), self.calibrator.like_probs
        return {"rows": rows, "like_probs": like_probs, "marks": marks, "hits": int(self.hits)}

    def absorb(self, exports: Sequence[dict[str, Any]], device: torch.device) -> None:
        """Take in the rows of all processes. Those of a process that read the same examples as another count once."""
        distinct: list[dict[str, Any]] = []
        for export in exports:
            if any(_same_rows(export["marks"], other["marks"]) for other in distinct):
                warn(
                    "Several processes validated the same examples, which were counted once. To share the work, "
                    "leave `use_distributed_sampler` on, or give each process its own part of the data."
                )
            else:
                distinct.append(export)
        self.calibrator.absorb([export["rows"] for export in distinct], device)
        self.calibrator.like_probs = all(export["like_probs"] for export in distinct)
        self.hits = sum(export["hits"] for export in distinct)


def _same_rows(first: Tensor | None, second: Tensor | None) -> bool:
    """Whether the sorted labels and logits agree, but for the rounding in which two devices may differ."""
    if first is None or second is None or first.shape != second.shape:
        return False
    spread = first[1:].nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
    close = (first[1:] == second[1:]) | ((first[1:] - second[1:]).abs() <= 2e-3 * spread)
    return torch.equal(first[0], second[0]) and bool(close.all())


def _hits(values: Tensor, labels: Tensor) -> Tensor:
    return (values.argmax(-1) == labels).sum()


def calibration_of(predictor: ConformalPredictor) -> dict[str, Tensor]:
    """The tensors that tell one calibration from another."""
    return {"limits": predictor.calibration.limits, "scores": predictor.calibration.scores}


def count_batch(predictor: ConformalPredictor, rows: Numbered) -> Counts:
    """Count every set of a test batch under the stored thresholds, with seeded draws unlike calibration's."""
    method = Method.of(moved_to(predictor, rows.values.device))
    stored, values = predictor.calibration.current(), rows.values
    check_given("weights", rows.weights, predictor.needs_weights, "get_")
    check_given("groups", rows.groups, stored.calibration.group_ids is not None, "get_")
    labels, unknown = known_labels(method, rows.labels, values.shape[-1], torch.arange(len(values)))
    if predictor.validate_args:
        check_row_weights(rows.weights)
        check_values(values.to(stored.limits.dtype), method.are_probs)
    u = seeded_draws(values, labels, rows.numbers, predictor.seed + 1, method.are_probs).to(stored.limits.dtype)
    true = unscored_rows(rows.numbers, labels, u, unknown, values.shape[-1], None)
    return _count_sets(method, stored.calibration, values, true._replace(weights=rows.weights, groups=rows.groups))


def _count_sets(method: Method, calibration: Calibration, values: Tensor, true: CalibrationScores) -> Counts:
    """Build the sets of `values`. The scores and ranks of `true` are not read."""
    covers, members = torch.zeros_like(true.labels, dtype=torch.bool), true.labels.new_zeros(())
    for part in row_chunks(values, true.u) if len(values) else ():
        own = true.select(part)
        rows = method.rows(values[part], own.u[:, None], own.u.dtype, calibration.scaling)
        here = calibration.for_rows(method.alpha, own.weights, own.groups)
        sets = build_sets(method, here, rows, method.validate_args)[0]
        covers[part] = is_covered(sets, own.labels)
        members = members + sets.count_nonzero()
    covered, total = _by_class(covers, torch.ones_like(covers), true)
    labels = true.labels if true.unknown is None else true.labels.masked_fill(true.unknown, -1)
    return Counts(covered, total, members, total.sum(), _hits(values, labels), total.sum())


def _by_class(covered: Tensor, counted: Tensor, true: CalibrationScores) -> Tensor:
    """`[2, K + 1]`: the `covered` and the `counted` rows of each class, and last those of unknown classes."""
    labels = true.labels
    if true.unknown is not None:
        labels, covered = labels.masked_fill(true.unknown, true.num_classes), covered & ~true.unknown
    return count_by(torch.stack([covered, counted]), labels, true.num_classes + 1).long()
