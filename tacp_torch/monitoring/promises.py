"""The promises that an audit can test, and the calibration rows that they rest on."""

import numpy as np

from tacp_torch.engine.guarantee import promises_of
from tacp_torch.ops.counting import with_unknown_last
from tacp_torch.predictor import ConformalPredictor, calibration_of, method_of
from tacp_torch.quantiles.promise import Promise

_UNTESTABLE = ("each cluster", "as stated")  # their rows cannot be told from the thresholds


def testable_promises(predictor: ConformalPredictor) -> list[Promise]:
    return [
        promise
        for promise in promises_of(method_of(predictor), predictor.needs_weights)
        if promise.whose not in _UNTESTABLE and promise.standing != "aim" and promise.alpha < 1
    ]


def calibration_rows(predictor: ConformalPredictor, weight_power: int = 0) -> np.ndarray:
    """`[R, K + 1]`: the rows that set one trial's thresholds, by group of rows and class. Unknown classes come last.

    If rows have weights, each counts as its relative weight to this power.
    """
    calibration = calibration_of(predictor)
    kept, num_groups = calibration.kept, calibration.settings.shape[1]
    width = kept.num_classes + 1
    cells = with_unknown_last(kept.labels, kept.unknown, kept.num_classes)
    if kept.groups is not None:
        cells = cells + kept.groups * width
    weights = np.ones(1) if kept.weights is None else kept.weights.cpu().numpy()
    counted = (
        kept.counted(calibration.method.thresholder)[0].cpu().numpy() * (weights / (weights.max() or 1)) ** weight_power
    )
    return np.bincount(cells.cpu().numpy(), counted, num_groups * width).reshape(num_groups, width)
