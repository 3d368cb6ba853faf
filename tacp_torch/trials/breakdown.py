"""How the figures of trials are broken down by class: into head and tail, shot groups and bands."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tacp_torch.engine.rules.calibration import Calibration
from tacp_torch.metrics.bands import NamedBands, bands_of, head_of
from tacp_torch.ops.placement import constant
from tacp_torch.predictor import ConformalPredictor
from tacp_torch.support.arguments import PerClass, per_class
from tacp_torch.support.inputs import as_head
from tacp_torch.trials.results import TrialResult
from tacp_torch.trials.tally import Tally


class Breakdown(NamedTuple):
    """Each is None if nothing tells it."""

    head: Tensor | None  # bool [K]
    shots: Tensor | None  # [K], the training counts
    bands: NamedBands | None

    def result(self, calibration: Calibration, counts: Tally) -> TrialResult:
        settings = calibration.settings[:, 0] if calibration.group_ids is None else calibration.settings
        tuned = dict(zip(calibration.method.grid.names, settings.clone().unbind(-1), strict=True))
        band_of_class, band_names = self.bands or (None, ())
        return TrialResult(
            calibration.method.alpha,
            counts.by_class,
            counts.by_size,
            tuned,
            self.head,
            self.shots,
            counts.by_group,
            counts.group_ids,
            band_of_class,
            band_names,
        )


def breakdown_of(
    predictor: ConformalPredictor,
    like: Tensor,
    classes: int,
    head: Tensor | Sequence[bool] | None,
    class_counts: PerClass | None,
) -> Breakdown:
    """On the device of `like`. The caller's `head` and `class_counts` stand in for the predictor's."""
    counts = _as_counts(predictor.class_counts if class_counts is None else class_counts, classes)
    in_head = head_of(predictor, like, counts) if head is None else as_head(head, classes).to(like.device)
    shots = None
    if counts is not None and sum(counts) > 1.5:  # frequencies do not tell the shots
        shots = constant(counts, like, torch.float32)
    return Breakdown(in_head, shots, bands_of(predictor, like, counts))


def _as_counts(class_counts: PerClass | None, classes: int) -> list[float] | None:
    if class_counts is None:
        return None
    counts = per_class("class_counts", class_counts)
    if len(counts) != classes:
        raise ValueError(f"`class_counts` has {len(counts)} entries, but `logits` have {classes} classes. Match them.")
    return counts.tolist()
